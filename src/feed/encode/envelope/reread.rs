//! Reads a row's record back from a topic, in any of the JSON formats, and makes a delete of it.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use crate::types::{Lsn, TableName, Timestamp};

/// A value, or with `schema` and `payload`, its wrapper.
#[derive(Deserialize)]
struct Members<'a> {
    #[serde(borrow)]
    schema: Option<&'a RawValue>,
    #[serde(borrow)]
    payload: Option<Box<Members<'a>>>,
    #[serde(borrow)]
    after: Option<&'a RawValue>,
    #[serde(borrow)]
    source: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Source<'a> {
    #[serde(borrow)]
    schema: Cow<'a, str>,
    #[serde(borrow)]
    table: Cow<'a, str>,
    commit_lsn: Option<u64>,
}

/// The value of a record that leaves its key with a row: a read, a create or an update.
pub struct StoredRow<'a> {
    schema: Option<&'a RawValue>,
    after: &'a RawValue,
    source_json: &'a RawValue,
    source: Source<'a>,
}

/// Where and when a delete stands among the feed's records.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub commit: Lsn,
    pub ordinal: u64,
    pub time: Timestamp,
}

/// What a delete's `before` has.
#[derive(Clone, Copy)]
pub enum OldRow<'a> {
    Whole,
    /// This record key alone; under a schema, which may require more, null.
    Key(&'a [u8]),
}

impl<'a> StoredRow<'a> {
    /// `None` for any other value.
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let outer: Members = serde_json::from_slice(value).ok()?;
        let (schema, members) = match outer.payload {
            Some(payload) => (outer.schema, *payload),
            None => (None, outer),
        };
        let source_json = members.source?;
        Some(Self {
            schema,
            after: members.after?,
            source_json,
            source: serde_json::from_str(source_json.get()).ok()?,
        })
    }

    pub fn is_of(&self, table: &TableName) -> bool {
        self.source.schema == table.schema && self.source.table == table.table
    }

    /// `None` in a record of Debezium's own.
    pub fn commit(&self) -> Option<Lsn> {
        self.source.commit_lsn.map(Lsn)
    }

    /// The value of this row's delete, in the same format and under the same schema.
    pub fn deletion(&self, stamp: Stamp, old: OldRow<'_>) -> Option<Vec<u8>> {
        let mut source: Map<String, Value> = serde_json::from_str(self.source_json.get()).ok()?;
        let micros = stamp.time.0;
        let (millis, nanos) = (micros / 1000, micros.saturating_mul(1000));
        let replaced = json!({
            "snapshot": "false", "ts_ms": millis, "ts_us": micros, "ts_ns": nanos,
            "sequence": format!("[null,\"{}\"]", stamp.commit.0), "txId": null,
            "lsn": stamp.commit.0, "origin": null, "origin_lsn": null, "xid64": 0,
            "commit_lsn": stamp.commit.0, "ordinal": stamp.ordinal,
        });
        source.extend(replaced.as_object()?.clone());
        source.remove("unfit");
        let before = match old {
            OldRow::Whole => self.after.get(),
            OldRow::Key(_) if self.schema.is_some() => "null",
            OldRow::Key(key) => std::str::from_utf8(key).ok()?,
        };
        let envelope = format!(
            "{{\"before\":{before},\"after\":null,\"source\":{},\"transaction\":null,\
             \"op\":\"d\",\"ts_ms\":{millis},\"ts_us\":{micros},\"ts_ns\":{nanos}}}",
            Value::Object(source)
        );
        let value = match self.schema {
            Some(schema) => format!("{{\"schema\":{schema},\"payload\":{envelope}}}"),
            None => envelope,
        };
        Some(value.into_bytes())
    }
}

/// Appends what a consumer that parses `key` takes it for: the same bytes with a schema or without,
/// and however its strings are escaped.
pub fn write_bare_key(out: &mut Vec<u8>, key: &[u8]) {
    type Object<'a> = BTreeMap<String, &'a RawValue>;
    let Ok(mut members) = serde_json::from_slice::<Object>(key) else {
        return out.extend_from_slice(key);
    };
    let has_schema = (members.get("schema")).is_some_and(|schema| schema.get().starts_with('{'));
    if has_schema
        && let Some(payload) = members.get("payload").copied()
        && let Ok(payload) = serde_json::from_str(payload.get())
    {
        members = payload;
    }
    for (name, value) in members {
        let text = serde_json::from_str::<String>(value.get()).map(Cow::Owned);
        for part in [&*name, &*text.unwrap_or(value.get().into())] {
            out.extend_from_slice(&part.len().to_le_bytes());
            out.extend_from_slice(part.as_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bare(key: &str) -> Vec<u8> {
        let mut out = Vec::new();
        write_bare_key(&mut out, key.as_bytes());
        out
    }

    #[test]
    fn a_key_is_the_same_in_every_wrapping() {
        let wrapped = r#"{"schema":{"type":"struct"},"payload":{"b":"\uD83D\uDE00","a":1}}"#;
        assert_eq!(bare(wrapped), bare(r#"{"a":1,"b":"😀"}"#));
        assert_ne!(
            bare(r#"{"schema":"a","payload":{"x":1}}"#),
            bare(r#"{"schema":"b","payload":{"x":1}}"#)
        );
        assert_ne!(
            bare(r#"{"a":100000000000000000001}"#),
            bare(r#"{"a":100000000000000000002}"#)
        );
    }

    #[test]
    fn a_delete_keeps_the_schema_and_can_leave_the_row_out() {
        let plain = r#"{"after":{"id":1,"v":"secret"},"source":{"schema":"s","table":"t"}}"#;
        let wrapped = format!(r#"{{"schema":{{"name":"n"}},"payload":{plain}}}"#);
        let stamp = Stamp {
            commit: Lsn(7),
            ordinal: 3,
            time: Timestamp(0),
        };
        let delete = |value: &str, old| {
            let bytes = StoredRow::parse(value.as_bytes())?.deletion(stamp, old)?;
            assert!(StoredRow::parse(&bytes).is_none());
            serde_json::from_slice::<Value>(&bytes).ok()
        };
        let key = OldRow::Key(br#"{"id":1}"#);
        assert_eq!(delete(plain, key).unwrap()["before"], json!({"id": 1}));
        assert!(
            !delete(&wrapped, key)
                .unwrap()
                .to_string()
                .contains("secret")
        );
        let whole = delete(&wrapped, OldRow::Whole).unwrap();
        assert_eq!(whole["schema"], json!({"name": "n"}));
        assert_eq!(whole["payload"]["before"]["v"], "secret");
        assert_eq!(whole["payload"]["source"]["commit_lsn"], 7);
        assert_eq!(delete("[1]", key), None);
    }
}

//! The stored form of a letter's description.

mod v1;

use super::letter::{Description, Excerpt, KeyValue, Operation};
use crate::types::{Component, Error, Lsn, Result, Timestamp, Xid};

pub fn encode(description: Description) -> Result<String> {
    let value = |KeyValue { number, text }| (number, text);
    let excerpt = |each: Excerpt| (each.column, each.text, each.bytes);
    Ok(serde_json::to_string(&v1::Description {
        table: description.table,
        operation: match description.operation {
            Operation::Read => v1::Operation::Read,
            Operation::Insert => v1::Operation::Insert,
            Operation::Update => v1::Operation::Update,
            Operation::Delete => v1::Operation::Delete,
            Operation::Truncate => v1::Operation::Truncate,
            Operation::Message => v1::Operation::Message,
            Operation::Write => v1::Operation::Write,
            Operation::Many => v1::Operation::Many,
        },
        lsn: description.lsn.map(|lsn| lsn.0),
        xid: description.xid.map(|xid| xid.0),
        time: description.time.0,
        cause: description.cause,
        key: description.key,
        key_values: description.key_values.into_iter().map(value).collect(),
        excerpts: description.excerpts.into_iter().map(excerpt).collect(),
        faulty: description.faulty,
    })?)
}

pub fn decode(json: &str) -> Result<Description> {
    let stored: v1::Description = serde_json::from_str(json)
        .map_err(|error| Error::corrupt(Component::Metadata, format!("malformed JSON: {error}")))?;
    let value = |(number, text)| KeyValue { number, text };
    let excerpt = |(column, text, bytes)| Excerpt {
        column,
        text,
        bytes,
    };
    Ok(Description {
        table: stored.table,
        operation: match stored.operation {
            v1::Operation::Read => Operation::Read,
            v1::Operation::Insert => Operation::Insert,
            v1::Operation::Update => Operation::Update,
            v1::Operation::Delete => Operation::Delete,
            v1::Operation::Truncate => Operation::Truncate,
            v1::Operation::Message => Operation::Message,
            v1::Operation::Write => Operation::Write,
            v1::Operation::Many => Operation::Many,
        },
        lsn: stored.lsn.map(Lsn),
        xid: stored.xid.map(Xid),
        time: Timestamp(stored.time),
        cause: stored.cause,
        key: stored.key,
        key_values: stored.key_values.into_iter().map(value).collect(),
        excerpts: stored.excerpts.into_iter().map(excerpt).collect(),
        faulty: stored.faulty,
    })
}

#[test]
fn version_1_has_these_bytes() {
    let golden = include_str!("golden.json").trim_end();
    let description = decode(golden).unwrap();
    assert_eq!(
        description.to_string(),
        r#"the update of public.t with key {"id":7} at 0/10"#
    );
    assert_eq!(description.key_values[0].text, "7");
    assert_eq!(description.excerpts[1].bytes, 4);
    for name in "read insert update delete truncate message write many".split(' ') {
        let golden = golden.replace("update", name);
        let description = decode(&golden).unwrap();
        assert_eq!(description.operation.name(), name);
        assert_eq!(encode(description).unwrap(), golden);
    }
}

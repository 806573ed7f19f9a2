//! The envelope's `source` and `transaction` members, which say where an event came from.

use std::io::Write;

use crate::feed::encode::encoder::EncoderOptions;
use crate::feed::event::{Provenance, short_xid};
use crate::row::json::{write_integer, write_string};
use crate::types::{TableName, Timestamp, Xid};

/// Writes those two members.
pub struct SourceWriter {
    /// The members of `source` that never change.
    fixed: Vec<u8>,
    committed: Times,
}

/// The members that give one time, cached because a transaction's records all have the same.
#[derive(Default)]
pub struct Times {
    time: Timestamp,
    json: Vec<u8>,
}

impl Times {
    pub fn write(&mut self, out: &mut Vec<u8>, time: Timestamp) {
        if self.time != time || self.json.is_empty() {
            self.time = time;
            self.json.clear();
            for (member, value) in [
                (",\"ts_ms\":", time.0 / 1000),
                (",\"ts_us\":", time.0),
                (",\"ts_ns\":", time.0.saturating_mul(1000)),
            ] {
                self.json.extend_from_slice(member.as_bytes());
                write_integer(&mut self.json, value);
            }
        }
        out.extend_from_slice(&self.json);
    }
}

/// The members of `source` that name a table, each after a comma.
pub fn table_members(name: &TableName) -> Vec<u8> {
    let mut members = b",\"schema\":".to_vec();
    write_string(&mut members, name.schema.as_bytes());
    members.extend_from_slice(b",\"table\":");
    write_string(&mut members, name.table.as_bytes());
    members
}

impl SourceWriter {
    pub fn new(options: &EncoderOptions<'_>) -> Self {
        let mut fixed = b",\"source\":{\"connector\":\"postgresql\"".to_vec();
        for (member, text) in [
            ("version", env!("CARGO_PKG_VERSION")),
            ("name", options.topic_prefix),
            ("db", &options.publisher.database),
        ] {
            fixed.extend(format!(",\"{member}\":").bytes());
            write_string(&mut fixed, text.as_bytes());
        }
        Self {
            fixed,
            committed: Times::default(),
        }
    }

    /// Appends both members, each after a comma. `table` is from `table_members`, and `unfit` has
    /// the members of `source.unfit`, if any.
    pub fn write(
        &mut self,
        out: &mut Vec<u8>,
        source: &Provenance<'_>,
        table: &[u8],
        snapshot: &str,
        unfit: &[u8],
    ) {
        let Provenance { commit, lsn, .. } = source;
        let number = |out: &mut Vec<u8>, before: &str, value: u64| {
            out.extend_from_slice(before.as_bytes());
            write_integer(out, value);
        };
        for part in [
            &self.fixed,
            table,
            b",\"snapshot\":\"",
            snapshot.as_bytes(),
            b"\"",
        ] {
            out.extend_from_slice(part);
        }
        self.committed.write(out, commit.time);
        // Debezium takes a message outside any transaction for a commit of its own.
        let previous_commit = match commit.xid {
            Xid::NONE => Some(commit.end),
            _ => commit.previous,
        };
        match previous_commit {
            Some(previous) => {
                number(out, r#","sequence":"[\""#, previous.0);
                number(out, r#"\",\""#, lsn.0);
            }
            None => number(out, r#","sequence":"[null,\""#, lsn.0),
        }
        out.extend_from_slice(br#"\"]","txId":"#);
        match commit.xid {
            Xid::NONE => out.extend_from_slice(b"null"),
            xid => write_integer(out, short_xid(xid)),
        }
        number(out, ",\"lsn\":", lsn.0);
        out.extend_from_slice(b",\"xmin\":null,\"origin\":");
        match source.origin {
            Some(origin) => {
                write_string(out, origin.name.as_bytes());
                number(out, ",\"origin_lsn\":", origin.lsn.0);
            }
            None => out.extend_from_slice(b"null,\"origin_lsn\":null"),
        }
        number(out, ",\"xid64\":", commit.xid.0);
        number(out, ",\"commit_lsn\":", commit.lsn.0);
        number(out, ",\"ordinal\":", source.ordinal);
        if !unfit.is_empty() {
            out.extend([b",\"unfit\":{", unfit, b"}"].concat());
        }
        out.extend_from_slice(b"},\"transaction\":");
        let Some(order) = source.order else {
            return out.extend_from_slice(b"null");
        };
        let _ = write!(
            out,
            r#"{{"id":"{}:{}","total_order":{},"data_collection_order":{}}}"#,
            short_xid(commit.xid),
            lsn.0,
            order.in_transaction,
            order.in_table
        );
    }
}

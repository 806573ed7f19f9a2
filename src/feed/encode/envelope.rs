//! The parts of Debezium's envelope that say where an event came from.

use std::io::Write;

use super::style::Style;
use crate::journal::Commit;
use crate::row::json::{write_integer, write_string};
use crate::types::{Lsn, Timestamp, Xid};

/// Who sends the records.
#[derive(Clone, Debug)]
pub struct Publisher {
    pub database: String,
    pub pipeline_id: String,
}

/// What is known of one event, beside its rows.
pub struct Provenance<'a> {
    pub commit: &'a Commit,
    pub lsn: Lsn,
    pub ordinal: u64,
    /// Its place in the first copy, or `false`.
    pub snapshot: &'static str,
    /// The replication origin of its transaction.
    pub origin: Option<&'a (String, Lsn)>,
    /// With the transaction topic: its number in the transaction, and among its table's events there.
    pub order: Option<(u64, u64)>,
}

pub struct Envelope {
    /// The members of `source` that never change.
    fixed: Vec<u8>,
    committed: Times,
    pub context_headers: Vec<(&'static str, String)>,
}

/// The xid as Debezium gives it: its low 32 bits.
pub fn transaction_id(xid: Xid) -> u64 {
    xid.0 & 0xFFFF_FFFF
}

/// The members that give one time, kept because a transaction's records all have the same.
#[derive(Default)]
pub struct Times(Timestamp, Vec<u8>);

impl Times {
    pub fn write(&mut self, out: &mut Vec<u8>, time: Timestamp) {
        let Self(known, json) = self;
        if *known != time || json.is_empty() {
            *known = time;
            json.clear();
            for (member, value) in [
                (",\"ts_ms\":", time.0 / 1000),
                (",\"ts_us\":", time.0),
                (",\"ts_ns\":", time.0.saturating_mul(1000)),
            ] {
                json.extend_from_slice(member.as_bytes());
                write_integer(json, value);
            }
        }
        out.extend_from_slice(json);
    }
}

impl Envelope {
    pub fn new(style: &Style, publisher: &Publisher) -> Self {
        let mut fixed = b",\"source\":{\"connector\":\"postgresql\"".to_vec();
        for (member, text) in [
            ("version", env!("CARGO_PKG_VERSION")),
            ("name", &style.topic_prefix),
            ("db", &publisher.database),
        ] {
            fixed.extend(format!(",\"{member}\":").bytes());
            write_string(&mut fixed, text.as_bytes());
        }
        // A UUID, and the same in every run, so that a replay gives the same records.
        let (high, low) = publisher
            .pipeline_id
            .split_at_checked(8)
            .unwrap_or_default();
        let context = [
            (
                "__debezium.context.connectorLogicalName",
                style.topic_prefix.clone(),
            ),
            ("__debezium.context.taskId", "0".into()),
            ("__debezium.context.connectorName", "postgresql".into()),
            (
                "__debezium.context.runId",
                format!("{high}-0000-8000-8000-0000{low}"),
            ),
        ];
        Self {
            fixed,
            committed: Times::default(),
            context_headers: if style.sends_context() {
                context.into()
            } else {
                Vec::new()
            },
        }
    }

    /// Appends the members `source` and `transaction`, each after a comma.
    pub fn write(&mut self, out: &mut Vec<u8>, event: &Provenance<'_>, names: &[u8], unfit: &[u8]) {
        let Provenance { commit, lsn, .. } = event;
        let number = |out: &mut Vec<u8>, before: &str, value: u64| {
            out.extend_from_slice(before.as_bytes());
            write_integer(out, value);
        };
        for part in [
            &self.fixed,
            names,
            b",\"snapshot\":\"",
            event.snapshot.as_bytes(),
            b"\"",
        ] {
            out.extend_from_slice(part);
        }
        self.committed.write(out, commit.time);
        // Debezium takes a message outside any transaction for a commit of its own.
        match if commit.xid == Xid::NONE {
            Some(commit.end)
        } else {
            commit.previous
        } {
            Some(previous) => {
                number(out, r#","sequence":"[\""#, previous.0);
                number(out, r#"\",\""#, lsn.0);
            }
            None => number(out, r#","sequence":"[null,\""#, lsn.0),
        }
        out.extend_from_slice(br#"\"]","txId":"#);
        match commit.xid {
            Xid::NONE => out.extend_from_slice(b"null"),
            xid => write_integer(out, transaction_id(xid)),
        }
        number(out, ",\"lsn\":", lsn.0);
        out.extend_from_slice(b",\"xmin\":null,\"origin\":");
        match event.origin {
            Some((name, lsn)) => {
                write_string(out, name.as_bytes());
                number(out, ",\"origin_lsn\":", lsn.0);
            }
            None => out.extend_from_slice(b"null,\"origin_lsn\":null"),
        }
        number(out, ",\"xid64\":", commit.xid.0);
        number(out, ",\"commit_lsn\":", commit.lsn.0);
        number(out, ",\"ordinal\":", event.ordinal);
        if !unfit.is_empty() {
            out.extend([b",\"unfit\":{", unfit, b"}"].concat());
        }
        out.extend_from_slice(b"},\"transaction\":");
        let Some((total, in_table)) = event.order else {
            return out.extend_from_slice(b"null");
        };
        let id = transaction_id(commit.xid);
        let _ = write!(
            out,
            r#"{{"id":"{id}:{}","total_order":{total},"data_collection_order":{in_table}}}"#,
            lsn.0
        );
    }
}

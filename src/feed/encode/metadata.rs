//! The transaction topic: a BEGIN before a transaction's first event, and an END with its counts.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::debezium::schema;
use super::envelope::transaction_id;
use super::identity::transaction_step;
use super::record::{Outlet, Record, Subject};
use super::style::{Format, Style};
use crate::journal::Commit;
use crate::row::{Relation, TableOid};
use crate::types::{Lsn, Result};

pub struct TransactionMetadata {
    topic: String,
    openings: Option<[Vec<u8>; 2]>,
    total: u64,
    /// In the order of their first events.
    counts: Vec<(String, u64)>,
    places: HashMap<TableOid, usize>,
}

/// A key or a value, inside its schema if there is one.
pub fn wrap(opening: Option<&Vec<u8>>, payload: &[u8]) -> Vec<u8> {
    opening.map_or(payload.into(), |opening| [opening, payload, b"}"].concat())
}

impl TransactionMetadata {
    pub fn new(style: &Style) -> Self {
        let openings = (style.format == Format::DebeziumSchema)
            .then(|| schema::transaction().map(|each| each.opening()));
        let topic = format!("{}.transaction", style.topic_prefix);
        Self {
            topic,
            openings,
            total: 0,
            counts: Vec::new(),
            places: HashMap::new(),
        }
    }

    pub fn reset(&mut self) {
        self.total = 0;
        self.counts.clear();
        self.places.clear();
    }

    /// Counts an event, and returns its number in the transaction and among its table's.
    pub fn count(
        &mut self,
        commit: &Commit,
        relation: &Relation,
        begin: Lsn,
        out: &mut impl Outlet,
    ) -> Result<(u64, u64)> {
        if self.total == 0 {
            self.send(commit, "BEGIN", begin.0, [Value::Null, Value::Null], out)?;
        }
        let place = *self.places.entry(relation.oid).or_insert_with(|| {
            let name = &relation.name;
            let name = if name.table.is_empty() {
                "message".into()
            } else {
                format!("{}.{}", name.schema, name.table)
            };
            self.counts.push((name, 0));
            self.counts.len() - 1
        });
        self.total += 1;
        self.counts[place].1 += 1;
        Ok((self.total, self.counts[place].1))
    }

    pub fn end(&self, commit: &Commit, out: &mut impl Outlet) -> Result<()> {
        if self.total == 0 {
            return Ok(());
        }
        let counts = self
            .counts
            .iter()
            .map(|(name, count)| json!({"data_collection": name, "event_count": count}));
        self.send(
            commit,
            "END",
            commit.end.0,
            [self.total.into(), counts.collect()],
            out,
        )
    }

    /// As with Debezium, only the part of the id before the colon is the same throughout a transaction.
    fn send(
        &self,
        commit: &Commit,
        status: &str,
        lsn: u64,
        [total, counts]: [Value; 2],
        out: &mut impl Outlet,
    ) -> Result<()> {
        if !out.wants(None) {
            return Ok(());
        }
        let (id, millis) = (
            format!("{}:{lsn}", transaction_id(commit.xid)),
            commit.time.0 / 1000,
        );
        let value = json!({"status": status, "id": id, "event_count": total, "data_collections": counts, "ts_ms": millis});
        let opening = |index: usize| self.openings.as_ref().map(|both| &both[index]);
        let key = wrap(opening(0), json!({"id": id}).to_string().as_bytes());
        let value = wrap(opening(1), value.to_string().as_bytes());
        out.send(&Record {
            topic: &self.topic,
            key: Some(&key),
            value: Some(&value),
            headers: &[],
            subject: Subject::NoTable,
            step: transaction_step(status),
        })
    }
}

//! Reads topics, and finds the last record of each key that is gone.

use std::collections::BTreeMap;
use std::path::PathBuf;

use tracing::warn;

use super::keys::{OldKeys, Spared};
use crate::feed::encode::StoredRow;
use crate::feed::sink::kafka::debts::Sweep;
use crate::feed::sink::kafka::survey::wait_until_settled;
use crate::kafka::{Access, Inspector, Partition, Spans, Stored};
use crate::runtime::Shutdown;
use crate::types::{Position, Result};

/// The last record of a key that is gone.
pub struct Gone {
    pub topic: String,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

/// What a record says of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    /// It had a row before the sweep's `since`.
    Old,
    /// The same, but that row may live on under a key that is encoded in another way.
    Incomparable,
    /// It has had a row since, or one of a table that is not swept.
    Spared,
    /// It is deleted, or the record is somebody else's.
    Void,
}

/// One search of some topics.
pub struct Search {
    /// It reads committed records, and ends its scans at `stop`.
    pub inspector: Inspector,
    pub stop: Shutdown,
    pub scratch: PathBuf,
    pub sweeps: BTreeMap<String, Sweep>,
    /// All that the topics had at its start.
    pub spans: Spans,
    pub mixed_before: Position,
}

impl Search {
    /// Gives `found` the records, unless the topics may not be read.
    pub fn run(&self, found: &mut dyn FnMut(Gone) -> Result<()>) -> Result<Access> {
        // The markers of the feed's last commit may be under way, and its rows would look deleted.
        wait_until_settled(&self.inspector, &self.spans, |_| true)?;
        let (old, spared) = (OldKeys::new(&self.scratch)?, Spared::new(&self.scratch)?);
        let mut incomparable: BTreeMap<String, u64> = BTreeMap::new();
        let access = self.scan(self.spans.clone(), &mut |partition, nth, key, record| {
            match self.judge(partition, record) {
                Verdict::Old => return old.set(&partition.topic, nth, key, record.offset),
                Verdict::Spared => return spared.add(&partition.topic, key),
                Verdict::Incomparable => {
                    *incomparable.entry(partition.topic.clone()).or_default() += 1;
                }
                Verdict::Void => {}
            }
            old.remove(nth, key)
        })?;
        if access == Access::Denied {
            return Ok(access);
        }
        for (topic, records) in incomparable {
            warn!(
                "{records} records of topic {topic} may have their keys in another encoding, so \
                 rows that are gone get no delete for those; a new --topic-prefix has none of them"
            );
        }
        // A record that is still there has had no later one removed by retention meanwhile.
        let spans = (self.spans.keys().cloned()).zip(old.spans(self.spans.len(), &spared)?);
        let spans = spans.filter_map(|(partition, span)| Some((partition, span?)));
        self.scan(spans.collect(), &mut |partition, nth, key, record| {
            if old.offset(nth, key)? != Some(record.offset) || spared.has(&partition.topic, key)? {
                return Ok(());
            }
            found(Gone {
                topic: partition.topic.clone(),
                key: key.into(),
                value: record.value.unwrap_or_default().into(),
            })
        })
    }

    /// Gives `each` the records that have a key, with their partition's number among all.
    fn scan(&self, spans: Spans, each: &mut Visit<'_>) -> Result<Access> {
        let numbers: BTreeMap<&Partition, usize> = self.spans.keys().zip(0..).collect();
        let mut outcome = Ok(());
        let access = self.inspector.scan(spans, &mut |partition, record| {
            if let (Ok(()), Some(key), Some(nth)) = (&outcome, record.key, numbers.get(partition)) {
                outcome = each(partition, *nth, key, &record).inspect_err(|_| self.stop.request());
            }
        });
        outcome.and(access)
    }

    fn judge(&self, partition: &Partition, record: &Stored<'_>) -> Verdict {
        let row = record.value.and_then(StoredRow::parse);
        let Some((row, sweep)) = row.zip(self.sweeps.get(&partition.topic)) else {
            return Verdict::Void;
        };
        let ends = &sweep.foreign_ends;
        let is_foreign = (ends.get(&partition.id)).is_some_and(|end| record.offset < *end);
        let (is_new, is_mixed) = match row.commit() {
            Some(_) if is_foreign => (false, self.mixed_before > Position::default()),
            Some(lsn) => (!sweep.since.covers(lsn), self.mixed_before.covers(lsn)),
            None => (false, true),
        };
        match sweep.tables.iter().find(|table| row.is_of(&table.name)) {
            _ if is_new => Verdict::Spared,
            None => Verdict::Spared,
            Some(table) if is_mixed && !table.is_comparable => Verdict::Incomparable,
            Some(_) => Verdict::Old,
        }
    }
}

type Visit<'a> = dyn FnMut(&Partition, usize, &[u8], &Stored<'_>) -> Result<()> + 'a;

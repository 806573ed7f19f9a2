//! Takes a spool of keys into the journal, a batch at a time, less the keys that are written again
//! meanwhile. Each part of the journal is read at most twice, however many batches there are.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::key_spool::{KeyBatch, KeyMaker, KeySpool, Keys, TopicKey};
use crate::backfill::catch_up::reader_from;
use crate::capture::Opening;
use crate::journal::{Audience, Cursor, Event, Journal, Op, Reader, read_committed};
use crate::row::{Relation, TableOid, fill_unchanged};
use crate::types::{Error, Position, Result};

/// Visits the changes of the commits that `from` does not cover, from where `reader` is to its end.
pub fn visit_changes(
    reader: &mut Reader,
    from: Position,
    mut each: impl FnMut(&Arc<Relation>, Op<'_>) -> Result<()>,
) -> Result<()> {
    while let Some((_, event)) = reader.next_event()? {
        if let Event::Commit(commit) = event
            && !from.covers(commit.lsn)
        {
            let _ = read_committed(reader, &commit, |relation, change| {
                each(relation, change.op).map(ControlFlow::Continue)
            })?;
        }
    }
    Ok(())
}

/// Finds the keys that are written to the topics after a position.
#[derive(Clone)]
struct Arrivals {
    keys: Arc<Keys>,
    from: Position,
    /// The tables whose rows at `from` have been spared.
    holders: BTreeSet<TableOid>,
}

impl Arrivals {
    fn visit(
        &self,
        reader: &mut Reader,
        mut each: impl FnMut(&TopicKey) -> Result<()>,
    ) -> Result<()> {
        let mut last: Option<(Arc<Relation>, Option<KeyMaker>)> = None;
        visit_changes(reader, self.from, |relation, op| {
            let (old, new) = match op {
                Op::Read(row) | Op::Reconcile { row, rows: 1.., .. } => (None, row),
                Op::Insert(new) => (None, new),
                Op::Update { old, new } => (old, new),
                _ => return Ok(()),
            };
            last.take_if(|(known, _)| !Arc::ptr_eq(known, relation));
            let made = || (relation.clone(), self.keys.maker(relation));
            let (_, Some(maker)) = last.get_or_insert_with(made) else {
                return Ok(());
            };
            // The rows that it had before may have any key.
            if !self.holders.contains(&relation.oid) {
                let cause = format!("{} has just taken the topic", relation.name);
                return Err(Error::unavailable(cause));
            }
            let mut cells = new.cells(relation.columns.len())?;
            let old = old.map(|old| old.cells(cells.len())).transpose()?;
            fill_unchanged(&mut cells, old.as_deref().unwrap_or_default());
            maker.key(&cells).map_or(Ok(()), |key| each(&key))
        })
    }
}

/// A spool of keys on its way into the journal.
pub struct Deletes {
    spool: KeySpool,
    arrivals: Arrivals,
    /// The spool lacks the keys that were written before this.
    caught_up: Option<Cursor>,
}

/// A batch that is up to date with the journal as it was a moment ago.
pub struct PreparedDeletes {
    pub batch: KeyBatch,
    arrivals: Arrivals,
    reader: Reader,
}

impl Deletes {
    /// The spool has none of the keys that the `holders` had at `from`.
    pub fn new(spool: KeySpool, from: Position, holders: BTreeSet<TableOid>) -> Self {
        let keys = spool.keys.clone();
        Self {
            spool,
            arrivals: Arrivals {
                keys,
                from,
                holders,
            },
            caught_up: None,
        }
    }

    /// The keys are those that were gone here.
    pub fn position(&self) -> Position {
        self.arrivals.from
    }

    pub fn count(&self) -> u64 {
        self.spool.count()
    }

    /// Spares the keys that have been written since the last call.
    pub fn catch_up(&mut self, journal: &Journal) -> Result<Reader> {
        let mut reader = match self.caught_up {
            Some(cursor) if cursor.batch >= journal.start() => Reader::new(journal.clone(), cursor),
            _ => reader_from(journal, self.arrivals.from),
        }?;
        let spool = &mut self.spool;
        self.arrivals.visit(&mut reader, |key| spool.spare(key))?;
        self.caught_up = Some(reader.cursor());
        Ok(reader)
    }

    pub fn prepare(&mut self, journal: &Journal, rows_max: u64) -> Result<PreparedDeletes> {
        Ok(PreparedDeletes {
            reader: self.catch_up(journal)?,
            batch: self.spool.next_batch(rows_max)?,
            arrivals: self.arrivals.clone(),
        })
    }

    /// `last` is the batch's.
    pub fn note_written(&mut self, last: i64) {
        self.spool.note_sent(last);
    }
}

impl PreparedDeletes {
    /// Spares the keys of the last commits, pushes the others, and counts those. If it fails, it
    /// has pushed nothing.
    pub fn write(mut self, opening: &mut Opening<'_>) -> Result<u64> {
        self.arrivals.visit(&mut self.reader, |key| {
            self.batch.spare(key);
            Ok(())
        })?;
        let mut count = 0;
        for (nth, row) in self.batch.rows() {
            let op = Op::Reconcile {
                row,
                rows: 0,
                had: 1,
            };
            opening.push_for(Audience::Feed, self.arrivals.keys.shape(nth), op);
            count += 1;
        }
        Ok(count)
    }
}

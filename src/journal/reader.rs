//! Reads durable records from any retained cursor.

use std::collections::{HashMap, VecDeque};
use std::ops::ControlFlow;
use std::sync::Arc;

use super::change::Change;
use super::event::Event;
use super::format::codec::{self, Record};
use super::place::{Address, Cursor};
use super::progress::Checkpoint;
use super::segments::{Batch, Journal, Segment, Tail};
use crate::row::Relation;
use crate::runtime::Shutdown;
use crate::types::{Component, Error, Position, Result};

/// A transaction is read again at its commit; this much of the recent past needs no second read.
const CACHED_BATCH_BYTES_MAX: usize = 1 << 20;
const CACHED_BATCHES_MAX: usize = 8;
/// Counted as the JSON that they were parsed from.
const CACHED_RELATION_BYTES_MAX: usize = 4 << 20;

/// A cursor over the journal's events, with a cache of recent batches and relations.
pub struct Reader {
    journal: Journal,
    cursor: Cursor,
    /// The durable end when last looked at.
    end: Address,
    until: Option<Position>,
    finished: bool,
    segment: Option<Segment>,
    /// Newest first.
    batches: VecDeque<Arc<Batch>>,
    relations: HashMap<Cursor, Arc<Relation>>,
    relation_bytes: usize,
}

fn misplaced(at: Cursor) -> Error {
    Error::corrupt(
        Component::Journal,
        format!(
            "the journal has no such record at byte {}+{}",
            at.batch, at.offset
        ),
    )
    .remedy(
        "restore the whole data directory from one backup; \
         or move its journal/ away, and start with `pgwake run --resync`",
    )
}

/// The record at `at`, and the cursor of the one after it.
pub(super) fn decode(batch: &Batch, at: Cursor) -> Result<(Record<'_>, Cursor)> {
    let bytes = batch.payload.get(at.offset as usize..).unwrap_or_default();
    let (record, rest) = codec::split(bytes).ok_or_else(|| misplaced(at))?;
    let next = match rest.len() {
        0 => Cursor::start_of(batch.next),
        left => Cursor {
            offset: (batch.payload.len() - left) as u32,
            ..at
        },
    };
    Ok((record, next))
}

impl Reader {
    pub fn new(journal: Journal, cursor: Cursor) -> Result<Self> {
        let end = journal.tail().end;
        if cursor > Cursor::start_of(end) {
            return Err(misplaced(cursor));
        }
        Ok(Self {
            journal,
            cursor,
            end,
            until: None,
            finished: false,
            segment: None,
            batches: VecDeque::new(),
            relations: HashMap::new(),
            relation_bytes: 0,
        })
    }

    /// Like `new`, but first waits for a copy of the journal to reach `cursor`: a checkpoint that
    /// is kept elsewhere may be ahead of it. `None` after a shutdown.
    pub fn once_reached(
        journal: &Journal,
        cursor: Cursor,
        shutdown: &Shutdown,
    ) -> Result<Option<Self>> {
        let is_reached = |tail: &Tail| cursor <= Cursor::start_of(tail.end);
        if journal.is_copy() && shutdown.wait(journal.when(is_reached)).is_none() {
            return Ok(None);
        }
        Self::new(journal.clone(), cursor).map(Some)
    }

    /// Makes the reader end before the first commit that `until` does not cover.
    pub fn until(self, until: Option<Position>) -> Self {
        Self { until, ..self }
    }

    /// Whether it has come to that end.
    pub fn is_finished(&self) -> bool {
        self.finished
    }

    /// Whether the journal still has this address.
    pub fn retains(&self, address: Address) -> bool {
        address >= self.journal.start()
    }

    /// Where the search for the next event starts.
    pub fn cursor(&self) -> Cursor {
        self.cursor
    }

    pub fn seek(&mut self, cursor: Cursor) {
        self.cursor = cursor;
    }

    pub fn has_more(&mut self) -> bool {
        if self.cursor.batch >= self.end {
            self.end = self.journal.tail().end;
        }
        self.cursor.batch < self.end && !self.finished
    }

    /// Resolves once the journal has grown past this reader.
    pub async fn more(&self) {
        self.journal.when(|tail| tail.end > self.cursor.batch).await;
    }

    /// The next event and its cursor; `None` at the durable end.
    pub fn next_event(&mut self) -> Result<Option<(Cursor, Event)>> {
        while self.has_more() {
            let batch = self.batch(self.cursor.batch)?;
            while self.cursor.batch == batch.address {
                let at = self.cursor;
                let (record, next) = decode(&batch, at)?;
                self.cursor = next;
                let Record::Event(event) = record else {
                    continue;
                };
                if self.until.is_some_and(|until| event.lies_beyond(until)) {
                    self.cursor = at;
                    self.finished = true;
                    return Ok(None);
                }
                return Ok(Some((at, event)));
            }
        }
        Ok(None)
    }

    /// The next event for a reader at `checkpoint`, whose cursor moves to that event, or with none,
    /// to the durable end.
    pub fn next_after(&mut self, checkpoint: &mut Checkpoint) -> Result<Option<(Cursor, Event)>> {
        let next = self.next_event()?;
        checkpoint.cursor = next.as_ref().map_or(self.cursor, |(at, _)| *at);
        Ok(next)
    }

    pub(super) fn event_at(&mut self, at: Cursor) -> Result<Event> {
        match decode(&*self.batch(at.batch)?, at)? {
            (Record::Event(event), _) => Ok(event),
            _ => Err(misplaced(at)),
        }
    }

    /// Visits the changes from `start` up to the `Chunk` event at `end`.
    pub fn read_chunk(
        &mut self,
        start: Cursor,
        end: Cursor,
        mut each: impl FnMut(&Arc<Relation>, Change<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let mut at = start;
        let mut current: Option<(Cursor, Arc<Relation>)> = None;
        while at < end {
            let batch = self.batch(at.batch)?;
            while at < end && at.batch == batch.address {
                let (record, next) = decode(&batch, at)?;
                at = next;
                let Record::Change {
                    relation: described_at,
                    change,
                } = record
                else {
                    continue;
                };
                let (_, relation) = match &mut current {
                    Some(known) if known.0 == described_at => known,
                    other => other.insert((described_at, self.relation(described_at)?)),
                };
                if each(relation, change)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn relation(&mut self, at: Cursor) -> Result<Arc<Relation>> {
        if let Some(relation) = self.relations.get(&at) {
            return Ok(relation.clone());
        }
        let batch = self.batch(at.batch)?;
        let (Record::Relation(json), _) = decode(&batch, at)? else {
            return Err(misplaced(at));
        };
        self.relation_bytes += json.len();
        if self.relation_bytes > CACHED_RELATION_BYTES_MAX {
            self.relations.clear();
            self.relation_bytes = json.len();
        }
        let relation = Arc::new(codec::relation_from_json(json)?);
        self.relations.insert(at, relation.clone());
        Ok(relation)
    }

    fn batch(&mut self, address: Address) -> Result<Arc<Batch>> {
        if let Some(batch) = self.batches.iter().find(|batch| batch.address == address) {
            return Ok(batch.clone());
        }
        self.batches.truncate(CACHED_BATCHES_MAX - 1);
        let mut cached_bytes = 0;
        self.batches.retain(|batch| {
            cached_bytes += batch.payload.len();
            cached_bytes <= CACHED_BATCH_BYTES_MAX
        });
        let start = self.journal.segment_of(address)?;
        let segment = match &mut self.segment {
            Some(segment) if segment.start == start => segment,
            other => other.insert(self.journal.open_segment(start)?),
        };
        let batch = Arc::new(
            segment
                .read_batch(address)?
                .ok_or_else(|| segment.damaged(address))?,
        );
        self.batches.push_front(batch.clone());
        Ok(batch)
    }
}

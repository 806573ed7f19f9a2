//! What a reader has of the source, in terms that mean the same in another journal.
//!
//! A checkpoint is an address, which is lost with its journal. A directory that adopts the slot
//! needs to know instead which commits the reader has, whether the slot can still send the rest,
//! and which tables were owed rows or have had DDL since.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::change::Op;
use super::event::{Commit, Event, Server};
use super::place::{Address, Cursor};
use super::progress::Checkpoint;
use super::reader::Reader;
use super::recovery::read_until;
use super::segments::Journal;
use super::state::JournalState;
use super::table_state::{Membership, TableState};
use super::transaction::read_committed;
use crate::row::TableOid;
use crate::types::{Lsn, Position, Result, TableName, Timestamp, Xid};

/// A place in the source's history. Every commit before `position` is done, and so are the first
/// `changes` of the one at it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamPoint {
    pub position: Position,
    /// Without its origin, which the source sends only if it does not stream the transaction.
    pub changes: u64,
}

/// How far a reader is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Landmark {
    pub done: StreamPoint,
    /// A stream from here has the rest. It is before each prepared transaction that is not done,
    /// since a stream from beyond its PREPARE would have its commit without its rows.
    pub stream_from: Position,
    /// As in `JournalState`. They tell this history from that of a restored backup.
    pub server: Option<Server>,
    pub last_commit: Lsn,
    pub witness: Option<(Lsn, Timestamp)>,
}

/// What the feed's consumers have of each table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableDigests {
    /// The tables that they are owed nothing of, each with the digest of its fingerprint.
    pub whole: BTreeMap<TableOid, u64>,
    /// Those that the user has taken out of the publication.
    pub left: BTreeSet<TableOid>,
}

/// Follows a reader through the journal, to tell its `Landmark` and `TableDigests`.
pub struct Tally {
    journal: Journal,
    state: JournalState,
    /// For each prepared transaction, a position before its PREPARE.
    prepared: BTreeMap<Xid, Position>,
    /// Tables whose last state came inside a transaction that the reader has yet to take.
    unsettled: BTreeSet<TableOid>,
    /// Goes up whenever the digests may have changed.
    pub revision: u64,
}

/// One if the transaction opens with its origin.
fn origins(reader: &mut Reader, commit: &Commit) -> Result<u64> {
    let mut count = 0;
    _ = read_committed(reader, commit, |_, change| {
        count = matches!(change.op, Op::Origin { .. }).into();
        Ok(ControlFlow::Break(()))
    })?;
    Ok(count)
}

fn is_owed_nothing(table: &TableState) -> bool {
    let topic = &table.topic;
    let has_job = (table.job.as_ref()).is_some_and(|job| !job.is_fill);
    table.membership == Membership::Published
        && !has_job
        && table.fills.feed.owed.is_none()
        && topic.gone.is_empty()
        && topic.resend.is_none()
        && topic.behind.is_none()
}

impl Tally {
    /// For a reader that resumes at `cursor`.
    pub fn at(journal: &Journal, cursor: Cursor) -> Result<Self> {
        let mut tally = Self {
            journal: journal.clone(),
            state: JournalState::default(),
            prepared: BTreeMap::new(),
            unsettled: BTreeSet::new(),
            revision: 0,
        };
        let tail = journal.tail();
        if tail.end == Address::default() {
            return Ok(tally);
        }
        let segment = journal.open_segment(journal.segment_of(cursor.batch.min(tail.last))?)?;
        // The state that opens a segment is from before its first event.
        let limit = cursor.max(Cursor {
            batch: segment.start,
            offset: 1,
        });
        (tally.state, _) = read_until(&segment, limit)?;
        for (xid, transaction) in &tally.state.unfinished {
            if let Some(since) = transaction.since.filter(|_| transaction.prepared.is_some()) {
                let segment = journal.open_segment(journal.segment_of(since)?)?;
                let header = segment.expect_frame(since, &mut Vec::new())?;
                tally.prepared.insert(*xid, header.preface.position);
            }
        }
        if tally.is_inside_transaction() {
            tally.unsettled.extend(tally.state.tables.keys());
        }
        Ok(tally)
    }

    fn is_inside_transaction(&self) -> bool {
        (self.state.unfinished.values()).any(|transaction| transaction.is_ordinary)
    }

    /// Takes note that the reader has passed the event at `at`.
    pub fn pass(&mut self, at: Cursor, event: &Event) {
        self.state.apply(at, event);
        match event {
            Event::Prepare { xid, lsn, .. } => _ = self.prepared.insert(*xid, Position(lsn.0)),
            Event::Table { table, .. } => {
                self.revision += 1;
                if self.is_inside_transaction() {
                    self.unsettled.insert(table.oid);
                }
            }
            Event::Commit(_) | Event::Void if !self.unsettled.is_empty() => {
                self.revision += 1;
                self.unsettled.clear();
            }
            _ => {}
        }
        let unfinished = &self.state.unfinished;
        (self.prepared)
            .retain(|xid, _| unfinished.get(xid).is_some_and(|it| it.prepared.is_some()));
    }

    /// That of the reader, which is at `checkpoint`.
    pub fn landmark(&self, checkpoint: Checkpoint) -> Result<Landmark> {
        let mut done = StreamPoint {
            position: self.state.position,
            changes: 0,
        };
        if checkpoint.changes_done > 0 {
            let mut reader = Reader::new(self.journal.clone(), checkpoint.cursor)?;
            // A backfill's rows do not come again. Its table is still owed them.
            if let Some((_, Event::Commit(commit))) = reader.next_event()?
                && commit.has_wal_record()
            {
                done = StreamPoint {
                    position: Position(commit.lsn.0),
                    changes: checkpoint.changes_done - origins(&mut reader, &commit)?,
                };
            }
        }
        Ok(Landmark {
            done,
            stream_from: (self.prepared.values().copied()).fold(done.position, Position::min),
            server: self.state.server,
            last_commit: self.state.last_commit,
            witness: self.state.witness,
        })
    }

    /// The names under which consumers are still owed deletes.
    pub fn vacated(&self) -> impl Iterator<Item = &TableName> {
        let gone = self
            .state
            .tables
            .values()
            .flat_map(|table| &table.topic.gone);
        gone.map(|gone| &gone.shape.name)
    }

    /// `lacks` says which tables the reader itself knows to be owed rows.
    pub fn digests(&self, lacks: impl Fn(TableOid) -> bool) -> TableDigests {
        let tables = || self.state.tables.values();
        let is_whole = |table: &&TableState| {
            is_owed_nothing(table) && !self.unsettled.contains(&table.oid) && !lacks(table.oid)
        };
        let left = tables().filter(|table| table.membership == Membership::Left);
        TableDigests {
            whole: (tables().filter(is_whole))
                .map(|table| (table.oid, table.fingerprint.digest()))
                .collect(),
            left: left.map(|table| table.oid).collect(),
        }
    }
}

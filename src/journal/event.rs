//! Events: the records by which a reader goes through the journal.

use serde::{Deserialize, Serialize};

use super::place::Cursor;
use super::sighting::Sighted;
use super::table_state::TableState;
use crate::row::TableOid;
use crate::types::{Lsn, Mark, Moment, Position, Timestamp, Xid, XidRange, XidSnapshot};

/// Something that capture has learned. `Transition` says what those about transactions mean.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Chunk(Chunk),
    /// A rollback to a savepoint. It is a link in its transaction's chain.
    /// A `late` one was found only when the transaction ended, out of order with its changes.
    SubAbort {
        xid: Xid,
        subxid: Xid,
        previous: Option<Cursor>,
        /// The end of its WAL record, or for a late one a position after that.
        by: Option<Position>,
        time: Timestamp,
        late: bool,
    },
    Prepare {
        xid: Xid,
        gid: String,
        lsn: Lsn,
        end: Position,
        time: Timestamp,
    },
    Commit(Commit),
    Abort {
        xid: Xid,
        seen: Seen,
        gid: Option<String>,
        end: Position,
        /// A position by which it had aborted: the end of its WAL record, if `exact`.
        by: Option<Position>,
        exact: bool,
        time: Timestamp,
    },
    /// The stream passed this position with nothing to journal.
    Progress(Position),
    /// A mark, with the outcomes that the source gave when it was sampled.
    Mark {
        mark: Mark,
        settled: Settled,
    },
    /// A new connection. Every unfinished, unprepared transaction is withdrawn, and may come
    /// again or never.
    Void,
    /// The history begins at this mark. The first copy, if there was one, saw what `snapshot` sees.
    Began {
        mark: Mark,
        snapshot: Option<XidSnapshot>,
    },
    /// A first copy has started, and will end in a `Began` with these values.
    Copying {
        mark: Mark,
        snapshot: XidSnapshot,
    },
    /// A table's new state. With `job_done`, its job has just finished; `table` may still name that
    /// job, so that the store clears only the stale mark that the job had set.
    Table {
        table: Box<TableState>,
        job_done: bool,
    },
    /// The slot was lost and made anew. Like a void, but prepared transactions are withdrawn too.
    Gap,
    /// What follows comes from this server, which has been found to continue what went before.
    Server(Server),
    /// A transaction has shown something new of a table. It counts once that commits.
    Sighted {
        xid: Xid,
        table: TableOid,
        what: Sighted,
    },
}

/// One run of the source server. A restart or a promotion changes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Server {
    pub timeline: u32,
    pub started: Timestamp,
}

/// A run of one transaction's changes, from `start` up to this event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub xid: Xid,
    pub kind: ChunkKind,
    pub start: Cursor,
    /// The transaction's latest `Chunk` or `SubAbort` before this one.
    pub previous: Option<Cursor>,
}

/// Whether a chunk's transaction is already known to commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChunkKind {
    /// Of an ordinary transaction or the first copy, which commits at this LSN.
    Ordinary(Lsn),
    /// Of a streamed or prepared transaction, whose outcome is still open.
    Staged,
}

/// A transaction's commit. Its WAL record runs from `lsn` to `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Commit {
    pub xid: Xid,
    pub lsn: Lsn,
    pub end: Position,
    pub time: Timestamp,
    /// When the source sent it. The feed's records carry this, so that a replay gives the same
    /// bytes.
    pub sent: Timestamp,
    /// The end of the latest commit before this one that the stream had changes for.
    pub previous: Option<Position>,
    /// The last link of the transaction's chain; `None` if it changed no followed table.
    pub last: Option<Cursor>,
}

impl Commit {
    /// Whether the source wrote this commit. The first copy, a backfill and a message outside any
    /// transaction are instead given one byte between two WAL records.
    pub fn has_wal_record(&self) -> bool {
        self.end.0.saturating_sub(self.lsn.0) > 1
    }

    pub fn is_before(&self, moment: Moment) -> bool {
        match moment {
            Moment::Position(position) => position.covers(self.lsn),
            Moment::Time(time) => self.time < time,
        }
    }
}

/// How an abort became known. The serde derives are for the audit's JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Seen {
    Stream,
    Prepared,
    Subtransaction,
    Status,
}

impl Seen {
    pub fn name(self) -> &'static str {
        match self {
            Self::Stream => "stream",
            Self::Prepared => "prepared",
            Self::Subtransaction => "subtransaction",
            Self::Status => "status",
        }
    }
}

/// The source's commit log on the xids in `asked`. Those not listed here committed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settled {
    pub asked: Vec<XidRange>,
    pub aborted: Vec<XidRange>,
    pub running: Vec<XidRange>,
    /// Too old: the source has cut that part of its commit log.
    pub forgotten: Vec<XidRange>,
    /// The lowest xid that has never been asked about.
    pub next: Xid,
    /// Every xid that had aborted by this position and time is listed here or earlier.
    pub complete_to: Option<(Position, Timestamp)>,
}

impl Event {
    /// Whether a reader that is to stop at `until` must not take this.
    pub fn lies_beyond(&self, until: Position) -> bool {
        match self {
            Self::Commit(Commit { lsn, .. })
            | Self::Chunk(Chunk {
                kind: ChunkKind::Ordinary(lsn),
                ..
            }) => !until.covers(*lsn),
            other => other.position() > until,
        }
    }

    /// The position that the stream has reached, at least, once this event is read.
    pub fn position(&self) -> Position {
        match self {
            Self::Commit(Commit { end, .. })
            | Self::Prepare { end, .. }
            | Self::Abort { end, .. }
            | Self::Progress(end) => *end,
            Self::Mark { mark, .. } | Self::Began { mark, .. } => mark.position,
            Self::Chunk(_)
            | Self::SubAbort { .. }
            | Self::Void
            | Self::Copying { .. }
            | Self::Table { .. }
            | Self::Gap
            | Self::Server(_)
            | Self::Sighted { .. } => Position::default(),
        }
    }
}

//! The journal's records. They are stored with postcard, which knows fields and
//! variants by their order: add variants at the end, and never change an existing one.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::table_state::TableState;
use crate::row::Tuple;
use crate::types::{Lsn, Mark, Moment, Position, Timestamp, Xid, XidRange, XidSnapshot};

/// A count of bytes since the journal began. Trimming does not change it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Address(pub u64);

impl Address {
    pub fn plus(self, bytes: usize) -> Self {
        Self(self.0 + bytes as u64)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a record starts.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Cursor {
    pub batch: Address,
    pub offset: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Record<'a> {
    /// A `JournalState` as JSON. It opens each segment, so recovery reads only the last one.
    JournalState(&'a str),
    /// A `Relation` as JSON, repeated in each segment that uses it.
    Relation(&'a str),
    Change {
        relation: Cursor,
        #[serde(borrow)]
        change: Change<'a>,
    },
    Event(Event),
    /// A `Masked` as JSON, from format 2. Unlike an event, it may stand inside a chunk.
    Masked(&'a str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change<'a> {
    /// The subtransaction that made it, where the stream says so.
    pub subxid: Option<Xid>,
    pub lsn: Lsn,
    #[serde(borrow)]
    pub op: Op<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op<'a> {
    /// The first copy, a backfill or a repair reached this table. An empty table has nothing else to show.
    Declare,
    /// A row of the first copy.
    Read(#[serde(borrow)] Tuple<'a>),
    Insert(Tuple<'a>),
    Update {
        old: Option<Tuple<'a>>,
        new: Tuple<'a>,
    },
    Delete(Tuple<'a>),
    Truncate,
    /// From `pg_logical_emit_message`; its relation is `Relation::none`. One that is not
    /// transactional is journaled as a transaction of its own, with `Xid::NONE`.
    Message {
        transactional: bool,
        prefix: &'a str,
        content: &'a [u8],
    },
    /// The replication origin of the transaction's changes. Its relation is `Relation::none`.
    Origin {
        name: &'a str,
        lsn: Lsn,
    },
    /// From a backfill or a repair: the source now has this many `rows` with this row's key, or for a keyless table, equal to it.
    /// Consumers are taken to have `had` so many.
    Reconcile {
        row: Tuple<'a>,
        rows: u64,
        had: u64,
    },
    /// A backfill is over. The rows that were last written before this LSN are not on the source.
    DeleteOlderThan(Lsn),
    /// The table is gone, or with OID 0, has left its name to another. Its relation has no columns.
    Dropped,
}

impl<'a> Op<'a> {
    /// The old and the new row of an insert, an update or a delete. An update that keeps its key has
    /// no old row in the stream, and the new one stands in for it.
    pub fn images(self) -> Option<(Option<Tuple<'a>>, Option<Tuple<'a>>)> {
        match self {
            Self::Insert(new) => Some((None, Some(new))),
            Self::Update { old, new } => Some((old.or(Some(new)), Some(new))),
            Self::Delete(old) => Some((Some(old), None)),
            _ => None,
        }
    }

    /// Whether it belongs to a table.
    pub fn has_table(&self) -> bool {
        !matches!(self, Self::Message { .. } | Self::Origin { .. })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
    /// The stream passed this position with nothing to tell.
    Progress(Position),
    Mark {
        mark: Mark,
        settled: Settled,
    },
    /// Every unfinished, unprepared transaction is withdrawn. It may come again, or never.
    Void,
    /// The history begins at this mark. The first copy, if there was one, saw what `snapshot` sees.
    Began {
        mark: Mark,
        snapshot: Option<XidSnapshot>,
    },
    /// A first copy has started, and will begin the history so.
    Copying {
        mark: Mark,
        snapshot: XidSnapshot,
    },
    /// With `mended`, its job has just been done. If that job is still named, the store keeps a
    /// stale mark that is not the job's own.
    Table {
        table: Box<TableState>,
        job_done: bool,
    },
    /// The slot was lost and made anew. Like a void, but prepared transactions are withdrawn too.
    Gap,
    /// What follows comes from this server, which has been found to continue what went before.
    Server(Server),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Server {
    pub timeline: u32,
    pub started: Timestamp,
}

/// A run of one transaction's changes, from `start` up to this event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub xid: Xid,
    pub kind: ChunkKind,
    pub start: Cursor,
    /// The transaction's latest `Chunk` or `SubAbort` before this one.
    pub previous: Option<Cursor>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ChunkKind {
    /// Of an ordinary transaction or the first copy, which commits at this LSN.
    Ordinary(Lsn),
    /// Of a streamed or prepared transaction, whose outcome is still open.
    Staged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    pub xid: Xid,
    pub lsn: Lsn,
    pub end: Position,
    pub time: Timestamp,
    /// When the source sent it. The feed's records carry this, so that a replay gives the same bytes.
    pub sent: Timestamp,
    /// The end of the latest commit before this one that the stream had changes for.
    pub previous: Option<Position>,
    /// The last link of the transaction's chain; `None` if it changed no followed table.
    pub last: Option<Cursor>,
}

impl Commit {
    /// False for the first copy, a mend, and a message outside any transaction: each is given one byte between two records.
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

/// How an abort became known.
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
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    /// Whether this prepares a transaction for good, given the `position` before it. One prepared
    /// before the slot was ready comes just ahead of its commit, and comes again after a void.
    pub fn is_lasting_prepare(&self, position: Position) -> bool {
        matches!(self, Self::Prepare { lsn, .. } if !position.covers(*lsn))
    }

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
            | Self::Server(_) => Position::default(),
        }
    }
}

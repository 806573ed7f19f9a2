//! The records in a batch. They are written with postcard, which knows fields and variants only by
//! their order.

use serde::{Deserialize, Serialize};

use super::place::Cursor;
use super::state::{Server, TableState};
use crate::row::Tuple;
use crate::types::format::v1::{Mark, XidRange, XidSnapshot};
use crate::types::{Lsn, Position, Timestamp, Xid};

/// One record. It is read back as a `v2::Record`, which has all of these and more.
#[derive(Serialize)]
pub enum Record<'a> {
    /// A `JournalState` as JSON. It opens each segment, so recovery reads only the last segment.
    State(&'a str),
    /// A `Relation` as JSON, repeated in each segment that uses it.
    Relation(&'a str),
    /// A change, and where its `Relation` record is.
    Change {
        relation: Cursor,
        change: Change<'a>,
    },
    Event(Event),
}

/// A stored [`crate::journal::Change`]. It borrows its rows from the batch.
#[derive(Serialize, Deserialize)]
pub struct Change<'a> {
    pub subxid: Option<Xid>,
    pub lsn: Lsn,
    #[serde(borrow)]
    pub op: Op<'a>,
}

/// A stored [`crate::journal::Op`].
#[derive(Serialize, Deserialize)]
pub enum Op<'a> {
    Declare,
    Read(#[serde(borrow)] Tuple<'a>),
    Insert(Tuple<'a>),
    Update {
        old: Option<Tuple<'a>>,
        new: Tuple<'a>,
    },
    Delete(Tuple<'a>),
    Truncate,
    Message {
        transactional: bool,
        prefix: &'a str,
        content: &'a [u8],
    },
    Origin {
        name: &'a str,
        lsn: Lsn,
    },
    Reconcile {
        row: Tuple<'a>,
        rows: u64,
        had: u64,
    },
    DeleteOlderThan(Lsn),
    Dropped,
}

/// A stored [`crate::journal::Event`].
#[derive(Serialize, Deserialize)]
pub enum Event {
    Chunk(Chunk),
    SubAbort {
        xid: Xid,
        subxid: Xid,
        previous: Option<Cursor>,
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
        by: Option<Position>,
        exact: bool,
        time: Timestamp,
    },
    Progress(Position),
    Mark {
        mark: Mark,
        settled: Settled,
    },
    Void,
    Began {
        mark: Mark,
        snapshot: Option<XidSnapshot>,
    },
    Copying {
        mark: Mark,
        snapshot: XidSnapshot,
    },
    Table {
        table: Box<TableState>,
        job_done: bool,
    },
    Gap,
    Server(Server),
}

/// A stored [`crate::journal::Chunk`].
#[derive(Serialize, Deserialize)]
pub struct Chunk {
    pub xid: Xid,
    pub kind: ChunkKind,
    pub start: Cursor,
    pub previous: Option<Cursor>,
}

/// A stored [`crate::journal::ChunkKind`].
#[derive(Serialize, Deserialize)]
pub enum ChunkKind {
    Ordinary(Lsn),
    Staged,
}

/// A stored [`crate::journal::Commit`].
#[derive(Serialize, Deserialize)]
pub struct Commit {
    pub xid: Xid,
    pub lsn: Lsn,
    pub end: Position,
    pub time: Timestamp,
    pub sent: Timestamp,
    pub previous: Option<Position>,
    pub last: Option<Cursor>,
}

/// A stored [`crate::journal::Seen`].
#[derive(Serialize, Deserialize)]
pub enum Seen {
    Stream,
    Prepared,
    Subtransaction,
    Status,
}

/// A stored [`crate::journal::Settled`].
#[derive(Serialize, Deserialize)]
pub struct Settled {
    pub asked: Vec<XidRange>,
    pub aborted: Vec<XidRange>,
    pub running: Vec<XidRange>,
    pub forgotten: Vec<XidRange>,
    pub next: Xid,
    pub complete_to: Option<(Position, Timestamp)>,
}

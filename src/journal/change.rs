//! Changes: what a transaction did, one row at a time.

use crate::row::Tuple;
use crate::types::{Lsn, Xid};

/// One change of a transaction. It borrows its rows from the stream's message or from the batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change<'a> {
    /// The subtransaction that made it, where the stream says so.
    pub subxid: Option<Xid>,
    pub lsn: Lsn,
    pub op: Op<'a>,
    pub audience: Audience,
}

/// Which stages take a change. All that the stream carries is for both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    All,
    /// The store already has it.
    Feed,
    /// Consumers need not get it, or may not.
    Store,
}

impl<'a> Change<'a> {
    /// A change for every stage, of no subtransaction.
    pub fn new(lsn: Lsn, op: Op<'a>) -> Self {
        Self {
            subxid: None,
            lsn,
            op,
            audience: Audience::All,
        }
    }
}

/// What a change does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op<'a> {
    /// The first copy, a backfill or a repair reached this table. Without it, readers would never
    /// learn of an empty table.
    Declare,
    /// A row of the first copy.
    Read(Tuple<'a>),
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
    /// From a backfill or a repair: the source now has this many `rows` with this row's key, or for
    /// a keyless table, equal to it. `had` is how many consumers are taken to have.
    Reconcile {
        row: Tuple<'a>,
        rows: u64,
        had: u64,
    },
    /// A backfill is over. Rows last written before this LSN are not on the source.
    DeleteOlderThan(Lsn),
    /// The table is gone, or with `TableOid::NONE`, has left its name to another table. Its
    /// relation has no columns.
    Dropped,
    /// The catalog has this shape, though the stream has shown no row with it.
    Reshape,
}

impl<'a> Op<'a> {
    /// The old and the new row of an insert, an update or a delete. An update that keeps its key
    /// has no old row in the stream, and the new one stands in for it.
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

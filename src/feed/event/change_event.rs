//! The events themselves. They borrow their rows from the journal, so making one copies nothing.

use std::sync::Arc;

use super::identity::{BEGIN_STEP, END_STEP, change_step};
use crate::journal::Commit;
use crate::row::{Cell, Relation};
use crate::types::{Lsn, Xid};

/// One thing that consumers learn of. It becomes one record, which for a delete is followed by a
/// tombstone.
#[derive(Clone, Copy)]
pub enum ChangeEvent<'a> {
    Row(RowChange<'a>),
    Message(LogicalMessage<'a>),
    Transaction(&'a Commit, Boundary<'a>),
    /// A transaction or a savepoint was rolled back. `json` is the audit's entry for it.
    Abort {
        xid: Xid,
        json: &'a [u8],
    },
}

/// A row that was read, inserted, updated or deleted, or a table that was truncated.
#[derive(Clone, Copy)]
pub struct RowChange<'a> {
    pub source: Provenance<'a>,
    pub relation: &'a Arc<Relation>,
    pub operation: Operation,
    /// Unless the replica identity is FULL, only its key is real: the other cells are NULL.
    pub before: Option<&'a [Cell<'a>]>,
    pub after: Option<&'a [Cell<'a>]>,
    pub other_key: Option<OtherKey<'a>>,
}

/// What a `RowChange` does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read(SnapshotPlace),
    Create,
    Update,
    Delete,
    Truncate,
}

/// Where a row that was read stands in the first copy, or that a backfill read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnapshotPlace {
    First,
    FirstInTable,
    Middle,
    LastInTable,
    Last,
    Backfill,
}

/// An update that changes the key is a delete and a create. Each names the other's row.
#[derive(Clone, Copy)]
pub enum OtherKey<'a> {
    /// On the delete.
    New(&'a [Cell<'a>]),
    /// On the create.
    Old(&'a [Cell<'a>]),
}

/// A message from `pg_logical_emit_message`.
#[derive(Clone, Copy)]
pub struct LogicalMessage<'a> {
    pub source: Provenance<'a>,
    pub prefix: &'a str,
    pub content: &'a [u8],
}

/// The start or the end of a transaction that has events, for the transaction topic.
#[derive(Clone, Copy)]
pub enum Boundary<'a> {
    /// With the LSN of the first event.
    Begin(Lsn),
    End {
        total: u64,
        /// In the order of their first events.
        tables: &'a [TableCount],
    },
}

/// How many of a transaction's events one table has. Logical messages count as `message`.
pub struct TableCount {
    pub name: String,
    pub events: u64,
}

/// Where in the source's history an event comes from.
#[derive(Clone, Copy)]
pub struct Provenance<'a> {
    pub commit: &'a Commit,
    pub lsn: Lsn,
    /// How many events of the transaction came before it.
    pub ordinal: u64,
    pub origin: Option<&'a Origin>,
    /// Only with the transaction topic.
    pub order: Option<EventOrder>,
}

/// The replication origin of a transaction.
pub struct Origin {
    pub name: String,
    pub lsn: Lsn,
}

/// An event's numbers for the transaction topic, from 1.
#[derive(Clone, Copy)]
pub struct EventOrder {
    pub in_transaction: u64,
    pub in_table: u64,
}

impl ChangeEvent<'_> {
    /// Its order among the records that one journal event has for one topic.
    pub fn step(&self) -> u64 {
        match self {
            Self::Row(RowChange { source, .. }) | Self::Message(LogicalMessage { source, .. }) => {
                change_step(source.ordinal)
            }
            Self::Transaction(_, Boundary::Begin(_)) => BEGIN_STEP,
            Self::Transaction(_, Boundary::End { .. }) => END_STEP,
            Self::Abort { xid, .. } => xid.0,
        }
    }
}

impl<'a> RowChange<'a> {
    /// The row that gives the record its key. A truncate and a keyless table have none.
    pub fn keyed_row(&self) -> Option<&'a [Cell<'a>]> {
        let row = self.after.or(self.before);
        row.filter(|_| !self.relation.record_key.is_empty())
    }

    /// Whether the cells of `before` outside the key are NULL only because they were not sent.
    pub fn has_only_old_key(&self) -> bool {
        !self.relation.key.is_empty() && !self.relation.full_identity
    }
}

impl<'a> OtherKey<'a> {
    pub fn row(self) -> &'a [Cell<'a>] {
        match self {
            Self::New(row) | Self::Old(row) => row,
        }
    }
}

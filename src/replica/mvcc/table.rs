//! A followed table, as the replica knows it.

use std::sync::Arc;

use crate::row::{Relation, TableOid};
use crate::types::{Result, TableName, Timestamp, Xid};

/// The replica's own number for a table. It stays through a rename, and is never used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub i64);

/// Which tables a snapshot loads. Work that goes from table to table must not load them all each
/// time, which would be quadratic.
#[derive(Clone, Copy, Debug)]
pub enum Scope {
    AllTables,
    Table(TableOid),
    StaleTables,
    NoTable,
}

/// A followed table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub id: TableId,
    /// As the latest committed change described it.
    pub relation: Arc<Relation>,
    /// Why the replica of this table may differ from the source.
    pub stale: Option<String>,
    /// It was dropped, or another table has taken its name.
    pub replaced: bool,
    pub statistics: Statistics,
}

/// A table's counters, for `status` and autovacuum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    /// Versions without an xmax.
    pub live: i64,
    /// Versions with one.
    pub ended: i64,
    /// The size of the versions' rows.
    pub bytes: i64,
    /// Rows added since the last vacuum.
    pub inserted: u64,
    /// Versions written since the planner's statistics were gathered.
    pub changed: u64,
    /// Vacuum has dealt with every xid below this, so the table needs none of their outcomes.
    pub frozen: Xid,
    pub vacuumed: Option<Timestamp>,
}

impl Table {
    pub fn name(&self) -> &TableName {
        &self.relation.name
    }

    /// The table that a user means by `name`.
    pub fn find<'a>(tables: impl Iterator<Item = &'a Self>, name: &TableName) -> Result<&'a Self> {
        let tables: Vec<&Self> = tables.filter(|table| !table.replaced).collect();
        let found = name.find(&tables, |table| table.name()).copied();
        found.ok_or_else(|| name.unknown("the store", tables.iter().map(|table| table.name())))
    }
}

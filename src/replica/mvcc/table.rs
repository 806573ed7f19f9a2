//! A followed table, as the replica knows it.

use std::sync::Arc;

use super::stale::Stale;
use super::version::{TableId, VersionId};
use crate::replica::format::v1;
use crate::row::{Relation, TableOid};
use crate::types::{Lsn, Mark, Result, TableName, Timestamp, Xid};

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
    /// Its present shape, as the latest committed change described it.
    pub relation: Arc<Relation>,
    /// Where that shape begins.
    pub start: Start,
    /// The shapes before it that a version or a reader of the past may need, oldest first.
    pub earlier: Vec<Shape>,
    pub stale: Option<Stale>,
    /// It was dropped, or another table has taken its name.
    pub replaced: bool,
    /// Set if it is the former. A table that has only lost its name keeps its rows.
    pub dropped: Option<Dropped>,
    /// Every value that it has been given `survives` as JSON, so its rows can stand in for the
    /// source's in any format. Not known of a table from format 1.
    pub has_exact_texts: bool,
    pub statistics: Statistics,
}

/// The commit that dropped a table, and ended all of its versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dropped {
    pub lsn: Lsn,
    pub xid: Xid,
}

/// A shape that a table had.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    pub relation: Arc<Relation>,
    pub start: Start,
}

/// Where a shape begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Start {
    /// The table's versions from this id on have it, up to the first id of the next shape.
    pub first_id: VersionId,
    /// The commit with which it took effect.
    pub lsn: Lsn,
    pub xid: Xid,
    /// What its versions' tuples are stored under. Format 1 kept only a table's last shape, so a
    /// tuple with another checksum has columns that are no longer known.
    pub checksum: u32,
}

impl Start {
    /// That of a table's first shape.
    pub fn first(relation: &Relation) -> Self {
        Self {
            first_id: VersionId::default(),
            lsn: Lsn(0),
            xid: Xid::FROZEN,
            checksum: v1::shape(&relation.columns),
        }
    }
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
    /// A table with one shape and no versions.
    pub fn new(id: TableId, relation: Arc<Relation>) -> Self {
        Self {
            id,
            start: Start::first(&relation),
            relation,
            earlier: Vec::new(),
            stale: None,
            replaced: false,
            dropped: None,
            has_exact_texts: false,
            statistics: Statistics::default(),
        }
    }

    /// Why its replica may differ from the source.
    pub fn stale_reason(&self) -> Option<&str> {
        self.stale.as_ref().map(|stale| &*stale.reason)
    }

    /// Whether every reader from `horizon` on sees it dropped. It is then only waiting for vacuum,
    /// and if its OID comes back, that is a new table.
    pub fn has_expired(&self, horizon: &Mark) -> bool {
        self.dropped
            .is_some_and(|drop| horizon.position.covers(drop.lsn) && drop.xid < horizon.xmin)
    }

    pub fn has_versions(&self) -> bool {
        self.statistics.live + self.statistics.ended > 0
    }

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

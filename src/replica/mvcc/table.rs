use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::row::{Relation, TableOid};
use crate::types::{Result, TableName, Timestamp, Xid};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub i64);

/// Whose definitions a picture loads. Work that goes from table to table must not load them all each time.
#[derive(Clone, Copy, Debug)]
pub enum Scope {
    AllTables,
    Table(TableOid),
    StaleTables,
    NoTable,
}

/// A followed table. The first and the last field are stored beside the JSON of the rest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    #[serde(skip)]
    pub id: TableId,
    /// As the latest committed change described it.
    pub relation: Arc<Relation>,
    /// Why the replica of this table may differ from the source.
    pub stale: Option<String>,
    /// It was dropped, or another table has taken its name.
    pub replaced: bool,
    #[serde(skip)]
    pub statistics: Statistics,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statistics {
    /// Versions without an xmax, and with one.
    pub live: i64,
    pub ended: i64,
    /// Of the versions' documents.
    pub bytes: i64,
    /// Rows added since the last vacuum.
    pub inserted: u64,
    /// Versions written since the planner's statistics were gathered.
    pub changed: u64,
    /// Vacuum has dealt with every xid below this, so the table needs the outcome of none of them.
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

//! The state in OpenSearch with each table's indexes, and `shipped.json` with the refills.
//! Documents and mappings are as in version 1.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::attachment::Attachment;
use super::index::TableDefinition;
use crate::journal::format::v1::Checkpoint;
use crate::replica::format::v1::{self, Hidden};
use crate::row::format::v2::Relation;
use crate::types::Xid;
use crate::types::format::v1::{Mark, XidSnapshot};

/// The version number in the state, and that in `shipped.json`.
pub const STATE_VERSION: u32 = 2;
pub const SHIPPED_VERSION: u32 = 2;

/// The one document of `<prefix>-state`, as versioned JSON in its string `state`.
#[derive(Serialize, Deserialize)]
pub struct State {
    pub pipeline_id: String,
    pub generation: u32,
    pub checkpoint: Checkpoint,
    pub sequence: u64,
    pub last_id: i64,
    pub horizon: Mark,
    pub first_snapshot: Option<XidSnapshot>,
    pub hidden: Vec<(Xid, Hidden)>,
    pub tables: BTreeMap<i64, TableDefinition>,
    pub last_table_id: i64,
    /// A table that is not listed has only its first index, in its present shape.
    pub plans: BTreeMap<i64, Plan>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attachment: Option<Attachment>,
}

impl From<v1::State> for State {
    fn from(old: v1::State) -> Self {
        let tables = old.tables.into_iter();
        let tables: BTreeMap<i64, _> = tables.map(|(id, table)| (id, table.into())).collect();
        Self {
            pipeline_id: old.pipeline_id,
            generation: old.generation,
            checkpoint: old.checkpoint,
            sequence: old.sequence,
            last_id: old.last_id,
            horizon: old.horizon,
            first_snapshot: old.first_snapshot,
            hidden: old.hidden,
            // Version 1 never removed a table, and gave each one index.
            last_table_id: tables.keys().last().copied().unwrap_or_default(),
            plans: BTreeMap::new(),
            attachment: None,
            tables,
        }
    }
}

/// One table's indexes.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub serving: ShapedIndex,
    pub refill: Option<Refill>,
    pub last_number: u32,
}

/// An index's number, and the shape of its documents' fields.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShapedIndex {
    pub number: u32,
    pub shape: Relation,
}

/// The need for a new index.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refill {
    pub reason: String,
    pub fill: Option<Fill>,
}

/// A new index, which has yet to get the versions `after < id <= end`.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fill {
    pub index: ShapedIndex,
    pub after: i64,
    pub end: i64,
    pub done: u64,
    pub all: u64,
    pub is_removing: bool,
}

/// `shipped.json`: how far an external store is.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shipped {
    #[serde(flatten)]
    pub checkpoint: v1::Shipped,
    #[serde(default)]
    pub refills: Vec<RefillStatus>,
}

/// A stored [`crate::replica::RefillStatus`].
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RefillStatus {
    pub table: String,
    pub phase: RefillPhase,
    pub reason: Option<String>,
    pub done: u64,
    pub all: u64,
}

/// Where a refill is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RefillPhase {
    Waiting,
    Copying,
    Retiring,
}

//! A table's definition, with its earlier shapes.

use serde::{Deserialize, Serialize};

use crate::row::format::{v1, v2};
use crate::types::{Lsn, Xid};

/// The JSON in `pgwake_tables.definition`. SQL reads `$.relation.oid` and `$.stale`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableDefinition {
    pub relation: v2::Relation,
    pub stale: Option<String>,
    pub replaced: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dropped: Option<Dropped>,
    /// Version 1 did not record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stale_cause: Option<Cause>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_exact_texts: bool,
    /// Left out while the table has only the shape that it began with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start: Option<Start>,
    /// Oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<Shape>,
    /// The columns of the earlier shapes, each once.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier_columns: Vec<v2::Column>,
}

/// An earlier shape. Its columns are indexes into `earlier_columns`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub relation: v1::Relation<usize>,
    pub start: Start,
}

/// A stored [`crate::replica::mvcc::Start`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Start {
    pub first_id: i64,
    pub lsn: Lsn,
    pub xid: Xid,
    pub checksum: u32,
}

/// A stored [`crate::replica::mvcc::Dropped`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dropped {
    pub lsn: Lsn,
    pub xid: Xid,
}

/// A stored [`crate::replica::mvcc::Cause`] that is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Journal,
    Rows,
    Values,
}

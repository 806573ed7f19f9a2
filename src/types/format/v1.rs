//! Version 1 of the shared values, as other stored types embed them.
//!
//! It is released, so nothing here may change: postcard knows a field by its order, and JSON by
//! its name.

use serde::{Deserialize, Serialize};

use crate::types::{Position, Timestamp, Xid};

/// A stored [`crate::types::Mark`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub xmin: Xid,
    pub position: Position,
    pub time: Timestamp,
}

/// A stored [`crate::types::TableName`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableName {
    pub schema: String,
    pub table: String,
}

/// A stored [`crate::types::XidRange`]. The end is exclusive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct XidRange {
    pub start: Xid,
    pub end: Xid,
}

/// A stored [`crate::types::XidSnapshot`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct XidSnapshot {
    pub xmin: Xid,
    pub xmax: Xid,
    pub running: Vec<Xid>,
}

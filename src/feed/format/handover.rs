//! Version 1 of what the feed leaves in the state topic for a journal that follows its own.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::row::TableOid;
use crate::types::format::v1::TableName;
use crate::types::{Lsn, Position, Timestamp};

/// The record `landmark`.
#[derive(Serialize, Deserialize)]
pub struct Landmark {
    pub position: Position,
    pub changes: u64,
    pub stream_from: Position,
    /// The timeline, and when the server was started.
    pub server: Option<(u32, Timestamp)>,
    pub last_commit: Lsn,
    pub witness: Option<(Lsn, Timestamp)>,
}

/// The record `tables`. Each producer writes it with its first landmark, so it also says whose that
/// is.
#[derive(Serialize, Deserialize)]
pub struct Tables {
    pub pipeline_id: String,
    pub system: String,
    pub whole: BTreeMap<TableOid, u64>,
    pub left: BTreeSet<TableOid>,
    pub names: Vec<TableName>,
    pub encoding: String,
    pub mixed_before: Position,
}

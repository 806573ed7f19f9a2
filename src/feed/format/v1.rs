//! Version 1 of what the feed stores. It is released, so no field may be renamed, moved or retyped.
//!
//! | where | what |
//! | --- | --- |
//! | `feed.json`; the state topic, under `checkpoint <id>` | `Checkpoint` |
//! | `topics.json` | `Claims` |
//! | `receipts.json`; the state topic, under `receipts <id>` | `Receipts` |
//! | the owner topic, under `lease <id>` | `Lease` |
//!
//! Each is a JSON object with a `version` member before its own. The working types of the same
//! names say what the fields mean.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

pub use crate::journal::format::v1::Checkpoint;
use crate::row::TableOid;
use crate::types::Position;
use crate::types::format::v1::TableName;

pub const VERSION: u32 = 1;

/// Which table has each topic.
#[derive(Serialize, Deserialize)]
pub struct Claims {
    pub topics: BTreeMap<String, (TableName, Option<TableOid>)>,
}

/// What the feed has written to Kafka.
#[derive(Serialize, Deserialize)]
pub struct Receipts {
    pub checkpoint: Checkpoint,
    pub cluster_id: Option<String>,
    pub key_layout: String,
    pub topics: BTreeMap<String, TopicReceipts>,
}

/// What it has written to one topic.
#[derive(Serialize, Deserialize)]
pub struct TopicReceipts {
    pub tables: BTreeMap<TableOid, TableName>,
    pub since: Checkpoint,
    pub partition_count: usize,
    pub repartitioned: Position,
    pub last: BTreeMap<i32, Ack>,
    pub resending: BTreeSet<i32>,
    pub gap: Option<Gap>,
}

/// A partition's last record.
#[derive(Serialize, Deserialize)]
pub struct Ack {
    pub offset: i64,
    pub checksum: u32,
}

/// Commits that a topic has lost for good.
#[derive(Serialize, Deserialize)]
pub struct Gap {
    pub from: Position,
    pub to: Position,
    pub behind: BTreeMap<TableOid, Behind>,
}

/// A table that waits for a backfill to close a gap.
#[derive(Serialize, Deserialize)]
pub struct Behind {
    pub name: TableName,
    pub is_being_backfilled: bool,
}

/// A pipeline's claim to a topic prefix.
#[derive(Serialize, Deserialize)]
pub struct Lease {
    pub pipeline_id: String,
    pub system: String,
    pub database: String,
    pub slot: String,
    pub is_released: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub journal: Option<NonZeroU32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub terms: Option<serde_json::Value>,
}

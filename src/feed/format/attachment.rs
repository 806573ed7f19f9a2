//! Version 1 of what the feed stores about a destination.
//!
//! | where | what |
//! | --- | --- |
//! | `destination.json` | `Attachment` |
//! | the state topic, under `shortfall <id>` | `Shortfall` |
//!
//! The working types of the same names say what the fields mean.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::journal::format::v1::Checkpoint;
use crate::journal::format::v2::FillNeed;
use crate::row::TableOid;
use crate::types::format::v1::TableName;
use crate::types::{Lsn, Position};

pub const VERSION: u32 = 1;

/// How the feed stands to a destination.
#[derive(Serialize, Deserialize)]
pub struct Attachment {
    pub site: Site,
    pub pipeline_id: String,
    pub standing: Standing,
    pub encoding: String,
    pub mixed_before: Position,
    pub debts: Debts,
    pub is_unpacking: bool,
}

/// A topic prefix in one cluster.
#[derive(Serialize, Deserialize)]
pub struct Site {
    pub prefix: String,
    pub cluster_id: Option<String>,
    pub brokers: String,
    pub properties: Vec<String>,
}

/// Where the feed starts.
#[derive(Serialize, Deserialize)]
pub enum Standing {
    New,
    Heir(Inheritance),
    Joined(Checkpoint),
    Attached,
}

/// What topics have from another journal.
#[derive(Serialize, Deserialize)]
pub struct Inheritance {
    pub has: Option<Reached>,
    pub refill: Refill,
    pub encoding: Option<(String, Position)>,
}

/// A place among the source's commits.
#[derive(Serialize, Deserialize)]
pub struct Reached {
    pub position: Position,
    pub changes_done: u64,
}

/// The tables that are filled and swept.
#[derive(Serialize, Deserialize)]
pub enum Refill {
    All,
    Tables(BTreeSet<TableOid>),
}

/// What the topics are owed.
#[derive(Serialize, Deserialize)]
pub struct Debts {
    pub need: Option<FillNeed>,
    pub gate: Gate,
    pub sweeps: BTreeMap<String, Sweep>,
}

/// The changes that the topics do not get.
#[derive(Serialize, Deserialize)]
pub struct Gate {
    pub inherited: Reached,
    pub opens_at: BTreeMap<TableOid, Option<Lsn>>,
}

/// The deletes that one topic is owed.
#[derive(Serialize, Deserialize)]
pub struct Sweep {
    pub since: Position,
    pub due_at: Position,
    pub tables: Vec<Swept>,
    pub foreign_ends: BTreeMap<i32, i64>,
    pub is_done: bool,
}

/// One table of a sweep.
#[derive(Serialize, Deserialize)]
pub struct Swept {
    pub name: TableName,
    pub oid: TableOid,
    pub awaits: Awaited,
    pub is_comparable: bool,
}

/// What must come before a table's sweep.
#[derive(Serialize, Deserialize)]
pub enum Awaited {
    Nothing,
    Fill,
    Backfill,
    BackfillEnd,
}

/// What Kafka is told of the debts.
#[derive(Serialize, Deserialize)]
pub struct Shortfall {
    pub is_owed: bool,
    pub encoding: String,
    pub mixed_before: Position,
}

//! Version 1 of `manifest.json`, `selection.json` and the announcement in Kafka, all JSON.
//! It is released: never change a name, an order or a type here.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::row::TableOid;
use crate::types::format::v1::TableName;

pub const VERSION: u32 = 1;

/// `manifest.json`.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub origin: SourceBinding,
    pub settings: BTreeMap<String, Vec<String>>,
    pub journal_topic: Option<String>,
    pub has_capture: bool,
    pub has_store: bool,
    pub has_feed: bool,
    pub full_rows: bool,
    pub phase: Phase,
    pub halt: Option<Halt>,
}

/// `selection.json`.
#[derive(Serialize, Deserialize)]
pub struct EarlierStart {
    pub tables: Vec<TableName>,
    pub publication: Option<String>,
    pub masks: Vec<(ColumnName, Treatment)>,
    pub origin: Option<SourceBinding>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub settings: BTreeMap<String, Vec<String>>,
}

/// The record `pipeline` in the journal's state topic.
#[derive(Serialize, Deserialize)]
pub struct Announcement {
    pub origin: SourceBinding,
    pub phase: Phase,
    pub source: Option<Vec<String>>,
}

/// What a pipeline follows.
#[derive(Serialize, Deserialize)]
pub struct SourceBinding {
    pub identity: Identity,
    pub slot: String,
    pub publication: String,
    pub tables: Option<Vec<TableName>>,
    pub takes_all: bool,
    pub id: String,
    pub taken_over: bool,
    pub masks: Vec<Mask>,
    pub key_check: Option<String>,
}

/// The server and the database.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub system: String,
    pub timeline: u32,
    pub database: String,
}

/// A mask, with the table and the column number that it was bound to.
#[derive(Serialize, Deserialize)]
pub struct Mask {
    pub name: ColumnName,
    pub treatment: Treatment,
    pub table: TableOid,
    pub number: i16,
}

/// A column, as the user named it.
#[derive(Serialize, Deserialize)]
pub struct ColumnName {
    pub table: TableName,
    pub column: String,
}

/// What a mask does.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Treatment {
    Exclude,
    Redact,
    Hash,
}

/// Where a pipeline is in its life.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Copying { source_pid: i32 },
    Following,
    Dropped,
}

/// An error. Of its kind, only whether it was retryable is kept.
#[derive(Serialize, Deserialize)]
pub struct Halt {
    pub cause: String,
    pub remedy: Option<String>,
    pub transient: bool,
}

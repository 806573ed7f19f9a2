//! Version 2 of `manifest.json`: the members of version 1, and these beside them.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::scope::{Patterns, Scope};
use super::v1;
use crate::journal::format::v2::Masked;
use crate::types::Position;
use crate::types::format::v1::TableName;

pub const VERSION: u32 = 2;

/// `manifest.json`. One of version 1 reads as this, with each addition at its default.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    #[serde(flatten)]
    pub base: v1::Manifest,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<Scope>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub settings_file: Option<SettingsFile>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovery: Option<Recovery>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub journal: Option<JournalName>,
}

/// The record `pipeline` in the journal's state topic.
#[derive(Serialize, Deserialize)]
pub struct Announcement {
    #[serde(flatten)]
    pub base: v1::Announcement,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub journal: Option<JournalName>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<Scope>,
}

/// `selection.json`.
#[derive(Serialize, Deserialize)]
pub struct EarlierStart {
    #[serde(flatten)]
    pub base: v1::EarlierStart,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub patterns: Option<Patterns>,
}

/// The settings file of the last run.
#[derive(Serialize, Deserialize)]
pub struct SettingsFile {
    pub path: PathBuf,
    pub names: BTreeSet<String>,
}

/// A change of source or journal that is not finished.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Recovery {
    Resync {
        is_upgraded: bool,
        former_slot: Option<String>,
    },
    NewJournal(Box<NewJournal>),
}

/// A journal that has yet to begin.
#[derive(Serialize, Deserialize)]
pub struct NewJournal {
    pub cause: Cause,
    pub past: Option<u32>,
    pub keeps_clog: bool,
    pub former_slot: Option<String>,
    pub witness: Option<Witness>,
    pub tables: Vec<TableName>,
    pub left: Vec<TableName>,
    pub withdrawn: Vec<(TableName, String)>,
    pub masked: Masked,
    pub takes_word: bool,
}

/// Why it begins.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    JournalLost,
    HistoryEnded,
}

/// A store that holds what consumers do.
#[derive(Serialize, Deserialize)]
pub struct Witness {
    pub position: Position,
    pub unsettled: Vec<TableName>,
}

/// A journal that is not the pipeline's first.
#[derive(Serialize, Deserialize)]
pub struct JournalName {
    pub number: u32,
    pub id: Option<String>,
    pub blind_until: Position,
}

/// A pipeline's terms, in its publication's comment and in its lease.
#[derive(Serialize, Deserialize)]
pub struct Terms {
    pub id: String,
    pub slot: String,
    pub journal: u32,
    /// Only what it says of the tables and the masks counts.
    pub manifest: Manifest,
    pub masked: Masked,
}

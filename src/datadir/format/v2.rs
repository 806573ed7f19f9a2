//! Version 2 of `manifest.json`: the members of version 1, and these beside them.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::v1;

pub const VERSION: u32 = 2;

/// `manifest.json`. One of version 1 reads as this, with each addition at its default.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    #[serde(flatten)]
    pub base: v1::Manifest,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub settings_file: Option<SettingsFile>,
}

/// The settings file of the last run.
#[derive(Serialize, Deserialize)]
pub struct SettingsFile {
    pub path: PathBuf,
    pub names: BTreeSet<String>,
}

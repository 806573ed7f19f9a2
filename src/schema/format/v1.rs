//! Version 1 of `left_out.json`.

use serde::{Deserialize, Serialize};

pub const VERSION: u32 = 1;

/// The whole file.
#[derive(Serialize, Deserialize)]
pub struct List {
    pub tables: Vec<LeftOut>,
}

/// A stored [`crate::schema::census::LeftOut`].
#[derive(Serialize, Deserialize)]
pub struct LeftOut {
    pub table: String,
    pub reason: Omission,
    pub detail: String,
    pub remedy: String,
}

/// A stored [`crate::schema::census::Omission`].
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Omission {
    NoReplicaIdentity,
    Unlogged,
    NoPrivilege,
    NotInPublication,
    NotNamed,
    ByPattern,
    WorkTable,
}

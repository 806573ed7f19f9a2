//! Version 1 of a letter's `description`. The table around it is in `migrations/dead_letters/`.

use serde::{Deserialize, Serialize};

/// A refused change.
#[derive(Serialize, Deserialize)]
pub struct Description {
    pub table: String,
    pub operation: Operation,
    pub lsn: Option<u64>,
    pub xid: Option<u64>,
    /// Microseconds since 1970.
    pub time: i64,
    pub cause: String,
    pub key: Option<String>,
    /// Each column's number and text.
    pub key_values: Vec<(i16, String)>,
    /// Each column's name, the start of its text, and its bytes.
    pub excerpts: Vec<(String, Option<String>, u64)>,
    pub faulty: Vec<String>,
}

/// What it did.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    Read,
    Insert,
    Update,
    Delete,
    Truncate,
    Message,
    Write,
    Many,
}

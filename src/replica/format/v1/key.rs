//! The three encodings of a row's key. In each, `value` appends the JSON of a column by its index.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::row::oid;

/// A key that is one column of such a type is stored as its plain value.
pub const PLAIN_KEY_TYPES: [u32; 6] = [
    oid::INT2,
    oid::INT4,
    oid::INT8,
    oid::TEXT,
    oid::VARCHAR,
    oid::UUID,
];

/// An integer or a text in SQLite, and a number or a string in JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Key {
    Integer(i64),
    Text(String),
}

impl Key {
    /// The value itself, so that a view can look it up by index.
    pub fn plain(column: usize, mut value: impl FnMut(&mut Vec<u8>, usize)) -> Self {
        let mut json = Vec::new();
        value(&mut json, column);
        let json = String::from_utf8_lossy(&json);
        match json.parse() {
            Ok(integer) => Self::Integer(integer),
            Err(_) => Self::Text(serde_json::from_str(&json).unwrap_or_else(|_| json.to_string())),
        }
    }

    /// The JSON of the key's columns, with commas between.
    pub fn joined(columns: &[usize], mut value: impl FnMut(&mut Vec<u8>, usize)) -> Self {
        let mut json = Vec::new();
        for (nth, &column) in columns.iter().enumerate() {
            if nth > 0 {
                json.push(b',');
            }
            value(&mut json, column);
        }
        Self::Text(String::from_utf8_lossy(&json).into())
    }

    /// For a keyless table: a hash of all the values.
    pub fn hashed(columns: usize, mut value: impl FnMut(&mut Vec<u8>, usize)) -> Self {
        let mut hasher = Sha256::new();
        let mut json = Vec::new();
        for column in 0..columns {
            json.clear();
            value(&mut json, column);
            // Leaving out NULLs keeps the hash of every row when a column is added.
            if !matches!(&json[..], b"null" | b"") {
                hasher.update(&json);
                hasher.update(b",");
            }
        }
        let hash = hasher.finalize();
        Self::Integer(hash.first_chunk().copied().map_or(0, i64::from_be_bytes))
    }
}

//! The values in the version index that are more than a number.

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::row::format::v1::Relation;
use crate::row::{Column, Type};
use crate::types::{Lsn, Timestamp, Xid};

/// The JSON in `pgwake_tables.definition`. SQL reads `$.relation.oid` and `$.stale`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableDefinition {
    pub relation: Relation,
    pub stale: Option<String>,
    pub replaced: bool,
}

/// The JSON in `pgwake_tables.statistics`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statistics {
    pub live: i64,
    pub ended: i64,
    pub bytes: i64,
    pub inserted: u64,
    pub changed: u64,
    pub frozen: Xid,
    pub vacuumed: Option<Timestamp>,
}

/// A staged transaction's outcome: two columns of `pgwake_hidden`, or JSON in OpenSearch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    InProgress,
    Prepared,
    Aborted,
    Committed(Lsn),
}

impl Fate {
    /// `state` and `commit_lsn`.
    pub fn to_columns(self) -> (&'static str, Option<u64>) {
        match self {
            Self::InProgress => ("in_progress", None),
            Self::Prepared => ("prepared", None),
            Self::Aborted => ("aborted", None),
            Self::Committed(lsn) => ("committed", Some(lsn.0)),
        }
    }

    pub fn from_columns(state: &str, commit_lsn: Option<u64>) -> Self {
        match (state, commit_lsn) {
            (_, Some(lsn)) => Self::Committed(Lsn(lsn)),
            ("prepared", None) => Self::Prepared,
            ("aborted", None) => Self::Aborted,
            (_, None) => Self::InProgress,
        }
    }
}

/// `pgwake_outbox.kind`: what a queued write does to a version's document.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteKind {
    Create = 0,
    /// It gets another xmax or key.
    Change = 1,
    Remove = 2,
}

impl WriteKind {
    pub fn from_column(code: u8) -> Self {
        match code {
            0 => Self::Create,
            1 => Self::Change,
            _ => Self::Remove,
        }
    }
}

/// A row's length and hash, in `pgwake_digests`. It stands in for a row that has been shipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest {
    pub bytes: i64,
    pub hash: i64,
}

impl Digest {
    pub fn of(row: &[u8]) -> Self {
        let hash = Sha256::digest(row);
        Self {
            bytes: row.len() as i64,
            hash: hash.first_chunk().copied().map_or(0, i64::from_be_bytes),
        }
    }
}

/// `pgwake_tuples.shape`: a checksum of the columns' names and types.
pub fn shape(columns: &[Column]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    for column in columns {
        hash_field(&mut hasher, &column.name, &column.ty);
        hasher.update(&column.typmod.to_le_bytes());
    }
    hasher.finalize()
}

/// An enum's labels are left out: a new one changes no value.
fn hash_field(hasher: &mut crc32fast::Hasher, name: &str, ty: &Type) {
    hasher.update(name.as_bytes());
    hasher.update(&[0]);
    match ty {
        Type::Builtin(oid) => hasher.update(&oid.to_le_bytes()),
        Type::Array { element, .. } => hash_field(hasher, "[]", element),
        Type::Composite(fields) => fields
            .iter()
            .for_each(|(name, ty)| hash_field(hasher, name, ty)),
        Type::Enum(_) => hasher.update(b"enum"),
        Type::Hstore => hasher.update(b"hstore"),
        Type::Other(name) | Type::Unresolved(name) => hasher.update(name.as_bytes()),
    }
}

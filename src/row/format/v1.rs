//! Version 1 of a table's description, which the journal and the store keep as JSON.
//!
//! It is released, so nothing here may change.

use serde::{Deserialize, Serialize};

use crate::row::relation::TableOid;
use crate::types::format::v1::TableName;

/// A stored [`crate::row::Type`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Type {
    Builtin(u32),
    Array { element: Box<Type>, delimiter: u8 },
    Composite(Vec<(String, Type)>),
    Enum(Vec<String>),
    Hstore,
    Other(String),
    Unresolved(String),
}

/// A stored [`crate::row::Column`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    #[serde(rename = "type")]
    pub ty: Type,
    pub typmod: i32,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub required: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default: Option<String>,
}

/// A stored [`crate::row::Relation`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relation<C = Column> {
    pub oid: TableOid,
    pub name: TableName,
    pub columns: Vec<C>,
    pub key: Vec<usize>,
    pub record_key: Vec<usize>,
    pub full_identity: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub deferrable: bool,
}

/// A stored [`crate::row::Fingerprint`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub name: TableName,
    pub membership: u64,
    pub columns: u64,
    pub writers: u64,
    pub identity: u64,
    pub labels: (usize, u64),
    pub files: Vec<(u32, u32)>,
}

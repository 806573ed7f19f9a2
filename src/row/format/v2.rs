//! What version 2 adds to a table's description. Each addition is left out where it says nothing,
//! so these types also read version 1.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::v1;

/// A stored [`crate::row::Relation`].
pub type Relation = v1::Relation<Column>;

/// A stored [`crate::row::Column`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    #[serde(flatten)]
    pub base: v1::Column,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub number: Option<i16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub missing: Option<MissingValue>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub renamed_labels: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mask_revision: Option<u32>,
}

/// A stored [`crate::row::MissingValue`] that is known.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MissingValue {
    Null,
    Text(String),
    Masked(String),
}

/// A stored [`crate::row::Details`].
#[derive(Serialize, Deserialize)]
pub struct Details {
    pub last_column: i16,
    pub publishing: u64,
    pub types: Vec<(u32, u64)>,
    pub keys: u64,
    pub links: Vec<(u32, u32)>,
    pub labels: Vec<Label>,
}

/// A stored [`crate::row::Label`].
#[derive(Serialize, Deserialize)]
pub struct Label {
    pub oid: u32,
    pub writer: u32,
    pub name: u64,
}

//! A table as the stream describes it.

use crate::row::TableOid;
use crate::types::TableName;

/// A table as pgoutput describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RelationMessage {
    pub oid: TableOid,
    pub name: TableName,
    pub full_identity: bool,
    pub columns: Vec<MessageColumn>,
}

impl RelationMessage {
    pub(super) fn indexes(&self, keep: impl Fn(&MessageColumn) -> bool) -> Vec<usize> {
        let all = 0..self.columns.len();
        all.filter(|&index| keep(&self.columns[index])).collect()
    }
}

/// A column of a Relation message. It has no number: only its name and its place identify it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MessageColumn {
    pub name: String,
    pub type_oid: u32,
    pub typmod: i32,
    pub in_identity: bool,
}

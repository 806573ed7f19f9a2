//! One record, and where records go.

use crate::row::Relation;
use crate::row::json::write_string;
use crate::types::{Result, TableName};

/// What a record tells of.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Table(&'a Relation),
    /// It is the truncate that ends a dropped table's topic.
    DroppedTable,
    /// A transaction, an abort or a logical message.
    NoTable,
}

pub struct Record<'a> {
    pub topic: &'a str,
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
    pub headers: &'a [(&'a str, &'a [u8])],
    pub subject: Subject<'a>,
    /// Its order among the records that one journal event has for its topic. See `Identity::step`.
    pub step: u64,
}

pub trait Outlet {
    /// Records that are not wanted are only counted, so that the others stay the same.
    /// `None` is for logical messages and the transaction topic.
    fn wants(&self, table: Option<&TableName>) -> bool;

    fn send(&mut self, record: &Record<'_>) -> Result<()>;
}

impl Record<'_> {
    /// Appends one line of JSON, as `replay` prints it and the dead-letter file holds it.
    pub fn write_line(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"{\"topic\":");
        write_string(out, self.topic.as_bytes());
        for part in [
            b",\"key\":",
            self.key.unwrap_or(b"null"),
            b",\"value\":",
            self.value.unwrap_or(b"null"),
            b"}\n",
        ] {
            out.extend_from_slice(part);
        }
    }
}

//! The record: an event with its topic and its bytes, as a sink takes it.

use crate::row::Relation;
use crate::row::json::write_string;

/// What a record is about.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Table(&'a Relation),
    /// It is the truncate that ends a dropped table's topic.
    DroppedTable,
    /// A transaction, an abort or a logical message.
    NoTable,
}

/// One record. It borrows the encoder's buffers, so a sink copies what it keeps.
pub struct Record<'a> {
    pub topic: &'a str,
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
    pub headers: &'a [(&'a str, &'a [u8])],
    pub subject: Subject<'a>,
    /// Its order among the records that one journal event has for its topic.
    pub step: u64,
}

impl Record<'_> {
    /// Whether it is a truncate that deletes can stand in for: that of a table with a key, whose
    /// other records all have one, or of a table that is gone.
    pub fn is_optional_truncate(&self) -> bool {
        match self.subject {
            Subject::Table(relation) => self.key.is_none() && !relation.record_key.is_empty(),
            Subject::DroppedTable => true,
            Subject::NoTable => false,
        }
    }

    /// The tombstone that follows this record of a delete.
    pub fn tombstone(&self) -> Self {
        Self {
            value: None,
            step: self.step + 1,
            ..*self
        }
    }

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

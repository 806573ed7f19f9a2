//! What is known of a change that was refused.

use std::fmt;

use crate::row::TableOid;
use crate::types::{Lsn, Stage, Timestamp, Xid};

/// The stages that one change can halt.
pub const STAGES: [Stage; 3] = [Stage::Capture, Stage::Feed, Stage::Apply];

/// A change that halts a stage, or that was skipped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Letter {
    pub id: i64,
    pub stage: Stage,
    pub table: TableOid,
    /// Goes up whenever a stage leaves the row out. A resend during which it stands still has
    /// delivered the row.
    pub omissions: u64,
    pub description: Description,
}

/// A change in a few kilobytes at most. Its values are masked, as the journal's are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    /// Empty for a logical message.
    pub table: String,
    pub operation: Operation,
    /// `None` for a row that a backfill could not journal.
    pub lsn: Option<Lsn>,
    pub xid: Option<Xid>,
    pub time: Timestamp,
    pub cause: String,
    /// JSON, for people; it may be cut short. `None` without a key.
    pub key: Option<String>,
    /// The key in Postgres's text. Empty unless it is whole, and so can name the row in SQL.
    pub key_values: Vec<KeyValue>,
    /// The start of the first values.
    pub excerpts: Vec<Excerpt>,
    /// The columns whose values fail whatever the rest of the row is.
    pub faulty: Vec<String>,
}

/// One column of a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyValue {
    pub number: i16,
    pub text: String,
}

/// One column's value, or its start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Excerpt {
    pub column: String,
    /// `None` for NULL. A byte that is not UTF-8 is written as `\xNN`.
    pub text: Option<String>,
    /// Of the whole value.
    pub bytes: u64,
}

/// What a refused change did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// The first copy, a backfill or a repair read the row.
    Read,
    Insert,
    Update,
    Delete,
    Truncate,
    Message,
    /// A version on its way to a server, which no longer knows what made it.
    Write,
    /// Any number of one table's changes, for which there was no room.
    Many,
}

impl Operation {
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::Truncate => "truncate",
            Self::Message => "message",
            Self::Write => "write",
            Self::Many => "many",
        }
    }
}

/// As in `the insert into public.t with key {"id":1} at 0/16B3748`.
impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.operation {
            Operation::Read | Operation::Write => "the row of ",
            Operation::Insert => "the insert into ",
            Operation::Update => "the update of ",
            Operation::Delete => "the delete from ",
            Operation::Truncate => "the truncate of ",
            Operation::Message => "the logical message",
            Operation::Many => "more changes to ",
        })?;
        f.write_str(&self.table)?;
        if let Some(key) = &self.key {
            write!(f, " with key {key}")?;
        }
        self.lsn.iter().try_for_each(|lsn| write!(f, " at {lsn}"))
    }
}

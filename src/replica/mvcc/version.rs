//! A version of a row, and the stamps that say when it began and ended.

use super::key::Key;
use crate::types::{Lsn, Xid};

/// The replica's own number for a table. It stays through a rename, and is never used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub i64);

/// A version's number. It grows with each version, and is never used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VersionId(pub i64);

/// Who created or ended a version, and where that took effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The subtransaction, where the stream names one.
    pub xid: Xid,
    /// The top-level xid, if this was written before its outcome was known.
    /// Only then does the hidden list have a say.
    pub staged_by: Option<Xid>,
    /// The commit LSN; for staged work, where the stream was when it arrived.
    pub at: Lsn,
}

impl Stamp {
    /// The top-level xid.
    pub fn top(&self) -> Xid {
        self.staged_by.unwrap_or(self.xid)
    }
}

/// One state of one row. The row itself is fetched by `id`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    pub id: VersionId,
    pub table: TableId,
    pub key: Key,
    pub xmin: Stamp,
    pub xmax: Option<Stamp>,
}

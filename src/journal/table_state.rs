//! What the journal remembers of each table between runs.

use crate::row::{Fingerprint, TableOid};
use crate::types::{Lsn, Xid};

/// One followed table. It is journaled in the same batch as the rows that it accounts for, so a
/// crash cannot leave a job ahead of its rows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableState {
    pub oid: TableOid,
    /// As the catalog was when it was last looked at.
    pub fingerprint: Fingerprint,
    pub membership: Membership,
    pub job: Option<Job>,
}

/// Whether a table is in the publication, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Membership {
    Published,
    /// The user took it out of the publication.
    Left,
    /// It is out of pgwake's own publication until it has a replica identity again.
    Withdrawn,
    Dropped,
}

/// What has to be done before the table's replica can be trusted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Job {
    pub reason: String,
    pub work: Work,
    /// Transactions that were open when the table joined must end first, because the stream leaves
    /// out what they wrote before that.
    pub awaits_writers: bool,
    /// `--on-schema-change` decides whether it is done.
    pub is_schema_change: bool,
}

/// How a job brings a table back in sync.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// Send the rows in which store and source differ.
    Repair,
    /// Send every row. `None` until it has begun.
    Backfill(Option<Pages>),
}

/// How far a copy has come through a table's pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pages {
    pub done: u64,
    pub all: u64,
    /// A row that this xid or a later one wrote may have moved to a page that was already done.
    pub xmin: Xid,
    /// At the end, a version from before this is of a row that the source does not have.
    pub began: Lsn,
}

impl Job {
    pub fn new(work: Work, reason: &str) -> Self {
        Self {
            reason: reason.into(),
            work,
            awaits_writers: false,
            is_schema_change: false,
        }
    }
}

impl TableState {
    /// Why its replica may differ from the source.
    pub fn stale(&self) -> Option<&str> {
        match self.membership {
            Membership::Published | Membership::Dropped => {
                self.job.as_ref().map(|job| &*job.reason)
            }
            Membership::Left => Some("it is no longer in the publication"),
            Membership::Withdrawn => {
                Some("it is not published until it has a replica identity again")
            }
        }
    }
}

//! What the journal remembers of each table between runs.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::change::Audience;
use super::destination::Fills;
use super::masked::Exposure;
use crate::row::{Fingerprint, Relation, TableOid};
use crate::types::{Lsn, Position, Xid};

/// One followed table. It is journaled in the same batch as the rows that it accounts for, so a
/// crash cannot leave a job ahead of its rows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableState {
    pub oid: TableOid,
    /// As the catalog was when it was last looked at.
    pub fingerprint: Fingerprint,
    pub membership: Membership,
    pub job: Option<Job>,
    /// The shape that goes with the fingerprint, masked. `None` until a poll has described it.
    pub shape: Option<Arc<Relation>>,
    /// The sightings up to here have been judged.
    pub judged_to: Position,
    pub topic: TopicState,
    pub fills: Fills,
    pub exposure: Option<Exposure>,
}

/// What the table's consumers are owed. None of it makes the table stale.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TopicState {
    /// Keys to delete. They go before a resend.
    pub gone: Vec<GoneKeys>,
    pub resend: Option<Resend>,
    /// Why consumers were not sent what they are owed. Only `pgwake backfill` ends that.
    pub behind: Option<String>,
    pub clearance: Clearance,
    /// The names of dropped columns that consumers' copies still have. A new column with one of
    /// them would seem to have the old values.
    pub dropped_columns: BTreeSet<String>,
    /// No row has been journaled since the table was first seen, so it needs no truncate.
    pub is_empty: bool,
}

/// Whether a table's `gone` and `resend` may be sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Clearance {
    /// If they are within `--resend-limit`.
    #[default]
    Limited,
    /// They were over it, and wait for `pgwake backfill`.
    Withheld,
    /// `pgwake backfill` has asked for them. It reads the source once the deletes are sent.
    Requested,
}

/// Rows whose records may have lost their key. Each version that was visible at some point in
/// `from..to` is owed a delete, unless the topic's present table has a row with that key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GoneKeys {
    /// The shape that gave those records their topic and their key.
    pub shape: Arc<Relation>,
    pub from: Position,
    /// `None` for up to now.
    pub to: Option<Position>,
}

/// Every row is to be sent again, since consumers' copies would hold a wrong value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resend {
    pub reason: String,
    /// The store's key of the last row that has been sent, as JSON.
    pub after: Option<String>,
}

impl TopicState {
    /// Adds keys to delete. Those of one shape are merged, so the list grows only with the DDL.
    pub fn add_gone(&mut self, mut new: GoneKeys) {
        for old in self.gone.extract_if(.., |old| old.shape == new.shape) {
            new.from = new.from.min(old.from);
            new.to = new.to.zip(old.to).map(|(new, old)| new.max(old));
        }
        self.gone.push(new);
    }
}

/// Whether a table is in the publication, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Membership {
    Published,
    /// The user took it out of the publication.
    Left,
    /// It is out of pgwake's own publication until it has a replica identity again.
    Withdrawn,
    /// The settings leave it out. The store hides its rows, and keeps them for its return.
    Excluded,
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
    /// `--on-schema-change` decides whether it is done, and `--resend-limit` what consumers get.
    pub is_schema_change: bool,
    /// For a repair that need not read the whole of a partitioned table: the leaves to compare. It
    /// also takes the store's rows that no other leaf can hold, so the set may be empty.
    pub leaves: Option<BTreeSet<TableOid>>,
    /// It only carries out what the table's `fills` say is owed, and gives way to any other need.
    pub is_fill: bool,
    /// Whom its rows are for. Only a fill's are not for all.
    pub audience: Audience,
    /// That of an `Excerpt`. Its job deletes no row.
    pub condition: Option<String>,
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
            leaves: None,
            is_fill: false,
            audience: Audience::All,
            condition: None,
        }
    }

    /// Whether the feed gets all that it finds, in the whole table.
    pub fn reaches_feed_whole(&self) -> bool {
        self.audience != Audience::Store && self.condition.is_none()
    }

    /// Whether the store may be wrong until it is done, and is right afterwards.
    pub fn makes_stale(&self) -> bool {
        self.audience != Audience::Feed && self.condition.is_none()
    }
}

impl TableState {
    /// A published table with no job, which has not been described yet.
    pub fn new(oid: TableOid, fingerprint: Fingerprint) -> Self {
        Self {
            oid,
            fingerprint,
            membership: Membership::Published,
            job: None,
            shape: None,
            judged_to: Position::default(),
            topic: TopicState::default(),
            fills: Fills::default(),
            exposure: None,
        }
    }

    /// Whether nothing is left to do for it. A dropped table stays until its deletes are sent.
    pub fn is_forgotten(&self) -> bool {
        self.membership == Membership::Dropped && self.topic.gone.is_empty()
    }

    /// Whether no destination is to get its rows. If it comes back, it sends them all.
    pub fn is_given_up(&self) -> bool {
        matches!(self.membership, Membership::Excluded | Membership::Dropped)
    }

    /// Whether it has yet to send every row again under a new mask.
    pub fn is_exposed(&self) -> bool {
        (self.exposure).is_some_and(|exposure| exposure.ended_at.is_none())
    }

    /// Takes note that no row from before its masks is current any more, as of `position`.
    pub fn end_exposure(&mut self, position: Position) {
        if let Some(exposure) = &mut self.exposure {
            exposure.ended_at.get_or_insert(position);
        }
    }

    /// Why its replica may differ from the source.
    pub fn stale(&self) -> Option<&str> {
        match self.membership {
            Membership::Published | Membership::Dropped => {
                let job = self.job.as_ref().filter(|job| job.makes_stale());
                let owed = self.fills.store.owed.as_ref();
                (job.map(|job| &*job.reason)).or(owed.map(|owed| &*owed.reason))
            }
            Membership::Excluded => None,
            Membership::Left => Some("it is no longer in the publication"),
            Membership::Withdrawn => {
                Some("it is not published until it has a replica identity again")
            }
        }
    }
}

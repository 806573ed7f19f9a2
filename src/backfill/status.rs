//! The stale tables and what consumers are owed, as `status` and the metrics show them.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::journal::{Clearance, Membership, TableState, Work};
use crate::types::TableName;

/// A stale table, and how far its job is. This is public JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Backfill {
    pub table: String,
    pub reason: String,
    pub pages_done: u64,
    /// Zero until it has begun, and for a repair.
    pub pages: u64,
    /// Why its job is not advancing.
    pub obstacle: Option<String>,
}

/// How many pages are done, and of how many, if the table's job is of this kind.
fn pages_of(table: &TableState, makes_stale: bool) -> (u64, u64) {
    let job = (table.job.as_ref()).filter(|job| job.makes_stale() == makes_stale);
    match job.map(|job| job.work) {
        Some(Work::Backfill(Some(pages))) => (pages.done, pages.all),
        _ => (0, 0),
    }
}

impl Backfill {
    /// `None` for a table that is not stale.
    pub(super) fn of(table: &TableState, obstacle: Option<String>) -> Option<Self> {
        let (pages_done, pages) = pages_of(table, true);
        Some(Self {
            reason: table.stale()?.into(),
            table: table.fingerprint.name.to_string(),
            pages_done,
            pages,
            obstacle,
        })
    }
}

/// A table whose deletes or rows are on their way to consumers. This is public JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Resending {
    pub table: String,
    pub reason: String,
    /// The rows and deletes that this run has sent of it.
    pub sent: u64,
    /// For rows that are read from the source: how many of the table's pages are done. Else zero.
    #[serde(default)]
    pub pages_done: u64,
    #[serde(default)]
    pub pages: u64,
    /// Why it is not advancing.
    pub obstacle: Option<String>,
}

impl Resending {
    /// `None` if nothing is to be sent.
    pub(super) fn of(table: &TableState, sent: u64, obstacle: Option<String>) -> Option<Self> {
        let topic = &table.topic;
        let side_job = table.job.as_ref().filter(|job| !job.makes_stale());
        let (pages_done, pages) = pages_of(table, false);
        let reason = match &topic.resend {
            _ if let Some(job) = side_job => &job.reason,
            _ if topic.clearance == Clearance::Withheld => return None,
            Some(resend) if table.membership == Membership::Published => &resend.reason,
            _ if topic.gone.is_empty() => return None,
            _ => "keys that are gone get a delete each",
        };
        Some(Self {
            table: table.fingerprint.name.to_string(),
            reason: reason.into(),
            sent,
            pages_done,
            pages,
            obstacle,
        })
    }
}

/// A table whose consumers lack records until `pgwake backfill`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Behind {
    pub table: TableName,
    /// The names whose topics lack them: its own, and former ones that are owed deletes.
    pub names: BTreeSet<TableName>,
    pub reason: String,
}

impl Behind {
    fn of(table: &TableState) -> Option<Self> {
        let name = &table.fingerprint.name;
        let former = table.topic.gone.iter().map(|gone| &gone.shape.name);
        Some(Self {
            reason: table.topic.behind.clone()?,
            table: name.clone(),
            names: former.chain([name]).cloned().collect(),
        })
    }
}

/// The scheduler's lists, which it replaces after each step. Their locks are leaves.
#[derive(Clone, Default)]
pub struct BackfillStatus {
    pub backfills: Arc<Mutex<Vec<Backfill>>>,
    pub resends: Arc<Mutex<Vec<Resending>>>,
    pub behind: Arc<Mutex<Vec<Behind>>>,
}

impl BackfillStatus {
    /// Lists the tables that are behind. The journal alone says that, so it shows while no
    /// scheduler runs too.
    pub fn set_behind<'a>(&self, tables: impl Iterator<Item = &'a TableState>) {
        *self.behind.lock() = tables.filter_map(Behind::of).collect();
    }
}

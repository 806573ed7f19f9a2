//! The stale tables, as `status` and the metrics show them.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::journal::{TableState, Work};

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

impl Backfill {
    /// `None` for a table that is not stale.
    pub(super) fn of(table: &TableState, obstacle: Option<String>) -> Option<Self> {
        let (pages_done, pages) = match table.job.as_ref().map(|job| job.work) {
            Some(Work::Backfill(Some(pages))) => (pages.done, pages.all),
            _ => (0, 0),
        };
        Some(Self {
            reason: table.stale()?.into(),
            table: table.fingerprint.name.to_string(),
            pages_done,
            pages,
            obstacle,
        })
    }
}

/// The scheduler's list of stale tables, which it replaces after each step. Its lock is a leaf.
#[derive(Clone, Default)]
pub struct BackfillStatus {
    pub backfills: Arc<Mutex<Vec<Backfill>>>,
}

//! What vacuum is doing at this moment, for `status` and for a progress bar.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// One worker's phase and progress.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activity {
    /// `None` for the store as a whole.
    pub table: Option<String>,
    pub phase: String,
    /// Candidates of the present list, or for a rewrite, bytes.
    pub done: u64,
    pub total: u64,
}

/// The activities of the running vacuum, by table.
#[derive(Default)]
pub struct Activities(Mutex<BTreeMap<Option<String>, Activity>>);

/// A worker's place in the list, which it keeps until this is dropped.
pub(super) struct Entry<'a> {
    all: &'a Activities,
    table: Option<String>,
}

impl Activities {
    pub fn list(&self) -> Vec<Activity> {
        self.0.lock().values().cloned().collect()
    }

    pub(super) fn enter(&self, table: Option<String>) -> Entry<'_> {
        Entry { all: self, table }
    }
}

impl Entry<'_> {
    pub fn show(&self, phase: &str, done: u64, total: u64) {
        self.all.0.lock().insert(
            self.table.clone(),
            Activity {
                table: self.table.clone(),
                phase: phase.into(),
                done,
                total,
            },
        );
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.table);
    }
}

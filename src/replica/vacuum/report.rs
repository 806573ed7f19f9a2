//! What a vacuum did, or would do.

use serde::{Deserialize, Serialize};

use super::verdict::Verdict;
use crate::types::{Mark, Xid};

/// The versions that each of rules 1 to 3 acted on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub aborted_inserts: u64,
    pub dead_versions: u64,
    pub xmax_cleared: u64,
}

impl Counts {
    pub(super) fn count(&mut self, verdict: Verdict) {
        match verdict {
            Verdict::AbortedInsert => self.aborted_inserts += 1,
            Verdict::Dead => self.dead_versions += 1,
            Verdict::ClearXmax => self.xmax_cleared += 1,
            Verdict::Keep => {}
        }
    }
}

/// What was done to one table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableReport {
    pub table: String,
    #[serde(flatten)]
    pub counts: Counts,
    /// How often the list of candidates was filled.
    pub rounds: u64,
}

/// What was done to the store as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    #[serde(flatten)]
    pub counts: Counts,
    /// The aborted xids that rule 4 took off the hidden list.
    pub xids_forgotten: u64,
    pub horizon: Mark,
    /// No table needs the outcome of an xid below this.
    pub frozen_xid: Xid,
    pub bytes_returned: u64,
}

/// The result of a pass, as it goes over the control socket.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub tables: Vec<TableReport>,
    pub totals: Totals,
}

impl Report {
    pub(super) fn add(&mut self, table: TableReport) {
        let total = &mut self.totals.counts;
        total.aborted_inserts += table.counts.aborted_inserts;
        total.dead_versions += table.counts.dead_versions;
        total.xmax_cleared += table.counts.xmax_cleared;
        self.tables.push(table);
    }
}

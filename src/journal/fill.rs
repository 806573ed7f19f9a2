//! Fills: a table's rows for one destination, which cannot get them from the journal.
//!
//! A destination that is new, or that the journal was trimmed past, joins at the journal's end. It
//! stores a `FillNeed` with that checkpoint, and posts it whenever it starts. The scheduler orders
//! each table's fill once, and journals that. The destination reads there how far the fills are:
//!
//! ```text
//! destination              journal
//! joins at 100, posts      …
//!                          t: ordered at 120, owed      ◄─ posting again changes nothing now
//!                          rows of t, for it alone
//! takes t off its need     t: ordered at 120, not owed
//! ```

use std::collections::{BTreeMap, BTreeSet};

use tokio::sync::watch;

use super::destination::{Destination, Extent};
use super::table_state::TableState;
use crate::row::TableOid;
use crate::types::Position;

/// The tables that one destination lacks rows of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FillNeed {
    /// The journal's end when the need arose. The destination reads all that follows it, so a fill
    /// that is ordered from here on reaches it whole.
    pub since: Position,
    pub tables: BTreeSet<TableOid>,
    pub extent: Extent,
    /// For `status` and the log, as in "the store is new".
    pub reason: String,
}

impl FillNeed {
    /// Takes note of a table's state in the journal. Says whether that took it off the need.
    pub fn note(&mut self, destination: Destination, table: &TableState) -> bool {
        let fill = table.fills.of(destination);
        let is_over = table.is_given_up() || (fill.ordered_at >= self.since && fill.owed.is_none());
        is_over && self.tables.remove(&table.oid)
    }
}

/// One table's part of a need.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Posted {
    pub since: Position,
    pub extent: Extent,
    pub reason: String,
}

/// The needs that the scheduler has yet to look at. It has one entry for a table at most.
pub type PostedNeeds = BTreeMap<(Destination, TableOid), Posted>;

/// Where destinations post their needs.
#[derive(Default)]
pub struct FillBoard(watch::Sender<PostedNeeds>);

impl FillBoard {
    /// A destination does this before it publishes any progress. `wait` would otherwise return
    /// before the fill, and a repair take the store's missing rows for ones that consumers lack.
    pub fn post(&self, destination: Destination, need: &FillNeed) {
        self.0.send_modify(|posted| {
            for oid in &need.tables {
                let earlier = posted.get(&(destination, *oid));
                let entry = Posted {
                    since: earlier.map_or(need.since, |earlier| earlier.since.max(need.since)),
                    extent: earlier.map_or(need.extent, |earlier| earlier.extent.max(need.extent)),
                    reason: need.reason.clone(),
                };
                posted.insert((destination, *oid), entry);
            }
        });
    }

    pub fn posted(&self) -> PostedNeeds {
        self.0.borrow().clone()
    }

    pub fn has_need(&self, destination: Destination, oid: TableOid) -> bool {
        self.0.borrow().contains_key(&(destination, oid))
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    /// Takes off what has been ordered. What was posted anew meanwhile stays.
    pub fn take_off(&self, ordered: &PostedNeeds) {
        (self.0).send_modify(|posted| posted.retain(|key, need| ordered.get(key) != Some(need)));
    }

    /// Resolves once there is a need, which may be at once.
    pub async fn when_posted(&self) {
        // The channel cannot close, since `self` has its sender.
        _ = self.0.subscribe().wait_for(|all| !all.is_empty()).await;
    }
}

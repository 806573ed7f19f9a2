//! The visibility rule: a version is visible if its xmin counts and its xmax does not.
//!
//! It is stated twice more, and the three must agree: in SQL by the view `pgwake_visible`, for
//! the applied position only, and as a query clause in `documents/opensearch/visibility.rs`.

use super::hidden::{Fate, Hidden, HiddenList};
use super::version::{Stamp, Version};
use crate::types::{Position, Xid, XidSnapshot};

/// Which commits a reader sees.
#[derive(Clone, Debug)]
pub enum View {
    /// Those before a position in the WAL.
    At(Position),
    /// Those that a snapshot on the source sees.
    Snapshot(XidSnapshot),
}

impl HiddenList {
    pub fn is_visible(&self, version: &Version, view: &View) -> bool {
        let counts = |stamp: &Stamp| match view {
            View::At(position) => self.fate(stamp).counts_at(*position),
            View::Snapshot(snapshot) => {
                matches!(self.fate(stamp), Fate::Committed(_)) && snapshot.sees(stamp.top())
            }
        };
        counts(&version.xmin) && !version.xmax.as_ref().is_some_and(counts)
    }

    /// The transactions that have work which does not count at `position`.
    pub fn excluding(&self, position: Position) -> Vec<Xid> {
        let counts =
            |hidden: &Hidden| hidden.fate.counts_at(position) && hidden.aborted_subxids.is_empty();
        self.0
            .iter()
            .filter(|(_, hidden)| !counts(hidden))
            .map(|(top, _)| *top)
            .collect()
    }
}

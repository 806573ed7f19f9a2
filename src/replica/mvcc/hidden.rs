//! The hidden list, and the visibility rule that rests on it. Pure.
//!
//! The view `pgwake_rows` states the same rule in SQL, for the applied position only.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::version::{Stamp, Version};
use crate::types::{Lsn, Position, Xid, XidSnapshot};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    InProgress,
    Prepared,
    Aborted,
    Committed(Lsn),
}

impl Fate {
    pub fn name(self) -> &'static str {
        match self {
            Self::InProgress => "in_progress",
            Self::Prepared => "prepared",
            Self::Aborted => "aborted",
            Self::Committed(_) => "committed",
        }
    }

    pub fn counts_at(self, position: Position) -> bool {
        matches!(self, Self::Committed(lsn) if position.covers(lsn))
    }

    pub fn is_open(self) -> bool {
        matches!(self, Self::InProgress | Self::Prepared)
    }
}

/// A staged transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hidden {
    pub fate: Fate,
    /// Its staged work cannot be trusted. If it commits, it is applied afresh from the journal.
    pub redo: bool,
    pub aborted_subxids: BTreeSet<Xid>,
}

impl Hidden {
    pub fn new() -> Self {
        Self {
            fate: Fate::InProgress,
            redo: false,
            aborted_subxids: BTreeSet::new(),
        }
    }

    pub fn aborted_count(&self) -> usize {
        self.aborted_subxids.len() + usize::from(self.fate == Fate::Aborted)
    }
}

/// Which commits a reader sees.
#[derive(Clone, Debug)]
pub enum View {
    At(Position),
    Snapshot(XidSnapshot),
}

/// By top-level xid.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HiddenList(pub BTreeMap<Xid, Hidden>);

impl HiddenList {
    pub fn get(&self, top: Xid) -> Option<&Hidden> {
        self.0.get(&top)
    }

    /// Staged work that is no longer listed committed before the horizon.
    pub fn fate(&self, stamp: &Stamp) -> Fate {
        match stamp.staged_by.and_then(|top| self.get(top)) {
            None => Fate::Committed(stamp.at),
            Some(hidden) if hidden.aborted_subxids.contains(&stamp.xid) => Fate::Aborted,
            Some(hidden) => hidden.fate,
        }
    }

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

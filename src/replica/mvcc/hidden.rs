//! The hidden list: the staged transactions and their outcomes.

use std::collections::{BTreeMap, BTreeSet};

use super::version::Stamp;
use crate::types::{Lsn, Position, Xid};

/// A transaction's outcome, as far as apply has read the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    InProgress,
    Prepared,
    Aborted,
    Committed(Lsn),
}

impl Fate {
    /// As `inspect` and the API show it.
    pub fn name(self) -> &'static str {
        match self {
            Self::InProgress => "in_progress",
            Self::Prepared => "prepared",
            Self::Aborted => "aborted",
            Self::Committed(_) => "committed",
        }
    }

    /// Whether a reader at `position` sees the work.
    pub fn counts_at(self, position: Position) -> bool {
        matches!(self, Self::Committed(lsn) if position.covers(lsn))
    }

    pub fn is_open(self) -> bool {
        matches!(self, Self::InProgress | Self::Prepared)
    }
}

/// A staged transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hidden {
    pub fate: Fate,
    /// Its staged work cannot be trusted. If it commits, it is applied afresh from the journal.
    pub redo: bool,
    /// Its rolled-back savepoints, whose work stays hidden even if it commits.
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

    /// How many aborted xids it has, its own included.
    pub fn aborted_count(&self) -> usize {
        match self.fate {
            Fate::Aborted => self.aborted_subxids.len() + 1,
            _ => self.aborted_subxids.len(),
        }
    }
}

/// The staged transactions, by top-level xid. One that is not listed has committed, so an xid must
/// be listed before its work is written, and stay until its aborted work is gone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HiddenList(pub BTreeMap<Xid, Hidden>);

impl HiddenList {
    pub fn get(&self, top: Xid) -> Option<&Hidden> {
        self.0.get(&top)
    }

    /// The outcome of a stamp. Staged work that is no longer listed committed before the horizon.
    pub fn fate(&self, stamp: &Stamp) -> Fate {
        match stamp.staged_by.and_then(|top| self.get(top)) {
            None => Fate::Committed(stamp.at),
            Some(hidden) if hidden.aborted_subxids.contains(&stamp.xid) => Fate::Aborted,
            Some(hidden) => hidden.fate,
        }
    }
}

//! A change of source or journal that a start has decided on. It is saved in the manifest before
//! any of it is done, so that whichever start comes next finishes it.

use std::collections::BTreeSet;

use crate::journal::Masked;
use crate::types::{Position, TableName};

/// What is left to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// The journal goes on after a gap, which capture has yet to write.
    Resync {
        /// The source went through pg_upgrade.
        is_upgraded: bool,
        /// A slot that is to go once the present one works.
        former_slot: Option<String>,
    },
    NewJournal(Box<NewJournal>),
}

/// A journal that is to begin, with all that only the time before it can tell.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NewJournal {
    pub cause: Cause,
    /// The number under which the old journal is set aside, if there is one.
    pub past: Option<u32>,
    /// The source's xids go on, so the audit does.
    pub keeps_clog: bool,
    pub former_slot: Option<String>,
    pub witness: Option<Witness>,
    /// The tables that were followed, for a publication that has to be made again.
    pub tables: BTreeSet<TableName>,
    /// Those that the user had taken out of it.
    pub left: BTreeSet<TableName>,
    /// Those that pgwake had, each with its restriction. The comment has them by their old OIDs.
    pub withdrawn: Vec<(TableName, String)>,
    /// What the masks had come to cover.
    pub masked: Masked,
    /// The operator has said that nothing was written in between, and no store could tell.
    pub takes_word: bool,
}

/// Why a journal begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cause {
    /// The last one is lost, perhaps with its directory. The slot may go on.
    #[default]
    JournalLost,
    /// The source's LSNs, xids or OIDs do not go on from the last one's.
    HistoryEnded,
}

/// A store that holds what the feed's consumers do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Witness {
    pub position: Position,
    /// The tables of which that is not known.
    pub unsettled: BTreeSet<TableName>,
}

impl Recovery {
    /// For when that slot is gone, and its name may become another pipeline's.
    pub fn forget_former_slot(&mut self) {
        match self {
            Self::Resync { former_slot, .. } => *former_slot = None,
            Self::NewJournal(new) => new.former_slot = None,
        }
    }

    pub fn former_slot(&self) -> Option<&str> {
        match self {
            Self::Resync { former_slot, .. } => former_slot.as_deref(),
            Self::NewJournal(new) => new.former_slot.as_deref(),
        }
    }
}

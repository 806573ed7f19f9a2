//! The part of the clog that belongs to no page.

use std::collections::BTreeMap;

use super::abort::Chain;
use super::page::PageNumber;
use crate::journal::Checkpoint;
use crate::types::{Mark, Position, Timestamp, Xid, XidRange};

/// The checkpoint, the open transactions, and which xids the clog can vouch for. It is written
/// whole with every batch.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Head {
    pub checkpoint: Checkpoint,
    /// The xids that the source has been asked about. Outside it, silence means unknown.
    pub asked: Option<XidRange>,
    /// Those of them that the source no longer knew.
    pub forgotten: Vec<XidRange>,
    /// The clog was rebuilt from a journal that had been trimmed.
    pub began_late: bool,
    /// Streamed or prepared, and not yet known to have ended.
    pub open: BTreeMap<Xid, Open>,
    pub mark: Option<Mark>,
    /// An abort that is not recorded yet happened after this.
    pub complete_to: Option<(Position, Timestamp)>,
    /// The pages of states before this one are gone.
    pub cut: PageNumber,
    /// Below this xid, aborts may have been removed for their age.
    pub expired: Xid,
}

/// A transaction whose rows the clog may yet have to count.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Open {
    /// `None` if it has no rows, or their start has been trimmed from the journal.
    pub chain: Option<Chain>,
    /// It has rolled-back savepoints whose rows are not counted yet.
    pub uncounted: bool,
}

//! Where a reader starts that cannot go on from a checkpoint.

use super::destination::Extent;
use super::fill::FillNeed;
use super::place::{Address, Cursor};
use super::progress::Checkpoint;
use super::recovery::read_before;
use super::segments::{Hold, Journal};
use super::state::JournalState;
use crate::types::Result;

/// The journal's durable end, with all that led up to it.
pub struct JoinPoint {
    pub checkpoint: Checkpoint,
    /// Its `unfinished` transactions have chunks before the checkpoint, which the journal keeps.
    /// A reader must take each of them whole at its commit.
    pub state: JournalState,
}

impl JoinPoint {
    /// The need of a destination that joins here.
    pub fn need(&self, extent: Extent, reason: &str) -> FillNeed {
        let tables = self.state.tables.values();
        let tables = tables.filter(|table| !table.is_given_up());
        // The stream may have rows of a table that no poll has seen yet.
        let sighted = self.state.sightings.keys().copied();
        let unpolled = sighted.filter(|oid| !self.state.tables.contains_key(oid));
        FillNeed {
            since: self.checkpoint.position,
            tables: tables.map(|table| table.oid).chain(unpolled).collect(),
            extent,
            reason: reason.into(),
        }
    }
}

impl Journal {
    /// The caller's `Progress` must hold the journal back until it has taken the checkpoint.
    pub fn join_point(&self) -> Result<JoinPoint> {
        let tail = self.tail();
        let mut state = JournalState::default();
        if tail.end > Address::default() {
            let segment = self.open_segment(self.segment_of(tail.last)?)?;
            (state, _) = read_before(&segment, tail.end)?;
        }
        let checkpoint = Checkpoint {
            cursor: Cursor::start_of(tail.end),
            changes_done: 0,
            position: tail.position,
        };
        Ok(JoinPoint { checkpoint, state })
    }

    /// Keeps every commit from now on readable, for as long as the result lives.
    pub fn hold(&self) -> Result<Hold> {
        let _all = self.hold_from(Address::default());
        Ok(self.hold_from(self.needed_from(self.tail().last)?))
    }

    /// Whether a reader at `checkpoint` would find all that it needs.
    pub fn can_resume(&self, checkpoint: Checkpoint) -> Result<bool> {
        let (batch, tail) = (checkpoint.cursor.batch, self.tail());
        if batch < self.start() {
            return Ok(false);
        }
        if tail.end == Address::default() || batch > tail.end {
            return Ok(true);
        }
        Ok(self.needed_from(batch.min(tail.last))? >= self.start())
    }

    /// The oldest address that a reader at this batch may need, to read a transaction from its
    /// start.
    pub(super) fn needed_from(&self, batch: Address) -> Result<Address> {
        let segment = self.open_segment(self.segment_of(batch)?)?;
        let header = segment.expect_frame(batch, &mut Vec::new())?;
        Ok(header.preface.open_since)
    }
}

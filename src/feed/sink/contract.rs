//! What a sink implements, and what the feed promises it.

use super::delivery::Guarantee;
use crate::feed::gate::{Passage, Passing};
use crate::feed::record::Record;
use crate::journal::{Checkpoint, Cursor, Event};
use crate::types::{Position, Result};

/// Makes the sinks of one run of the feed: one at first, and another after each retryable error.
pub trait Connector {
    fn connect(&self) -> Result<Box<dyn Sink + '_>>;
}

/// One connection to where the live feed's records go.
///
/// The feed calls `resume` once, then `send` and `commit` in the journal's order. It drops the sink
/// at its first error, so a sink never retries or rolls back: the next one's `resume` finds out
/// what was committed. The provided methods are for a sink that keeps state of its own.
pub trait Sink {
    /// With `ExactlyOnce`, `commit` must store the checkpoint in one step with the records.
    fn guarantee(&self) -> Guarantee;

    /// Returns the checkpoint to go on from, given the one that the feed last `saved` in its
    /// directory. After a crash `saved` may be behind the sink's own. It may also be ahead, since
    /// events that give no record advance it without a commit.
    fn resume(&mut self, saved: Checkpoint) -> Result<Checkpoint>;

    /// Whether it takes the records of this change.
    fn admit(&mut self, _change: Passing<'_>) -> Passage {
        Passage::Open
    }

    /// Takes a record of the journal event just after `event`. Returns the bytes that it counts
    /// for, by which a large transaction is split. An error that `is_refusal` must be about this
    /// very record, and leave the sink usable: the feed may go on without it.
    fn send(&mut self, record: &Record<'_>, event: Checkpoint) -> Result<usize>;

    /// Makes all that was sent durable, which is everything before `checkpoint`. An idle feed also
    /// calls it, with nothing sent.
    fn commit(&mut self, checkpoint: Checkpoint, save: Save) -> Result<()>;

    /// Shows the sink each journal event, after its records. Returns how soon to commit.
    fn observe(&mut self, _event: &Event, _before: Checkpoint) -> Urgency {
        Urgency::Routine
    }

    /// Whether it needs a commit with `Save::Now` even if the checkpoint has not moved.
    fn has_unsaved_state(&self) -> bool {
        false
    }

    /// For work that must not delay the saving of the checkpoint, which precedes it.
    fn after_commit(&mut self, _urgency: Urgency) -> Result<()> {
        Ok(())
    }

    /// Whether it has work of its own, between two transactions, with the feed at this position.
    fn errands(&mut self, _at: Position) -> Errands {
        Errands::None
    }

    /// Does a short step of that work. The feed commits and saves before it, and after it.
    fn run_errand(&mut self, _at: Position) -> Result<()> {
        Ok(())
    }

    /// The feed stops with all before `checkpoint` committed and saved.
    fn close(&mut self, _checkpoint: Checkpoint) {}
}

/// How far a sink is with work of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errands {
    None,
    /// There will be a step to do.
    UnderWay,
    Due,
}

/// Whether the feed saves its checkpoint after this commit. The journal may then be trimmed up to
/// it, so a sink must save its own state first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Save {
    Now,
    Later,
}

/// Whether a commit, and the saving that follows it, can wait for their intervals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Routine,
    Immediate,
}

/// Where a replay's records go. It has no checkpoint, so a second replay sends everything again.
pub trait Destination {
    fn send(&mut self, record: &Record<'_>) -> Result<()>;

    /// There is nothing more for now.
    fn flush(&mut self) -> Result<()>;
}

/// The checkpoint just before `event`, which is at `at`. `reached` is the stream's position until
/// then.
pub fn checkpoint_before(at: Cursor, event: &Event, reached: Position) -> Checkpoint {
    let position = match event {
        Event::Commit(commit) => Position(commit.lsn.0),
        _ => reached,
    };
    Checkpoint {
        cursor: at,
        changes_done: 0,
        position,
    }
}

//! How far each reader has come.

use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::event::Event;
use super::place::{Address, Cursor};
use crate::types::Position;

/// Where a reader resumes. It is stored with the reader's output, in one step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Checkpoint {
    /// Every event before this cursor is done.
    pub cursor: Cursor,
    /// And so are this many changes of the event at it.
    pub changes_done: u64,
    pub position: Position,
}

impl Checkpoint {
    /// Moves past `event`, to the `next` record.
    pub fn pass(&mut self, event: &Event, next: Cursor) {
        *self = Self {
            cursor: next,
            changes_done: 0,
            position: self.position.max(event.position()),
        };
    }
}

/// A reader's checkpoints, published for `wait`, `status`, trimming and the other stages.
#[derive(Clone)]
pub struct Progress(watch::Sender<Checkpoints>);

/// How far a reader is at one moment.
#[derive(Clone, Copy)]
pub struct Checkpoints {
    /// What the reader's users can see.
    pub reached: Checkpoint,
    /// Where the reader would resume after a crash. Only this may decide trimming.
    pub durable: Checkpoint,
    /// The reader has come to the position that it was to stop at.
    pub is_finished: bool,
    /// When `reached` last changed.
    moved: Instant,
}

impl Checkpoints {
    /// Whether the reader has read up to `end`, or has finished before it.
    pub fn has_read(&self, end: Address) -> bool {
        self.is_finished || self.reached.cursor.batch >= end
    }
}

impl Progress {
    pub fn new(durable: Checkpoint) -> Self {
        let moved = Instant::now();
        Self(watch::Sender::new(Checkpoints {
            reached: durable,
            durable,
            is_finished: false,
            moved,
        }))
    }

    pub fn reached(&self) -> Checkpoint {
        self.0.borrow().reached
    }

    pub fn durable(&self) -> Checkpoint {
        self.0.borrow().durable
    }

    /// Publishes both checkpoints, and wakes whoever waits for them.
    pub fn set(&self, reached: Checkpoint, durable: Checkpoint) {
        self.0.send_modify(|known| {
            let moved = if known.reached == reached {
                known.moved
            } else {
                Instant::now()
            };
            *known = Checkpoints {
                reached,
                durable,
                is_finished: false,
                moved,
            };
        });
    }

    /// For how long `reached` has not moved.
    pub fn still_for(&self) -> Duration {
        self.0.borrow().moved.elapsed()
    }

    pub fn finish(&self) {
        self.0.send_modify(|known| known.is_finished = true);
    }

    /// Resolves once `condition` holds, which may be at once.
    pub async fn when(&self, condition: impl FnMut(&Checkpoints) -> bool) -> Checkpoints {
        // The channel cannot close, since `self` is a sender.
        let met = self.0.subscribe().wait_for(condition).await.map(|met| *met);
        met.unwrap_or_else(|_| *self.0.borrow())
    }
}

//! How far each reader has come.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::record::{Cursor, Event};
use crate::base::Position;

/// Where a reader resumes. It is stored with the reader's output, in one step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
        *self = Self { cursor: next, changes_done: 0, position: self.position.max(event.position()) };
    }
}

/// A reader's checkpoints, published for `wait`, `status` and trimming.
#[derive(Clone)]
pub struct Progress(Arc<Mutex<Checkpoints>>);

struct Checkpoints {
    reached: Checkpoint,
    durable: Checkpoint,
}

impl Progress {
    pub fn new(durable: Checkpoint) -> Self {
        Self(Arc::new(Mutex::new(Checkpoints { reached: durable, durable })))
    }

    /// What the reader's users can see.
    pub fn reached(&self) -> Checkpoint {
        self.0.lock().reached
    }

    /// Where the reader would resume after a crash. Only this may decide trimming.
    pub fn durable(&self) -> Checkpoint {
        self.0.lock().durable
    }

    pub fn set(&self, reached: Checkpoint, durable: Checkpoint) {
        *self.0.lock() = Checkpoints { reached, durable };
    }
}

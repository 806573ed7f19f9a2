//! Places in the journal. Every reader stores one with its output.

use serde::{Deserialize, Serialize};

use crate::types::Position;

/// A stored [`crate::journal::Address`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address(pub u64);

/// A stored [`crate::journal::Cursor`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    pub batch: Address,
    pub offset: u32,
}

/// A stored [`crate::journal::Checkpoint`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Checkpoint {
    pub cursor: Cursor,
    pub changes_done: u64,
    pub position: Position,
}

//! Places in the journal.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A count of bytes since the journal began. Trimming does not change it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Address(pub u64);

impl Address {
    pub fn plus(self, bytes: usize) -> Self {
        Self(self.0 + bytes as u64)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a record starts: its batch, and its offset in the batch's payload.
///
/// The serde derives are for the control socket. What is stored is a `format::v1::Cursor`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Cursor {
    pub batch: Address,
    pub offset: u32,
}

impl Cursor {
    /// The first record of a batch.
    pub fn start_of(batch: Address) -> Self {
        Self { batch, offset: 0 }
    }
}

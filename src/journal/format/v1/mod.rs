//! Format 1 of the journal. It is released, so nothing here may change.

mod place;

pub use place::{Address, Checkpoint, Cursor};

//! Format 1 of the journal. It is released, so nothing here may change.
//!
//! Each type mirrors the working type of the same name, which says what its fields mean.

pub mod frame;
mod kafka;
mod place;
mod record;
mod state;

pub use kafka::Need;
pub use place::{Address, Checkpoint, Cursor};
pub use record::{Change, Chunk, ChunkKind, Commit, Event, Op, Record, Seen, Settled};
pub use state::{
    Job, JournalState, Membership, Pages, Server, TableState, Unfinished, UnfinishedCopy, Work,
};

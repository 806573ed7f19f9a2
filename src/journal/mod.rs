//! The journal: everything that capture has learned, in order, and the truth for every other stage.
//!
//! ```text
//! segment = batch…              a file, named by its first address; the unit of trimming
//! batch   = frame…              whole records; one frame unless a row is larger than that
//! frame   = header, payload     checksummed
//! record  = ledger | relation | change | event | masked
//! ```
//!
//! Readers go forward by events. Changes come before the `Chunk` event that closes
//! them, so a chunk cut short by a lost connection is never looked at. A transaction's
//! chunks link backwards, and a change points at its relation, so a reader can
//! start at any event with no state, and holds no transaction in memory.

mod appender;
mod builder;
pub mod format;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod kafka;
mod masked;
mod progress;
mod reader;
mod record;
mod recovery;
mod retention;
mod search;
mod segments;
mod state;
mod table_state;
mod transaction;
mod writer;

#[cfg(test)]
pub use appender::Appender;
pub use builder::Builder;
pub use kafka::{JournalTopic, KafkaJournalPublisher, Mirror};
pub use masked::{Coverage, Masked};
pub use progress::{Checkpoint, Progress};
pub use reader::Reader;
pub use record::{
    Address, Change, Chunk, ChunkKind, Commit, Cursor, Event, Op, Seen, Server, Settled,
};
pub use recovery::recover;
pub use retention::{Retention, Trimmer};
pub use search::Retained;
pub use segments::{Journal, Tail};
pub use state::JournalState;
pub use table_state::{Job, Membership, Pages, TableState, Work};
pub use transaction::{read_chain, read_committed};
pub use writer::Writer;

#[cfg(test)]
mod tests;

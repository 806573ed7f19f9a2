//! The journal: everything that capture has learned, in order. Every other stage reads it.
//!
//! ```text
//! segment = batch…              a file, named by its first address; the unit of trimming
//! batch   = frame…              whole records; one frame unless a row is larger than that
//! frame   = header, payload     checksummed
//! record  = state | relation | change | event | masked
//! ```
//!
//! Readers go forward by events. Changes come before the `Chunk` event that closes
//! them, so a chunk cut short by a lost connection is never looked at. A transaction's
//! chunks link backwards, and a change points at its relation, so a reader can
//! start at any event with no state, and holds no transaction in memory.
//!
//! Capture fills a `Builder`, whose batches the `Writer` makes durable. A `Reader` sees only
//! durable batches, and publishes its `Progress`, behind which the `Trimmer` removes segments.

mod appender;
mod builder;
mod change;
mod destination;
mod disk;
mod event;
mod fill;
pub mod format;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod handover;
mod join;
mod kafka;
mod masked;
mod place;
mod progress;
mod reader;
mod recovery;
mod retention;
mod search;
mod segments;
mod sighting;
mod state;
mod table_state;
mod transaction;
mod transition;
mod writer;

#[cfg(test)]
pub use appender::Appender;
pub use builder::Builder;
pub use change::{Audience, Change, Op};
pub use destination::{Destination, Excerpt, Extent, Fills, Owed};
pub use event::{Chunk, ChunkKind, Commit, Event, Seen, Server, Settled};
pub use fill::{FillNeed, Posted};
pub use handover::{Landmark, StreamPoint, TableDigests, Tally};
pub use join::JoinPoint;
pub use kafka::{JournalTopic, KafkaJournalPublisher, Mirror, NeedReceiver};
pub use masked::{Coverage, Exposed, Exposure, MaskStamp, Masked};
pub use place::{Address, Cursor};
pub use progress::{Checkpoint, Checkpoints, Progress};
pub use reader::Reader;
pub use recovery::recover;
pub use retention::{Retention, Trimmer};
pub use search::Retained;
pub use segments::{Journal, Tail};
pub use sighting::{Sighted, Sighting, Sightings};
pub use state::JournalState;
pub use table_state::{
    Clearance, GoneKeys, Job, Membership, Pages, Resend, TableState, TopicState, Work,
};
pub use transaction::{read_chain, read_committed};
pub use transition::{AbortPosition, Aborted, OpenState, SubAborted, Transition, Withdrawal};
pub use writer::Writer;

#[cfg(test)]
mod scenarios;
#[cfg(test)]
mod tests;

//! Capture: from the source into the journal. First the copy, then the stream, for ever.
//!
//! The slot is only ever confirmed up to what is durable in the journal, so after any crash the
//! source can send the rest. Where the journal ends, the next connection starts, and each commit
//! is journaled once, in LSN order.
//!
//! Transactions that have not ended are the catch. Postgres streams a large one early, and after a
//! reconnect it may send it again from its start, in another form, or never. So every connection
//! first journals a void, which withdraws all unfinished transactions but the prepared ones: those
//! are not sent again. And since the stream says nothing of a small abort, or of a transaction that
//! died in a crash, capture asks. A mark is a snapshot's xmin and a later WAL position. Once the
//! stream has passed that position, every xid below that xmin that has not committed has aborted.
//!
//! ```text
//! source                      stream                     journal
//! T7 writes many rows         Stream Start, rows, Stop   staged chunk of T7
//!                             (the connection is lost)   void: T7 is withdrawn
//! T8 writes, rolls back       (nothing)
//! T7 commits at 100           Begin, all rows, Commit    chunk of T7, commit at 100
//! sample: xmin 9, WAL at 120
//!                             keepalive at 120           mark (9, 120): T8 aborted
//! ```
//!
//! `stage` connects, checks `continuity` and reconnects. `stream` is one connection's loop: it
//! decodes (`pgoutput`), has the `tracker` journal each message through its table's masks, and
//! between two transactions lets in marks (`sampler`) and backfills (`opening`).

mod baseline;
mod binding;
mod changes;
mod confirm;
mod continuity;
mod copy;
mod copy_text;
mod describer;
mod filter;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod journal_name;
mod lookout;
mod marks;
mod mask;
mod opening;
mod patterns;
mod pgoutput;
mod resync;
mod sampler;
#[cfg(test)]
mod scenarios;
mod selection;
mod stage;
mod stats;
mod stream;
mod tracker;

pub use baseline::{Heir, resumable_at, resume_copy, take_over};
pub use binding::SourceBinding;
pub use changes::{Changes, FormerPublication};
pub use continuity::{Check, Continuity};
pub use copy::FirstCopy;
pub use copy_text::LineReader;
pub use journal_name::JournalName;
pub use mask::{
    Basis, ColumnName, HashKey, Mask, MaskChange, MaskTarget, Masks, PatternMask, TableMasker,
    Treatment,
};
pub use opening::{Insertion, Opening};
pub use patterns::{Objection, Pattern, Patterns};
pub use resync::{MISSED_CHANGES, Resync};
pub use sampler::{MarkRequest, MarkRequests};
pub use selection::{Selection, same_tables};
pub use stage::Capture;
pub use stats::{CaptureStats, ConnectionState};
#[cfg(test)]
pub use {
    pgoutput::{Ending, Message},
    tracker::{Tracker, progress, sub_abort},
};

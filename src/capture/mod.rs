//! Capture: from the source into the journal. First the copy, then the stream, for ever.

mod confirm;
mod continuity;
mod copy;
mod copy_text;
mod describer;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod marks;
mod mask;
mod opening;
mod pgoutput;
mod plan;
mod sampler;
mod stats;
mod stream;
mod tracker;

pub use continuity::Check;
pub use copy::{FirstCopy, resumable_at, resume_copy, take_over};
pub use copy_text::LineReader;
pub use mask::{Basis, ColumnName, HashKey, Masks, TableMasker, Treatment};
pub use opening::{Insertion, Opening};
pub use plan::{Selection, SourceBinding, plan, remove_from_source};
pub use sampler::{MarkRequest, MarkRequests};
pub use stats::{CaptureStats, ConnectionState};
pub use stream::Capture;
#[cfg(test)]
pub use {
    pgoutput::{Ending, Message},
    tracker::{Tracker, progress, sub_abort},
};

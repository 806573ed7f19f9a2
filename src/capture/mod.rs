//! Capture: from the source into the journal. First the copy, then the stream, for ever.

mod binding;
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
mod sampler;
mod selection;
mod stats;
mod stream;
mod tracker;

pub use binding::{SourceBinding, identity_of};
pub use continuity::Check;
pub use copy::{FirstCopy, resumable_at, resume_copy, take_over};
pub use copy_text::LineReader;
pub use mask::{Basis, ColumnName, HashKey, Mask, MaskTarget, Masks, TableMasker, Treatment};
pub use opening::{Insertion, Opening};
pub use sampler::{MarkRequest, MarkRequests};
pub use selection::{Selection, same_tables};
pub use stats::{CaptureStats, ConnectionState};
pub use stream::Capture;
#[cfg(test)]
pub use {
    pgoutput::{Ending, Message},
    tracker::{Tracker, progress, sub_abort},
};

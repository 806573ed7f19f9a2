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
mod pulse;
mod sampler;
mod stream;
mod tracker;

pub use continuity::Check;
pub use copy::{FirstCopy, resumable_at, resume_copy, take_over};
pub use copy_text::LineReader;
pub use mask::{Basis, ColumnName, HashKey, Inlet, Masks, Treatment};
pub use opening::{Insertion, Opening};
pub use plan::{Origin, Selection, plan, remove_from_source};
pub use pulse::{Link, Pulse};
pub use sampler::{Demand, Demands};
pub use stream::Capture;
#[cfg(test)]
pub use {
    pgoutput::{Ending, Message},
    tracker::{Tracker, progress, sub_abort},
};

//! Capture: from the source into the journal. First the copy, then the stream, for ever.

mod confirm;
mod copy;
mod copy_text;
mod marks;
mod mask;
mod pgoutput;
mod plan;
mod stream;
mod tracker;

pub use copy::{first_copy, take_over};
pub use copy_text::LineReader;
pub use marks::{Demand, Demands};
pub use mask::{ColumnName, HashKey, Inlet, Masks, Treatment};
pub use plan::{Origin, Selection, plan, remove_from_source};
pub use stream::{Capture, Link};

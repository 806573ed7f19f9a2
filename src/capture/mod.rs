//! Capture: from the source into the journal. First the copy, then the stream, for ever.

mod confirm;
mod copy;
mod copy_text;
mod marks;
mod pgoutput;
mod plan;
mod stream;
mod tracker;

pub use copy::first_copy;
pub use marks::{Demand, Demands};
pub use plan::{Origin, Selection, plan, remove_from_source};
pub use stream::{Capture, Link};

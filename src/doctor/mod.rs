//! `doctor`: looks at everything that a pipeline needs, changes nothing, and says how to fix what
//! is wrong.

mod finding;
mod local;
mod source;

pub use finding::{Finding, Findings, Level};
pub use local::{check_disk, check_kafka, check_store};
pub use source::{Wanted, check_source};

//! What the feed's records look like, and which topics they go to. Pure.

mod debezium;
mod encoder;
mod envelope;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod identity;
mod metadata;
mod record;
mod style;
mod template;
mod topic;

pub use encoder::Encoder;
pub use envelope::Publisher;
pub use identity::Identity;
pub use record::{Outlet, Record, Subject};
pub use style::Style;
pub use topic::Claims;

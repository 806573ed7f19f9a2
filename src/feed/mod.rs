//! The feed: committed changes, in commit order, as records for Kafka.

mod envelope;
mod kafka;
mod stage;
mod style;
mod topic;

pub use kafka::{Kafka, check_brokers};
pub use stage::{Feed, load_checkpoint};
pub use style::Style;

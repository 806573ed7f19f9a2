//! Where records go: the `Sink` trait, and the one place that chooses among its implementations.

mod contract;
mod delivery;
pub mod kafka;

pub use contract::{Connector, Destination, Errands, Save, Sink, Urgency, checkpoint_before};
pub use delivery::{Delivery, Guarantee};

use super::context::FeedContext;
use crate::types::Result;

/// The live feed's sink, with its settings.
pub enum SinkConfig {
    Kafka(kafka::KafkaSinkConfig),
}

impl SinkConfig {
    /// Prepares one run of the feed. It reaches no server, so it is not retried.
    pub fn connector<'a>(&'a self, feed: FeedContext<'a>) -> Result<Box<dyn Connector + 'a>> {
        match self {
            Self::Kafka(config) => Ok(Box::new(kafka::start(config, feed)?)),
        }
    }
}

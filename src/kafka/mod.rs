//! Kafka clients, for the feed and for a journal that is kept in Kafka.

mod admin;
mod cluster;
mod consumer;
mod producer;
mod state;
mod watcher;

pub use admin::Admin;
pub use cluster::{Cluster, Property};
pub use consumer::Consumer;
pub use producer::{Message, Producer, Sent};
pub use state::StateTopic;

//! Kafka clients, for the feed and for a journal that is kept in Kafka.

mod acks;
mod admin;
mod cluster;
mod consumer;
mod inspector;
mod monitor;
mod partitioner;
mod producer;
mod state;
mod suspects;
mod watcher;

pub use acks::{Ack, Acks};
pub use admin::{Admin, Creation};
pub use cluster::{KafkaConfig, Property};
pub use consumer::{Consumer, Isolation};
pub use inspector::{Access, Inspector, Partition, Spans, Stored};
pub use monitor::Monitor;
pub use partitioner::{MURMUR2, partition_of};
pub use producer::{Message, Producer, Sent};
pub use state::StateTopic;
pub use suspects::Suspects;
pub use watcher::show_key;

//! The journal in one Kafka partition: a record for each frame, written in transactions.
//!
//! The partition is then the truth. Each process keeps a copy in its segment files, which its
//! readers use as ever, and which it fills again from the partition if they are lost.

mod mirror;
mod publisher;
mod topic;

pub use mirror::Mirror;
pub use publisher::KafkaJournalPublisher;
pub use topic::JournalTopic;

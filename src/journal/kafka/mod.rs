//! The journal in one Kafka partition: a record for each frame, written in transactions.
//!
//! The partition is then authoritative. Each process keeps a copy in its segment files for its own
//! readers, and fills them again from the partition if they are lost.

mod fills;
mod mirror;
mod publisher;
mod topic;

pub use fills::NeedReceiver;
pub use mirror::Mirror;
pub use publisher::KafkaJournalPublisher;
pub use topic::JournalTopic;

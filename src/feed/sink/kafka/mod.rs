//! The Kafka sink.
//!
//! For exactly-once delivery the checkpoint goes into the same Kafka transaction as the records.
//! That is not enough where Kafka loses what it has committed, so the sink also keeps a receipt for
//! each partition's last record. Each new producer starts with a `recovery`, which compares Kafka
//! with the receipts and resends what is missing. Any doubt about Kafka is therefore a retryable
//! error.
//!
//! ```text
//! connection ─► tracked (receipts, gap) ─► producer ─► Kafka
//!     └─► owner    └◄─ recovery: survey ► locate ► plan ► resend
//! ```

mod config;
mod connection;
pub(in crate::feed) mod gap;
mod locate;
pub(in crate::feed) mod owner;
mod plan;
mod producer;
pub(in crate::feed) mod receipts;
mod recovery;
mod replay;
mod resend;
mod survey;
mod tracked;

pub use config::KafkaSinkConfig;
pub use connection::start;
pub use gap::backfill_command;
pub use owner::{Arrival, Owner, Prefix};
pub use receipts::Receipts;
pub use replay::replay_destination;

//! The Kafka sink.
//!
//! For exactly-once delivery the checkpoint goes into the same Kafka transaction as the records.
//! That is not enough where Kafka loses what it has committed, so the sink also keeps a receipt for
//! each partition's last record. Each new producer starts with a `recovery`, which compares Kafka
//! with the receipts and resends what is missing. Any doubt about Kafka is therefore a retryable
//! error.
//!
//! A cluster and a prefix are one of the directory's `destinations`. One that cannot go on from a
//! checkpoint `join`s the journal, and has `debts`: a fill of each table, and then a `sweep`.
//!
//! ```text
//! connection ─► tracked (receipts, gap, debts) ─► producer ─► Kafka
//!     ├─► owner    └◄─ recovery: survey ► locate ► plan ► resend
//!     ├─► arrive ► resume ► join
//!     └─► sweep
//! ```

mod arrive;
pub(in crate::feed) mod attachment;
mod backlog;
mod config;
mod connection;
pub(in crate::feed) mod debts;
mod destinations;
pub(in crate::feed) mod gap;
mod handover;
mod join;
mod locate;
pub(in crate::feed) mod owner;
mod plan;
mod producer;
pub(in crate::feed) mod receipts;
mod recovery;
mod replay;
mod resend;
mod resume;
mod survey;
mod sweep;
mod tracked;

pub use attachment::{Inheritance, PendingFill, Refill, Site};
pub use backlog::Backlog;
pub use config::{Delivered, KafkaSinkConfig};
pub use connection::start;
pub use destinations::{Destinations, Named};
pub use gap::backfill_command;
pub use handover::Handover;
pub use owner::{Arrival, Owner, Prefix};
pub use receipts::Receipts;
pub use replay::replay_destination;

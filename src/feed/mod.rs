//! The feed: committed changes, in commit order, as records for consumers.
//!
//! ```text
//! journal ─► event ─► topic, encode ─► record ─► stage ──► sink
//!            └────────── translate ──────────┘   replay ─► destination
//! ```
//!
//! `event` says what happened, `encode` gives that its bytes, and `sink` delivers them. None knows
//! the choices of another. A record depends only on the journal and the settings, never on the
//! clock or on where a run began, so a restart, a resend and a replay all give the same bytes.

mod config;
mod context;
mod encode;
mod event;
mod files;
mod format;
mod gate;
mod previous;
mod record;
mod refusals;
mod relation_cache;
mod replay;
mod sink;
mod stage;
mod style;
mod topic;
mod translate;

pub use config::Feed;
#[cfg(any(test, fuzzing))]
pub use encode::fuzz;
pub use encode::{DecimalMode, Format, Publisher};
pub use files::load_checkpoint;
pub use format::encoding;
pub use gate::Reached;
pub use record::Record;
pub use refusals::Refusals;
pub use replay::Replay;
pub use sink::kafka::{
    Arrival, Backlog, Delivered, Destinations, Handover, Inheritance, KafkaSinkConfig, Named,
    Owner, PendingFill, Prefix, Receipts, Refill, Site, backfill_command,
};
pub use sink::{Delivery, Destination, Guarantee, SinkConfig};
pub use style::Style;
pub use topic::{Claims, DEFAULT_PREFIX, TopicNames};
pub use translate::Aborts;
#[cfg(test)]
pub use {
    context::{FeedContext, Pacing},
    sink::{Save, Sink},
    stage::deliver,
};

//! The feed: committed changes, in commit order, as records for Kafka.

mod config;
mod delivery;
mod encode;
mod gap;
mod locate;
mod owner;
mod plan;
mod previous;
mod receipts;
mod recovery;
mod replay;
mod resend;
mod sink;
mod stage;
mod survey;
mod tracked_sink;
mod transaction;

pub use config::{Feed, load_checkpoint};
pub use delivery::Delivery;
#[cfg(any(test, fuzzing))]
pub use encode::fuzz;
pub use encode::{Claims, Publisher, Record, Style};
pub use owner::{Arrival, Owner, Prefix};
pub use receipts::Receipts;
pub use replay::{Destination, Replay};
pub use transaction::Aborts;

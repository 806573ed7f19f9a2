//! The clog: how every transaction ended, by 64-bit xid. A reader of the journal, kept in sled.
//!
//! The stream shows commits, and the aborts of transactions that it had staged. All other outcomes
//! come with the marks, for which capture asks the source about every xid since the last.

mod abort;
mod audit;
mod damage;
mod disk;
mod format;
mod generation;
mod head;
mod keyspace;
mod outcomes;
mod page;
mod question;
mod record;
mod repair;
mod retention;
mod rolled_back;
mod stage;

pub use abort::{Abort, AbortRecord};
pub use audit::{Overview, Window};
pub use outcomes::Clog;
pub use page::XidState;
pub use question::{Question, XidReport};
pub use rolled_back::rolled_back_rows;
pub use stage::{aborts_named_at, catch_up, follow};

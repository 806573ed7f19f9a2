//! The sweep: a delete for each key whose row went while its topic missed changes.
//!
//! No store need know those keys, so they are found in the topic itself. Once a table is filled,
//! each of its rows has a record from `Sweep::since` on. A key that has only older ones, of which
//! the last is no delete, is therefore gone.
//!
//! ```text
//! search's thread    reads the topics ─► keys, on disk ─► reads the last records of those gone
//! feed's thread      streams on, and notes the keys that it sends ─► deletes the others
//! ```
//!
//! The search reads up to the ends at its start, and the feed notes all that it sends after them,
//! so a row that is inserted again meanwhile is spared. Nothing is kept of a sweep that is cut
//! short: the next one finds the deletes in the topic.

mod keys;
mod search;
mod sweeper;

pub use sweeper::{Outcome, Sweeper};

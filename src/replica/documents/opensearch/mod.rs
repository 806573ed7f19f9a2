//! The store in OpenSearch: an index for each table, a document for each version, and an alias
//! whose filter is the visibility rule.
//!
//! OpenSearch has no transactions, and a search sees a write only after a refresh. So nothing is
//! decided there. Apply and vacuum work on the version index, and their writes queue in its outbox.
//! A round of `ship` takes one snapshot of the index, and
//!
//! 1. sends the queued writes;
//! 2. refreshes the indexes;
//! 3. records the snapshot's `State` in the cluster;
//! 4. moves the filters of the aliases to the snapshot's position, in one call. It leaves out those
//!    that would show the same rows: see `moves`.
//!
//! Until step 4, the old filter hides all that was sent: it took effect at a later position, or its
//! xid is hidden. So a search sees whole transactions, however the writes arrive:
//!
//! ```text
//! shipper                             a search through the alias (commits before 100)
//! send: v1 gets an xmax at 120
//! (a refresh)                         v1: its xmax does not count yet
//! send: v2 is created at 120
//! refresh; record the state at 130    v1: v2's xmin does not count yet
//! move the alias to 130               v2
//! ```
//!
//! Step 4 before step 2 would show v1 ended and no v2. Step 4 before step 3 would show a position
//! that `restore` might take back, since a lost index is built again as of the recorded state.
//!
//! A request may be repeated, or arrive after its sender was killed. A document remembers the
//! sequence number of its latest write and ignores older ones. A deleted document remembers
//! nothing for long, so writes go through an alias that is replaced before each removal.
//!
//! A field cannot change its type or its name. Where a table's new shape calls for that, `plan`
//! gives it a new index, which `refill` fills from the old one.

mod access;
mod aliases;
mod bulk;
mod client;
mod cluster;
mod culprit;
mod document;
mod expunge;
mod indexes;
mod losses;
mod mapping;
mod moves;
mod names;
mod plan;
mod refill;
mod refusals;
mod requests;
mod restore;
mod search;
mod ship;
mod state;
mod store;
#[cfg(test)]
mod tests;
mod visibility;

pub use access::{Access, Credentials};
pub use names::check_prefix;
pub use visibility::filter;

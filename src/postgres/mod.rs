//! Everything that talks to the source: connections, its catalog, the publication and the slot.
//!
//! `Sql` is an ordinary connection and `Replication` a walsender's. The longer statements are in
//! `queries/`, and `errors` gives each of the server's errors its kind.

pub mod align;
mod candidates;
pub mod catalog;
mod coalescing;
pub mod columns;
mod conninfo;
mod endpoint;
mod errors;
pub mod fingerprints;
mod format;
mod guard;
pub mod health;
mod heaps;
pub mod history;
mod lineage;
mod members;
mod message;
pub mod missing;
pub mod numbering;
pub mod partitions;
mod passfile;
pub mod publication;
mod published;
mod replication;
mod scan;
pub mod server;
mod session;
pub mod slot;
mod sql;
mod stretch;
mod tls;
pub mod xacts;

pub use candidates::{
    Candidate, Flaw, candidates, choose_tables, descendants_left_out, hazards, with_descendants,
};
pub use conninfo::ConnInfo;
pub use endpoint::Source;
pub use guard::{Guard, successor_of};
pub use heaps::Size;
pub use lineage::{Lineage, lineages};
pub use published::{
    Published, published_table, published_tables_but, relation_messages, sent_alike, unreadable,
};
pub use replication::{Inbound, Outbound, Replication};
pub use scan::{Obstacle, Part, Scan};
pub use sql::Sql;

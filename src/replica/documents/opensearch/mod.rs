//! The store in OpenSearch: an index for each table, a document for each version, and an alias whose filter is the visibility rule.
//!
//! Apply and vacuum work on the SQLite file as ever, which is then only an index of the versions. Their writes
//! queue in its outbox. The shipper sends them, refreshes, records how far the cluster is, and moves the aliases.
//! So nothing waits for a search to see a write, and a lost index is built again from the cluster.

mod access;
mod bulk;
mod client;
mod cluster;
mod document;
mod indexes;
mod maintenance;
mod mapping;
mod names;
mod requests;
mod restore;
mod ship;
mod state;
mod visibility;

pub use access::{Access, Credentials};
pub use cluster::OpenSearch;
pub use maintenance::Shipped;
pub use names::check_prefix;
pub use ship::Shipper;
pub use visibility::filter;

//! The store: every version of every row, and the hidden list that says which of them count.

pub mod apply;
mod config;
mod documents;
mod filter;
mod follower;
mod index;
mod inspect;
mod maintenance;
mod mvcc;
pub mod vacuum;

pub use config::{Documents, StoreConfig};
pub use documents::opensearch;
pub use filter::Filter;
pub use follower::Replica;
#[cfg(test)]
pub use index::StoreHandle;
pub use index::{OldRows, Reader, Shape, Snapshot, Store, scratch};
pub use inspect::Inspected;
pub use maintenance::{AbortedCounts, AbortedWork, StoreSnapshot};
pub use mvcc::{Fate, Scope, Stamp, Table, View};

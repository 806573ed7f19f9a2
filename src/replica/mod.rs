//! The store: every version of every row, and the hidden list that says which of them count.

pub mod apply;
mod config;
mod filter;
mod follower;
mod hidden;
mod index;
mod inspect;
mod key;
mod maintenance;
pub mod opensearch;
mod table;
pub mod vacuum;
mod version;

pub use config::{Documents, StoreConfig};
pub use filter::Filter;
pub use follower::Replica;
pub use hidden::{Fate, Hidden, HiddenList, View};
pub use index::{OldRows, Reader, Scan, Shape, Snapshot, Store, StoreHandle};
pub use inspect::Inspected;
pub use key::Key;
pub use maintenance::{AbortedCounts, AbortedWork, Action, Maintenance, Step, StoreSnapshot};
pub use table::{Scope, Statistics, Table, TableId};
pub use version::{Stamp, Version, VersionId};

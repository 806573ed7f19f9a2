//! The store: every version of every row, and the hidden list that says which of them count.

mod filter;
mod hidden;
mod key;
mod sqlite;
mod table;
mod version;

pub use filter::Filter;
pub use hidden::{Fate, Hidden, HiddenList};
pub use key::Key;
pub use sqlite::{Scan, Snapshot, Store};
pub use table::{Table, TableId};
pub use version::{Stamp, Version, VersionId};

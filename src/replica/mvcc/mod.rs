//! Row versions, and the rule that says which of them a reader sees. Pure.

mod hidden;
mod key;
mod table;
mod version;

pub use hidden::{Fate, Hidden, HiddenList, View};
pub use key::Key;
pub use table::{Scope, Statistics, Table, TableId};
pub use version::{Stamp, Version, VersionId};

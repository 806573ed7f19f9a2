//! The replica: every version of every row, and the hidden list that says which of them count.
//!
//! From the bottom up:
//!
//! - `mvcc`: versions, keys, the hidden list and the visibility rule. Pure.
//! - `format`: how those are stored.
//! - `index`: the version index, one SQLite file with one writer. It talks to no server.
//! - `documents`: where the rows are kept: in that file, or in OpenSearch.
//! - `apply` and `vacuum`: the two that write, from the journal and up to the horizon.
//! - `outgoing`: its rows as text again, for consumers.
//! - `files`, `replace` and `rebase`: a store that gives way to another, or to a new journal.
//! - `follower` and `config`: what the rest of pgwake uses.

pub mod apply;
mod by_key;
mod config;
mod documents;
mod files;
mod filter;
mod follower;
mod format;
mod index;
mod inspect;
mod maintenance;
mod mvcc;
mod outgoing;
mod rebase;
mod replace;
#[cfg(test)]
mod tests;
pub mod vacuum;

pub use by_key::Keys;
pub use config::{Documents, StoreConfig};
pub use documents::{Expunction, RefillStatus, opensearch};
pub use files::StoreFiles;
pub use filter::Filter;
pub use follower::{Replica, rebase_store};
#[cfg(test)]
pub use index::IndexHandle;
pub use index::{OldRows, Reader, Snapshot, VersionIndex, scratch};
pub use inspect::Inspected;
pub use maintenance::{AbortedCounts, AbortedWork, StoreSnapshot};
pub use mvcc::{Fate, Key, Location, Past, Projector, Scope, Stamp, Table, View};
pub use outgoing::{Fidelity, LastKey, Outgoing};
pub use replace::Wanted;

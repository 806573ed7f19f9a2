//! Version 1 of what the replica stores: in SQLite, in OpenSearch and in `shipped.json`. The
//! tables and mappings that hold it are in `migrations/`.
//!
//! It is released, so nothing here may change.

mod index;
mod key;
mod opensearch;

pub use index::{Digest, Fate, Statistics, TableDefinition, WriteKind, shape};
pub use key::{Key, PLAIN_KEY_TYPES};
pub use opensearch::{Ending, Hidden, META, Meta, State};

/// The version number in `shipped.json`, and in OpenSearch's state and mappings.
pub const VERSION: u32 = 1;

/// `shipped.json`: how far an external store is.
pub type Shipped = crate::journal::format::v1::Checkpoint;

//! What version 2 adds to what the replica stores. Its types also read version 1.

mod index;

pub use index::{Cause, Shape, Start, TableDefinition};

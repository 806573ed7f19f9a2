//! Which partition a row belongs in, worked out from the catalog's bounds. Pure.
//!
//! The stream does not say which leaf a row is in, so the store does not know either. But a leaf
//! can hold only the rows that route to it. To bring some leaves back in sync it is therefore
//! enough to compare them with the store's rows that no other leaf can hold. That takes in the rows
//! of a leaf that is gone, which route nowhere.
//!
//! A wrong route would have a live row deleted, so nothing is guessed. Where a key cannot be
//! evaluated exactly as Postgres does, every leaf beneath it is read.

mod bound;
mod hash;
mod router;
mod selection;
#[cfg(test)]
mod tests;
mod value;

pub use selection::{Selection, Side};

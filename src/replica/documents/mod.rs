//! Where the rows are kept. Each store is a folder that implements the traits of `store`.

pub mod inline;
pub mod opensearch;
mod published;
mod store;

pub use published::{Published, RefillStatus};
pub use store::{Connector, DocumentStore, Effort, Expunction, Role};

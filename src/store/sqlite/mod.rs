//! The store as one SQLite file in WAL mode, which any client can read while pgwake writes.

mod catalog;
mod scan;
mod schema;
mod snapshot;
mod views;
mod write;

pub use scan::Scan;
pub use snapshot::Snapshot;
pub use write::Store;

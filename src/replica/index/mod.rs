//! The store as one SQLite file in WAL mode, which any client can read while pgwake writes.

mod catalog;
mod handle;
mod old_rows;
mod outbox;
mod pending;
mod prefetch;
mod reader;
mod remote;
mod scan;
mod schema;
mod scratch;
mod snapshot;
mod space;
mod versions;
mod views;
mod write;

pub use handle::StoreHandle;
pub use old_rows::{OldRows, Shape};
pub use outbox::{Digest, Kind, Queued};
pub use prefetch::{Missing, Wanted};
pub use reader::Reader;
pub use remote::{FileOnly, RowSource};
pub use scan::Scan;
pub use scratch::scratch;
pub use snapshot::Snapshot;
pub use write::Store;

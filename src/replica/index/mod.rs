//! The version index: one SQLite file in WAL mode, which any client can read while pgwake writes.
//!
//! It has every version's key and stamps, the hidden list, the marks and apply's checkpoint. There
//! is one writer, `VersionIndex`, which apply and vacuum share through the lock in `IndexHandle`.
//! Readers take a `Snapshot`, and no lock.
//!
//! The rows are in the file too, for good or until they are shipped: see `rows`. The writer has no
//! way to a server, so an outage cannot keep its lock held: see `prefetch`.

mod attaching;
mod catalog;
mod clearing;
mod fetch;
mod handle;
mod members;
mod old_rows;
mod outbox;
mod pending;
mod prefetch;
mod reader;
mod rows;
mod scan;
mod schema;
mod scratch;
mod shapes;
mod snapshot;
mod space;
mod versions;
mod views;
mod write;

pub use catalog::Placement;
pub use fetch::{FileOnly, RowSource};
pub use handle::IndexHandle;
pub use old_rows::OldRows;
pub use outbox::Queued;
pub use pending::Write;
pub use prefetch::{Missing, Wanted};
pub use reader::Reader;
pub use scan::Scan;
pub use scratch::scratch;
pub use snapshot::Snapshot;
pub use write::{VersionIndex, assert_not_writing};

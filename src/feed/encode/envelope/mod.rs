//! Debezium's envelope as JSON, which the formats that differ only in their values share.

mod identify;
mod reread;
mod source;
mod writer;

pub use identify::identify;
pub use reread::{OldRow, Stamp, StoredRow, write_bare_key};
pub use source::table_members;
pub use writer::{Envelope, Image, Misfits, RowWriter, UNAVAILABLE, write_base64};

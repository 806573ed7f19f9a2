//! Small types that every stage shares. Nothing here knows about any stage.

pub mod failpoint;
mod fault;
pub mod files;
mod lsn;
mod mark;
mod moment;
mod name;
mod progress_bar;
mod snapshot;
mod stop;
mod thread;
mod time;
mod xid;

pub use fault::{Context, Fault, Result};
pub use lsn::{Lsn, Position};
pub use mark::Mark;
pub use moment::Moment;
pub use name::{TableName, parse_list, quote_identifier, quote_literal};
pub use progress_bar::progress_bar;
pub use snapshot::XidSnapshot;
pub use stop::{Backoff, Stop};
pub use thread::{blocking, join};
pub use time::Timestamp;
pub use xid::{Xid, Xid32, XidRange, XidSet};

//! Small types that every stage shares. Nothing here knows about any stage.

mod fault;
pub mod files;
mod lsn;
mod mark;
mod name;
mod stop;
mod time;
mod xid;

pub use fault::{Context, Fault, Result};
pub use lsn::{Lsn, Position};
pub use mark::Mark;
pub use name::{TableName, quote_identifier, quote_literal};
pub use stop::{Backoff, Stop};
pub use time::Timestamp;
pub use xid::{Xid, Xid32, XidRange, XidSet};

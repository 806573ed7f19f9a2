//! Xids, LSNs, names, times and errors: the small types that every stage shares.

mod error;
pub mod format;
mod lsn;
mod mark;
mod moment;
mod name;
mod snapshot;
mod stage;
mod time;
mod xid;

pub use error::{Component, Context, Error, ErrorKind, Result};
pub use lsn::{Lsn, Position};
pub use mark::Mark;
pub use moment::Moment;
pub use name::{TableName, parse_list, quote_identifier, quote_literal};
pub use snapshot::XidSnapshot;
pub use stage::Stage;
pub use time::Timestamp;
pub use xid::{Xid, Xid32, XidRange, XidSet};

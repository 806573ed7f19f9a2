//! The clog: how every transaction ended, by 64-bit xid. A reader of the journal, kept in sled.

mod outcomes;
mod page;
mod pages;
mod question;
mod stage;

pub use outcomes::{Clog, XidReport};
pub use page::{Abort, XidState};
pub use question::Question;
pub use stage::{catch_up, follow};

//! What consumers are owed after a change that the stream did not carry: a delete for each key that
//! is gone, and then every row again. Both go through the journal, for the feed alone, so the store
//! is not written and the table is not stale.
//!
//! A delete must never follow the record of a row that is still there:
//!
//! ```text
//! source            store          deletes                     journal
//! TRUNCATE {1,2,3}                                             truncate
//! INSERT 1          has {1}        spools {1,2,3}, spares 1    insert 1
//! INSERT 2                         reads the journal: spares 2 insert 2
//!                                  opening: reads the rest     delete 3
//! INSERT 3                                                     insert 3
//! ```
//!
//! So a key is spared if the topic's table has it at the store's position, or is written after
//! that. If such a row goes later, that has a delete, or a `GoneKeys`, of its own.
//!
//! `sender` runs the steps, and `ledger` says what each leaves owed. `gather` fills a `key_spool`,
//! which `deletes` takes into the journal; `rows` reads a chunk of a resend.

mod deletes;
mod gather;
mod key_spool;
mod ledger;
mod rows;
mod sender;

pub use ledger::{REQUESTED, note_all_sent, requested, withheld};
pub use sender::{Sender, Transfers};

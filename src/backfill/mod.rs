//! Backfill and repair: rows that the stream cannot carry, read from the source and written into the journal.
//!
//! Rows are read under a snapshot, while the stream goes on. The commits which that snapshot does not see are then
//! read back from the journal and played over the rows, up to the very place at which they are inserted. So a mend
//! is the newest state of its row, and can overwrite nothing newer. Each batch commits with an xid that was
//! taken after its snapshot, so verify's snapshots place it rightly too.

mod adopt;
mod batch;
mod board;
mod catch_up;
mod change;
mod mender;
mod orders;
mod pen;
mod poll;
mod schedule;
mod spool;
mod surroundings;
mod work;

pub use board::{Backfill, Board, Verification};
pub use mender::{Mender, Policy};
pub use orders::{Incoming, Order, Orders};
pub use schedule::Schedule;
pub use surroundings::{Context, Surroundings};
#[cfg(test)]
pub use {
    catch_up::{CatchUp, Prepared, Truncation, Unseen},
    pen::{event, job_done},
    spool::Spool,
};

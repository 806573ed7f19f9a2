//! Backfill and repair: rows that the stream cannot carry, read from the source and written into the journal.
//!
//! Rows are read under a snapshot, while the stream goes on. The commits which that snapshot does not see are then
//! read back from the journal and played over the rows, up to the very place at which they are inserted. So a mend
//! is the newest state of its row, and can overwrite nothing newer. Each batch commits with an xid that was
//! taken after its snapshot, so verify's snapshots place it rightly too.

mod adopt;
mod batch;
mod catch_up;
mod change;
mod context;
mod injector;
mod poll;
mod requests;
mod schedule;
mod scheduler;
mod spool;
mod status;
mod work;

pub use context::{Context, ReplicaAccess};
pub use requests::{BackfillHandle, BackfillRequest, Incoming};
pub use schedule::Schedule;
pub use scheduler::{BackfillScheduler, Policy};
pub use status::{Backfill, BackfillStatus, Verification};
#[cfg(test)]
pub use {
    catch_up::{CatchUp, Prepared, Truncation, Unseen},
    injector::{event, job_done},
    spool::Spool,
};

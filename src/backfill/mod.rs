//! Backfill and repair: rows that the stream cannot carry, read from the source into the journal.
//!
//! A backfill sends every row of a table, and a repair only those in which store and source differ.
//! Either reads under a snapshot while the stream goes on, so a row may be out of date by the time
//! it is journaled. Written as it was read, it would overwrite a newer change. Therefore the
//! commits that the snapshot does not see are read back from the journal and replayed over the
//! rows, up to the very place at which those are inserted:
//!
//! ```text
//! source                backfill                          journal
//!                       snapshot; reads k=1
//! T1: UPDATE k=2                                          T1: k=2
//!                       prepares a batch; replays T1
//!                       takes xid X; asks for an opening
//! T2: UPDATE k=3                                          T2: k=3
//!                       opening: replays T2; writes       X:  k=3
//! T3: UPDATE k=4                                          T3: k=4
//! ```
//!
//! Capture stands still during an opening, so no commit can come between the last replay and the
//! write. X is taken after the snapshot, so a snapshot that sees X sees all that was read; that is
//! how verify places the batch.
//!
//! A job runs in steps, each under a snapshot of its own, and its progress is journaled with its
//! rows. A crash repeats at most one step. A job ends only if the catalog, polled once more, shows
//! no new need: otherwise a change during the job would count as repaired.
//!
//! `scheduler` takes `requests` and the schema watch's findings. `agenda` says what each table has
//! to do, `fills` what one destination is to get, and `queue` whose turn it is.
//! `worker` runs one step of a `repair` or a `copy`, within
//! its `cost`: source, `spool`, `catch_up`, `injector`, journal. `finished` has the jobs that wait
//! for that last poll. `resend` sends consumers what they are owed besides. `scheduled_verify` is a
//! client of all this, on a thread of its own.

mod agenda;
mod batch;
mod catch_up;
mod condition;
mod consumers;
mod context;
mod copy;
mod cost;
mod fills;
mod finished;
mod injector;
mod link;
mod omitted;
mod queue;
mod remote_needs;
mod repair;
mod requests;
mod resend;
mod scheduled_verify;
mod scheduler;
mod skipped;
mod spool;
mod status;
mod worker;

pub use consumers::Consumers;
pub use context::{Context, ReplicaAccess};
pub use requests::{BackfillHandle, BackfillRequest, Incoming};
pub use scheduled_verify::{Schedule, Verification};
pub use scheduler::{BackfillScheduler, Policy};
pub use status::{Backfill, BackfillStatus, Behind, Resending};
#[cfg(test)]
pub use {
    catch_up::{CatchUp, Prepared, Truncation, Unseen},
    injector::{event, job_done},
    spool::Spool,
};

//! Vacuum: removes what no reader at or after the horizon can see.
//!
//! The horizon is a mark: every xid below its xmin ended before its position. So for every reader
//! that is still allowed, such an xid's outcome is *known*, and the same. Five rules follow:
//!
//! 1. A version whose xmin is known to have aborted is removed.
//! 2. A version whose xmax is known to have committed is removed.
//! 3. An xmax that is known to have aborted is cleared.
//! 4. A known xid that no aborted work names any more leaves the hidden list.
//! 5. A table whose drop is known to have committed is removed, once its versions are.
//!
//! Each step is durable before the next, so a kill anywhere is safe. The horizon is stored first,
//! or a read from before it would be answered wrongly instead of refused. Rule 4 follows the first
//! three: an xid that is not listed counts as committed, so its aborted work would come to life.
//!
//! Vacuum finds its candidates in a snapshot, with no lock, and apply goes on meanwhile. So it acts
//! on a version only if that is still as it was found:
//!
//! ```text
//! vacuum                                 apply
//! finds v1 with xmax 11, aborted
//!                                        12 updates the row: v1 gets xmax 12, and v2 is created
//! clears the xmax if it is still 11
//! it is not, so v1 stays ended
//! ```
//!
//! Without that check, both v1 and v2 would be visible.
//!
//! Vacuum knows a store only as `Maintenance`. `scenarios/` shows the rules at work.

mod activity;
mod auto;
mod horizon;
mod pass;
mod policy;
mod report;
mod sweep;
mod verdict;

pub use activity::{Activities, Activity};
pub use auto::Autovacuum;
pub use horizon::{Hold, Holder, Outlook};
pub use pass::{Limits, Options, Pass};
pub use policy::{Override, Policy, Thresholds};
pub use report::{Counts, Report, Totals};

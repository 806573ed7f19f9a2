//! Verify: compares the store with the source under one Postgres snapshot, while writes go on.
//!
//! Both sides add their rows' hashes into buckets, which needs no order and no memory. Only if a
//! bucket differs are the two read again, under a new snapshot, for the rows in those buckets. The
//! source is read first each time, so its snapshot never waits for the store.

mod buckets;
mod difference;
mod overtaken;
mod reading;
mod table;

pub use difference::{Difference, Kind};
pub use reading::Reading;
pub use table::{Compared, Comparison, Counts, ReplicaTable, StoreSide};

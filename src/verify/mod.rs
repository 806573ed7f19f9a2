//! Verify: compares the store with the source under one Postgres snapshot, while writes go on.
//!
//! Both sides add their rows' hashes into buckets, which needs no order and no memory. Only if a
//! bucket differs are the two read again, under a new snapshot, for the rows in those buckets. The
//! source is read first each time, so its snapshot never waits for the store.
//!
//! A job that expects differences uses `once`, which keeps all that it reads in place of the sums.

mod buckets;
mod difference;
mod once;
mod overtaken;
mod reading;
mod stored;
mod table;

pub use difference::{Difference, Kind};
pub use reading::Reading;
pub use stored::ReplicaTable;
pub use table::{Compared, Comparison, Counts, Found, StoreSide};

//! Vacuum: removes what no reader at or after the horizon can see. It knows a store only as `Maintenance`.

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

#[cfg(test)]
mod tests;

//! The schema watch: finds the changes that the stream does not carry, and what each calls for.
//!
//! DDL is not in the stream, and neither are the rows that it rewrites, attaches or detaches. So
//! the catalog is polled, and each published table's fingerprint is compared with the journal's.
//! A difference may give the table a job, which marks it stale until a backfill or a repair has
//! run. This folder only decides; `backfill` journals the decisions and runs the jobs.
//!
//! `change` and `tracked` are pure, and `scenarios/` tells their behaviour.

mod adopt;
mod change;
#[cfg(test)]
mod scenarios;
mod tracked;
mod watch;

pub use change::Setup;
pub use tracked::{TrackedTables, dropped};
pub use watch::SchemaWatch;

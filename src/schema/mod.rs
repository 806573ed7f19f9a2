//! The schema watch: finds the changes that the stream does not carry, and what each calls for.
//!
//! DDL is not in the stream, and neither are the rows that it rewrites, attaches or detaches. So
//! the catalog is polled, and each published table is compared with the journal's state of it.
//!
//! A poll sees only where a table has ended up. What was undone since the last one shows in the
//! xids of the catalog's rows, or, if rows were written meanwhile, in capture's sightings. So a
//! poll that finds a change waits for the stream to pass it, and judges both together:
//!
//! ```text
//! poll      RENAME n TO m    UPDATE      RENAME m TO n    poll
//! (id, n)                    (id, m)                      (id, n), and a sighting of (id, m)
//! ```
//!
//! The store needs nothing there, since it goes by number. Consumers hold a field `m`, so they are
//! owed the rows again.
//!
//! `change` decides a table's shape and job, with `labels` and `partitions`; `topic` what its
//! consumers are owed; and `tracked` what concerns several tables. They are pure, and `scenarios/`
//! tells their behaviour. `backfill` journals the decisions and carries them out.

mod adopt;
pub mod census;
mod change;
mod description;
mod format;
mod handover;
mod labels;
mod left_out_file;
mod partitions;
#[cfg(test)]
mod scenarios;
mod topic;
mod tracked;
mod watch;

pub use change::Setup;
pub use tracked::{Generation, TrackedTables, dropped};
pub use watch::{Polled, SchemaWatch};

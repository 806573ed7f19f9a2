//! `--verify-every`: compares every table with the source now and then, inside `run`.
//!
//! It reaches the scheduler only by requests, and nothing else in `backfill` depends on it.

mod format;
mod schedule;
mod verification;

pub use schedule::Schedule;
pub use verification::Verification;

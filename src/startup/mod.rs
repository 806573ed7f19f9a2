//! Start-up: from what is stored, what is asked and what the source has, to a pipeline that is
//! ready to run.
//!
//! ```text
//! stored   manifest, unfinished selection, journal ─┐
//! asked    the settings                            ─┼─► plan ─► prepare carries it out
//! source   survey: only what the other two call for ┘
//! ```
//!
//! Every decision is in `plan` and `bind`, which are pure. So one place says which tables and masks
//! a run follows, and no order of I/O can lose one. Nothing is created on the source here: capture
//! does that, once the manifest that names the slot is durable.

mod bind;
pub mod kafka_journal;
mod kinship;
mod ownership;
mod plan;
mod prepare;
mod rebind;
mod relist;
mod remask;
mod renewal;
pub mod resync;
mod store;
mod survey;
pub mod teardown;
#[cfg(test)]
mod tests;

pub use prepare::{Start, prepare};

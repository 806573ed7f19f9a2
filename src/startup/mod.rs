//! Start-up: from what is stored, what is asked and what the source has, to a pipeline that is
//! ready to run.
//!
//! ```text
//! stored   manifest, unfinished selection, journal ─┐
//! asked    the settings                            ─┼─► plan ─► prepare carries it out
//! source   survey: only what the other two call for ┘
//! ```
//!
//! Before that, a directory may have to be bound anew: to a changed source by `resync`, which asks
//! `kinship`; to a lost directory's slot by `adoption`; or to another topic by `relocation`. Where
//! the journal cannot go on, `renewal` or `adoption` decides on one that `succession` begins.
//! `records` says what other directories have done meanwhile, and `namesakes` finds masked columns
//! in a new history.
//!
//! Every other decision is in `plan` and `bind`, which are pure. So one place says which tables and
//! masks a run follows, and no order of I/O can lose one. A first start creates nothing on the
//! source here: capture does that, once the manifest that names the slot is durable.

mod adoption;
mod bind;
pub mod kafka_journal;
mod kinship;
mod namesakes;
mod ownership;
mod plan;
mod prepare;
mod rebind;
mod records;
mod relist;
mod relocation;
mod remask;
mod renewal;
mod resync;
mod store;
mod succession;
mod survey;
pub mod teardown;
#[cfg(test)]
mod tests;

pub use prepare::{Start, prepare};

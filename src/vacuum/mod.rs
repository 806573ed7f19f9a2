//! Vacuum: removes what no reader at or after the horizon can see.

mod pass;
mod verdict;

pub use pass::{Options, Totals, vacuum};

//! Masks: columns are left out, redacted or hashed before anything is journaled.
//!
//! A mask belongs to the data, not to a name. It starts at one column, and `coverage` extends it
//! to wherever that column's values can be expected. What it has once matched is journaled.
//!
//! The stream describes a table by its columns' names as they were then, and the catalog has their
//! numbers as they are now. `Aligner` works out which numbers each name can have stood for:
//!
//! ```text
//! source                              stream            catalog by the time capture asks
//! RENAME card TO old; ADD card text
//! UPDATE t SET card = old             (id, old, card)
//! DROP old; COMMIT                                      1 id, 2 dropped, 3 card
//! ```
//!
//! `old` can only have been number 2, which is masked, and number 3 has taken a masked name. Where
//! a column may or may not be a masked one, it is masked, and its table is repaired afterwards.
//!
//! `matching` does the same for a mask by pattern, and `rules` finds what a run has changed.

mod coverage;
mod limit;
mod masker;
mod masks;
mod matching;
mod rules;
mod setting;

pub use masker::TableMasker;
pub use masks::{Basis, MaskChange, Masks};
pub use rules::{Rule, Rules};
pub use setting::{ColumnName, HashKey, Mask, MaskTarget, PatternMask, Treatment};

//! Dead letters: changes that a stage could not take, and was told to go on without.
//!
//! A stage brings a `Refusal` here only once a change has failed, so the ordinary path pays
//! nothing. The answer is either a halt, or leave to go on:
//!
//! ```text
//! a stage fails      `skip`       it comes again         `dead-letters`
//!    halting ──────► skipped ─────► open ──────────────► sent | discarded
//! ```
//!
//! A letter is durable before its stage passes the change, and is found again by the change's own
//! LSN and key. So a kill or a second reading neither loses it nor makes another. A closed letter
//! stays, since the journal still has the change.
//!
//! A letter excuses its one change, and any later *reading* of that row that fails again. A
//! backfill, a repair or `--resend` would otherwise halt at a row that has been skipped already.
//!
//! The store has no row at all under a letter of capture or apply, never an outdated one: a later
//! update that left a TOAST value unchanged would make a row of it that the source never had.

mod file;
mod format;
mod letter;
mod letters;
mod refusal;
mod resend;

pub use file::{Counts, FILE_NAME, LetterFile};
pub use letter::{Letter, Operation, STAGES};
pub use letters::{Absence, Letters};
pub use refusal::{Refusal, RowId, columns_where, is_not_utf8, keep_key, not_utf8};
pub use resend::{Reread, Rows, plan};

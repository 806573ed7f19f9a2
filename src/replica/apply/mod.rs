//! Apply: from the journal into the store, committed or not.
//!
//! An ordinary transaction has committed by the time it is journaled, and its versions are stamped
//! with its commit LSN. A streamed or prepared one is *staged*: it goes on the hidden list, and its
//! changes are written as they come. Its commit or abort then changes one entry of that list,
//! however many rows it has, and vacuum removes what an abort leaves behind.
//!
//! Staging is only a head start, since the stream may report an abort late or never. Two rules keep
//! it from doing harm:
//!
//! 1. Only committed work overrides anything. A staged change that does not fit the store (its row
//!    is missing or held by another open transaction, or its table has changed) is not applied.
//! 2. Its transaction is flagged for *redo* instead, and stages nothing more. If it commits, its
//!    staged work is undone and all of it is applied from the journal, as if it were ordinary.
//!
//! Here 10 dies in a crash of the source, which sends no abort for it, and 11 then updates the same
//! row. A version is shown as `value[xmin, xmax]`.
//!
//! ```text
//! journal                versions of the row            hidden list
//!                        a[5, -]
//! chunk 10: a → b        a[5, 10]  b[10, -]             10 in progress
//! chunk 11: a → c        unchanged: 10 holds a          10 in progress, 11 redo
//! commit 11              a[5, 11]  b[10, -]  c[11, -]   10 redo
//! abort 10, at a mark    unchanged                      10 aborted
//! ```
//!
//! At the second chunk, apply cannot know which of the two has aborted. Had 11 taken the row while
//! 10 was the one to commit, both `a` and `b` would be visible.
//!
//! A change is written under the shape that it carries, and older versions are projected onto that
//! shape when it needs them. Only committed work changes a table's shape.
//!
//! A void or a gap undoes the staged work of the transactions that it withdraws, since they may
//! come again in another form. The checkpoint commits in one store transaction with the work, and
//! may lie inside a long event, so a crash neither repeats nor loses a change. That is also how
//! apply waits for a row that only a remote document store has: it commits, fetches with no lock
//! held (`prefetch`), and resumes.
//!
//! A store whose checkpoint the journal cannot serve joins at its end: see `attach`.

mod attach;
mod changes;
mod claim;
mod events;
mod prefetch;
mod refusals;
mod stage;
mod stored;
mod tables;

pub use attach::{Beginning, attach, join_point};
#[cfg(test)]
pub use stage::step;
pub use stage::{catch_up, follow};

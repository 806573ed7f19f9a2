//! Apply: from the journal into the store, committed or not.
//!
//! Staging an open transaction is only a head start. Whenever its changes do not fit
//! the store as it stands (a row is held by a transaction that died in a source crash,
//! a table has changed shape, a savepoint's rollback was reported late), it is flagged
//! for redo: at its commit its staged work is undone and it is applied from the journal.
//! So only committed work ever overrides anything.

mod changes;
mod claim;
mod events;
mod prefetch;
mod stage;
mod tables;

#[cfg(test)]
pub use stage::step;
pub use stage::{catch_up, follow};

//! What the feed reports, in no particular format: the journal's changes as consumers think of
//! them. Pure.

mod builder;
mod change_event;
mod counts;
mod identity;

pub use builder::{EventBuilder, EventConsumer, EventOptions};
pub use change_event::{
    Boundary, ChangeEvent, LogicalMessage, Operation, OtherKey, Provenance, RowChange,
    SnapshotPlace,
};
pub use identity::{BEGIN_STEP, END_STEP, Identity, SWEEP_ORDINALS, change_step, short_xid};

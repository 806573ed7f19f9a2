//! What version 2 adds to what the replica stores. Its types also read version 1.

mod attachment;
mod index;
mod opensearch;

pub use attachment::{Attachment, Epoch, Location, Past, STORES_VERSION};
pub use index::{Cause, Dropped, Shape, Start, TableDefinition};
pub use opensearch::{
    Fill, Plan, Refill, RefillPhase, RefillStatus, SHIPPED_VERSION, STATE_VERSION, ShapedIndex,
    Shipped, State,
};

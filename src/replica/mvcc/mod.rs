//! Row versions, and the rule that says which of them a reader sees. Pure.
//!
//! As in Postgres, a version has an xmin and perhaps an xmax. Unlike there, almost every stamp is
//! written after its transaction has committed, and carries the commit's LSN. Only staged work
//! needs an outcome looked up, and the hidden list has those. `scenarios/` shows the rule at work.

mod attachment;
mod hidden;
mod key;
mod location;
mod reshape;
mod shapes;
pub mod stale;
mod table;
mod version;
mod visibility;

pub use attachment::{Attachment, Epoch, Gap, Past, REBASED};
pub use hidden::{Fate, Hidden, HiddenList};
pub use key::Key;
pub use location::Location;
pub use reshape::Reshaped;
pub use shapes::Projector;
pub use stale::{Cause, Stale};
pub use table::{Dropped, Scope, Shape, Start, Statistics, Table};
pub use version::{Stamp, TableId, Version, VersionId};
pub use visibility::View;

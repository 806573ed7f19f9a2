//! A data directory while it is open: the journal, its readers' state, and what can be asked of
//! them. `run` opens it, and so does a command while nothing runs.

mod clearing;
mod conditions;
mod culprits;
mod open;
mod pipeline;
mod positions;
mod rebuild;
mod vacuum;

pub use clearing::{Clearing, ExposureStatus};
pub use conditions::{Conditions, FullJournal};
pub use open::OpenState;
pub use pipeline::{Pipeline, Readers};
pub use positions::{Positions, StagePosition, seconds};
pub use rebuild::Rebuild;
pub use vacuum::Vacuums;

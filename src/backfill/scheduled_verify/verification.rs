//! The result of a scheduled verification.

use serde::{Deserialize, Serialize};

use crate::types::Timestamp;
use crate::verify::Counts;

/// The totals of one pass over all tables. This is public JSON, in `status`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Verification {
    pub finished: Timestamp,
    #[serde(flatten)]
    pub counts: Counts,
    /// How many tables could not be compared.
    pub failed: u64,
}

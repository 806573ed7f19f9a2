//! What `status` and the metrics are told of backfills and scheduled verifications.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::types::Timestamp;
use crate::verify::Counts;

/// A table that is stale.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Backfill {
    pub table: String,
    pub reason: String,
    pub pages_done: u64,
    /// Zero until it has begun, and for a repair.
    pub pages: u64,
    /// Why it is not getting on.
    pub obstacle: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Verification {
    pub finished: Timestamp,
    #[serde(flatten)]
    pub counts: Counts,
    /// Tables that could not be compared.
    pub failed: u64,
}

#[derive(Clone, Default)]
pub struct BackfillStatus {
    pub backfills: Arc<Mutex<Vec<Backfill>>>,
}

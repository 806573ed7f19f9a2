//! Version 1 of `verified.json`. It is released: change nothing here.

use serde::{Deserialize, Serialize};

use crate::types::Timestamp;

pub const VERSION: u32 = 1;

/// The last scheduled verification.
#[derive(Serialize, Deserialize)]
pub struct Verification {
    pub finished: Timestamp,
    pub rows: u64,
    pub missing: u64,
    pub extra: u64,
    pub different: u64,
    pub failed: u64,
}

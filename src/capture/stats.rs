//! What capture tells `status` and the metrics of itself.

use serde::{Deserialize, Serialize};

use crate::types::Timestamp;

/// The state of the connection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ConnectionState {
    Connecting,
    Copying,
    Streaming,
    Reconnecting(String),
    /// Capture runs elsewhere, and this process reads its journal from Kafka.
    Mirroring,
}

/// The counts are since the process started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CaptureStats {
    /// The stream has had all that was committed by this time.
    pub as_of: Timestamp,
    pub changes: u64,
    pub commits: u64,
    pub reconnects: u64,
}

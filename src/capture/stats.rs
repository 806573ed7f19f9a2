//! What capture reports to `status` and the metrics. The JSON of both types goes over the control
//! socket.

use serde::{Deserialize, Serialize};

use crate::types::Timestamp;

/// The state of the connection to the source.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ConnectionState {
    Connecting,
    Copying,
    Streaming,
    /// With the cause of the last failure.
    Reconnecting(String),
    /// Capture runs elsewhere, and this process reads its journal from Kafka.
    Mirroring,
}

/// How far capture is, and its counts since the process started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CaptureStats {
    /// The stream has had all that was committed by this time.
    pub as_of: Timestamp,
    pub changes: u64,
    pub commits: u64,
    pub reconnects: u64,
}

//! Marks, which tie xids to positions.

use serde::{Deserialize, Serialize};

use super::{Position, Timestamp, Xid};

/// A proof about the source: every xid below `xmin` ended before `position`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub xmin: Xid,
    pub position: Position,
    /// When it was sampled, by pgwake's clock, which also measures `retain`.
    pub time: Timestamp,
}

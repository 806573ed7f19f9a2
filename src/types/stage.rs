//! The parts of a pipeline.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A part of the pipeline that runs by itself. The first three can run as processes of their own.
/// Its name appears in `status`, metrics and Kafka, and so never changes.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Capture,
    Feed,
    Apply,
    #[value(skip)]
    Clog,
    /// Writes the journal, or mirrors it from Kafka.
    #[value(skip)]
    Journal,
    #[value(skip)]
    Backfill,
    /// The scheduled verification.
    #[value(skip)]
    Verify,
    /// Withdraws a table from the publication if the application's writes fail because of it.
    #[value(skip)]
    Guard,
    #[value(skip)]
    Autovacuum,
}

impl Stage {
    pub const ALL: [Self; 9] = [
        Self::Capture,
        Self::Feed,
        Self::Apply,
        Self::Clog,
        Self::Journal,
        Self::Backfill,
        Self::Verify,
        Self::Guard,
        Self::Autovacuum,
    ];

    /// Whether it can be started again in the same process.
    pub fn can_be_resumed(self) -> bool {
        !matches!(self, Self::Journal | Self::Guard)
    }

    pub fn can_be_paused(self) -> bool {
        self.can_be_resumed() && !matches!(self, Self::Clog | Self::Verify)
    }

    /// Whether it can be brought up to date without the journal.
    pub fn can_be_detached(self) -> bool {
        matches!(self, Self::Feed | Self::Apply)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Capture => "capture",
            Self::Feed => "feed",
            Self::Apply => "apply",
            Self::Clog => "clog",
            Self::Journal => "journal",
            Self::Backfill => "backfill",
            Self::Verify => "verify",
            Self::Guard => "guard",
            Self::Autovacuum => "autovacuum",
        }
    }
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

//! The settings that name the source.

use std::time::Duration;

use clap::Args;

use super::persistence::Persistence;
use super::values::positive_duration;
use crate::postgres::{ConnInfo, Source};
use crate::types::{Error, Result};

/// The source, and how long to wait for it.
#[derive(Args)]
pub struct SourceSettings {
    /// The database, as a libpq URL or key=value string
    // A plain string, because clap would quote a value that fails to parse, password and all.
    #[arg(long, value_name = "URL", add = Persistence::Redacted)]
    pub source: Option<String>,
    /// Reconnect when the source has been silent for this long
    #[arg(long, default_value = "60s", value_parser = positive_duration, value_name = "DURATION")]
    pub source_timeout: Duration,
    /// Hold no snapshot on the source for longer than this
    #[arg(long, default_value = "4h", value_parser = positive_duration, value_name = "DURATION")]
    pub snapshot_timeout: Duration,
}

impl SourceSettings {
    pub fn open(&self) -> Result<Source> {
        let text = self.source.as_deref().ok_or_else(|| {
            Error::invalid_input("no source is given")
                .remedy("pass --source postgres://user@host/database, or set PGWAKE_SOURCE")
        })?;
        let mut source = Source::new(text.parse::<ConnInfo>()?, self.source_timeout)?;
        source.snapshot_timeout = self.snapshot_timeout;
        Ok(source)
    }
}

//! The log, on standard error.

use std::io::{IsTerminal, Write};

use tracing_subscriber::EnvFilter;

use crate::types::{Error, Result};

/// The values of `--log-format`.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

pub fn start(level: &str, format: LogFormat) -> Result<()> {
    // Only our own: the libraries' debug output can hold statements and values.
    let filter = EnvFilter::try_new(format!("error,pgwake={level}"))
        .map_err(|error| Error::invalid_input(error.to_string()))?;
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(std::io::stderr);
    match format {
        LogFormat::Text => logger.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
    Ok(())
}

/// The error that ends a command.
pub fn final_error(error: &Error, format: LogFormat) {
    match format {
        LogFormat::Text => _ = writeln!(std::io::stderr(), "error: {error}"),
        LogFormat::Json => tracing::error!(remedy = error.remedy, "{}", error.cause),
    }
}

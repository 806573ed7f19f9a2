//! The one error type, classified by what the caller should do about it.

use std::fmt;

use serde::{Deserialize, Serialize};

pub type Result<T, E = Fault> = std::result::Result<T, E>;

/// What went wrong, with which object, and how the operator can mend it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    pub cause: String,
    pub remedy: Option<String>,
    /// Only causes known to pass by themselves are retried; everything else halts.
    pub transient: bool,
    /// Another's lock, or a stage that is away, is in the way. That is a reason to wait, and no failure.
    #[serde(skip)]
    pub is_busy: bool,
}

impl Fault {
    pub fn halt(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: None, transient: false, is_busy: false }
    }

    pub fn retry(cause: impl Into<String>) -> Self {
        Self { transient: true, ..Self::halt(cause) }
    }

    pub fn busy(cause: impl Into<String>) -> Self {
        Self { is_busy: true, ..Self::retry(cause) }
    }

    pub fn remedy(self, remedy: impl Into<String>) -> Self {
        Self { remedy: Some(remedy.into()), ..self }
    }

    /// Refuses stored data whose format is newer than this build reads.
    pub fn check_version(what: impl fmt::Display, found: u32, known: u32) -> Result<()> {
        if found <= known {
            return Ok(());
        }
        let cause = format!("{what} has format version {found}, and this pgwake reads up to {known}");
        Err(Self::halt(cause).remedy("use the newer pgwake that wrote it"))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        match &self.remedy {
            Some(remedy) => write!(f, "\n  remedy: {remedy}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Fault {}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::{PermissionDenied, QuotaExceeded, StorageFull};
        let fault = Self::halt(error.to_string());
        match error.kind() {
            StorageFull | QuotaExceeded => fault.remedy("free disk space and start pgwake again"),
            PermissionDenied => fault.remedy("run pgwake as the user who owns it"),
            _ => fault,
        }
    }
}

impl From<serde_json::Error> for Fault {
    fn from(error: serde_json::Error) -> Self {
        Self::halt(format!("malformed JSON: {error}"))
    }
}

/// Names the object or the step that a failure belongs to.
pub trait Context<T> {
    fn context<S: fmt::Display>(self, what: impl FnOnce() -> S) -> Result<T>;
}

impl<T, E: Into<Fault>> Context<T> for Result<T, E> {
    fn context<S: fmt::Display>(self, what: impl FnOnce() -> S) -> Result<T> {
        self.map_err(|error| {
            let fault = error.into();
            Fault { cause: format!("{}: {}", what(), fault.cause), ..fault }
        })
    }
}

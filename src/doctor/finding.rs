//! The result of one check.

use serde::Serialize;

use crate::types::{Error, Result};

/// How bad a finding is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    /// Something may go wrong, but pgwake would run.
    Warning,
    Error,
}

/// One line of `doctor`'s report. This is public JSON.
#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub level: Level,
    pub detail: String,
    pub remedy: Option<String>,
}

/// The report so far, in the order of the checks.
#[derive(Default)]
pub struct Findings(pub Vec<Finding>);

impl Findings {
    pub fn ok(&mut self, check: &'static str, detail: impl Into<String>) {
        self.0.push(Finding {
            check,
            level: Level::Ok,
            detail: detail.into(),
            remedy: None,
        });
    }

    pub fn warn(
        &mut self,
        check: &'static str,
        detail: impl Into<String>,
        remedy: impl Into<String>,
    ) {
        self.note(
            check,
            Level::Warning,
            Error::precondition(detail).remedy(remedy),
        );
    }

    pub fn note(&mut self, check: &'static str, level: Level, Error { cause, remedy, .. }: Error) {
        self.0.push(Finding {
            check,
            level,
            detail: cause,
            remedy,
        });
    }

    /// Returns a success's value, and notes a failure as an error.
    pub fn pass<T>(&mut self, check: &'static str, outcome: Result<T>) -> Option<T> {
        outcome
            .map_err(|error| self.note(check, Level::Error, error))
            .ok()
    }

    /// Notes a failure as an error, and a success with its detail.
    pub fn judge(&mut self, check: &'static str, outcome: Result<String>) {
        if let Some(detail) = self.pass(check, outcome) {
            self.ok(check, detail);
        }
    }
}

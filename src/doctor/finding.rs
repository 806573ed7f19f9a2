//! The result of one check.

use serde::Serialize;

use crate::types::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    /// pgwake would run.
    Warning,
    Error,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub level: Level,
    pub detail: String,
    pub remedy: Option<String>,
}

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
        self.note(check, Level::Warning, Error::halt(detail).remedy(remedy));
    }

    pub fn note(&mut self, check: &'static str, level: Level, Error { cause, remedy, .. }: Error) {
        self.0.push(Finding {
            check,
            level,
            detail: cause,
            remedy,
        });
    }

    /// Notes a failure as an error.
    pub fn pass<T>(&mut self, check: &'static str, outcome: Result<T>) -> Option<T> {
        outcome
            .map_err(|error| self.note(check, Level::Error, error))
            .ok()
    }

    /// The same, and notes a success too.
    pub fn judge(&mut self, check: &'static str, outcome: Result<String>) {
        if let Some(detail) = self.pass(check, outcome) {
            self.ok(check, detail);
        }
    }
}

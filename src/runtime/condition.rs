//! A stage's state, as people and programs are shown it.

use serde::{Deserialize, Serialize};

use crate::types::Stage;

/// A stage's state, as `status --json` and the metrics name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Running,
    /// It is getting errors that pass by themselves.
    Retrying,
    Paused,
    Halted,
    /// Nothing runs in the directory.
    Stopped,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Retrying => "retrying",
            Self::Paused => "paused",
            Self::Halted => "halted",
            Self::Stopped => "stopped",
        }
    }
}

/// One stage's state and its cause. This is public JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    pub stage: Stage,
    pub state: State,
    /// The kind of the error that it is retrying, or that it halted with.
    pub kind: Option<String>,
    pub cause: Option<String>,
    pub remedy: Option<String>,
    pub detached: bool,
    /// A paused or halted stage that it cannot work without.
    pub waits_for: Option<Stage>,
}

impl Condition {
    /// A few words, with nothing of the source's in them.
    pub fn summary(&self) -> String {
        let (stage, state) = (self.stage, self.state.name());
        match (&self.kind, self.waits_for) {
            _ if self.detached => format!("{stage} is detached"),
            (Some(kind), _) => format!("{stage} is {state} ({kind})"),
            (_, Some(other)) if self.state == State::Running => {
                format!("{stage} waits for {other}")
            }
            _ => format!("{stage} is {state}"),
        }
    }
}

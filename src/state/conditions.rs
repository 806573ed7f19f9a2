//! Each stage's state, as `status`, the metrics and `/readyz` show it.

use serde::{Deserialize, Serialize};

use super::open::OpenState;
use crate::runtime::{Condition, State};
use crate::types::Stage;

/// The stages' part of `Positions`. A process of the first release sends none of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Conditions {
    pub stage_states: Vec<Condition>,
    pub journal_full: Option<FullJournal>,
}

/// A journal that takes no more, because of a stage that is not running. This is public JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FullJournal {
    pub held_by: Stage,
    pub cause: String,
    pub remedy: Option<String>,
}

impl Conditions {
    pub fn of(state: &OpenState) -> Self {
        let mut stage_states = state.stages.conditions();
        if state.connection.lock().is_none() {
            let unpaused = stage_states
                .iter_mut()
                .filter(|it| it.state != State::Paused);
            unpaused.for_each(|condition| condition.state = State::Stopped);
        }
        let journal_full = (state.stages.full_journal()).map(|(held_by, error)| FullJournal {
            held_by,
            cause: error.cause,
            remedy: error.remedy,
        });
        Self {
            stage_states,
            journal_full,
        }
    }

    pub fn find(&self, stage: Stage) -> Option<&Condition> {
        self.stage_states.iter().find(|it| it.stage == stage)
    }

    /// Which stage keeps changes from flowing. It leaves the cause out, which may quote a row:
    /// `/readyz` needs no token.
    pub(super) fn obstacle(&self) -> Option<String> {
        if let Some(FullJournal { held_by, .. }) = self.journal_full {
            let holder = self.find(held_by)?;
            let mut text = format!(
                "the journal is full, because {}; see `pgwake status`",
                holder.summary()
            );
            if held_by.can_be_detached() {
                text += &format!(", or run `pgwake detach {held_by}`");
            }
            return Some(text);
        }
        let is_in_the_way = |it: &&Condition| match it.stage {
            _ if it.state == State::Halted => true,
            Stage::Capture | Stage::Feed | Stage::Apply => {
                !it.detached && (it.state == State::Paused || it.waits_for.is_some())
            }
            _ => false,
        };
        let stopped = self.stage_states.iter().filter(is_in_the_way);
        let stopped: Vec<String> = stopped.map(Condition::summary).collect();
        (!stopped.is_empty()).then(|| format!("{}; see `pgwake status`", stopped.join("; ")))
    }
}

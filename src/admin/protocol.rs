//! What crosses the control socket. A command may be of another release than the running process,
//! so the names in JSON stay.

use serde::{Deserialize, Serialize};

use crate::backfill::BackfillRequest;
use crate::clog;
use crate::replica::vacuum;
use crate::state::{OpenState, Positions, Vacuums};
use crate::types::{Error, ErrorKind, Position, Result, Stage};

/// What a command asks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Wait for every backfill, and for every stage to reach a fresh mark and this position.
    Wait(Option<Position>),
    /// The same, without the backfills and the feed.
    Applied(Option<Position>),
    /// The same, with the feed.
    Delivered(Option<Position>),
    /// Carry this out, and wait until it is applied.
    #[serde(rename = "Mend")]
    Backfill(BackfillRequest),
    /// What the source says of itself, if it can be asked.
    Health,
    /// The console's address, with the token.
    Console,
    Clog(clog::Question),
    Vacuum(vacuum::Options),
    Positions,
    /// Stop this stage, durably. It is answered once the stage has stopped.
    Pause(Stage),
    /// The same, and keep nothing for it.
    Detach(Stage),
    /// Start a stage that is paused or detached, or try a halted one at once.
    Resume(Stage),
    /// The id of the change that halts this stage, if one does.
    Culprit(Stage),
    /// Stop, and remove the slot.
    Drop,
}

/// The answer to a request. Each request has its own type of answer, which the asker knows.
pub type Answer = serde_json::Value;

pub fn answer(value: impl Serialize) -> Result<Answer> {
    Ok(serde_json::to_value(value)?)
}

impl Request {
    /// Answers from the files alone, as when nothing runs. It may block for long.
    pub(super) fn answer_from(&self, state: &OpenState, vacuums: &Vacuums) -> Result<Answer> {
        match self {
            Self::Clog(question) => question.answer(&state.clog),
            Self::Vacuum(options) => answer(vacuums.by_command(state, options)?),
            Self::Positions => answer(Positions::of(state)),
            Self::Culprit(stage) => answer(state.culprit(*stage)?.map(|letter| letter.id)),
            Self::Health | Self::Console => answer(()),
            Self::Wait(_)
            | Self::Applied(_)
            | Self::Delivered(_)
            | Self::Backfill(_)
            | Self::Pause(_)
            | Self::Detach(_)
            | Self::Resume(_)
            | Self::Drop => Err(Error::precondition("pgwake is not running")),
        }
    }
}

/// An error on the socket.
#[derive(Debug, Serialize, Deserialize)]
pub struct WireError {
    cause: String,
    remedy: Option<String>,
    transient: bool,
    /// A process of the first release sends none.
    kind: Option<ErrorKind>,
}

impl From<Error> for WireError {
    fn from(error: Error) -> Self {
        Self {
            transient: error.is_retryable(),
            kind: Some(error.kind),
            cause: error.cause,
            remedy: error.remedy,
        }
    }
}

impl From<WireError> for Error {
    fn from(error: WireError) -> Self {
        let implied = if error.transient {
            ErrorKind::Unavailable
        } else {
            ErrorKind::Precondition
        };
        Self {
            kind: error.kind.unwrap_or(implied),
            cause: error.cause,
            remedy: error.remedy,
        }
    }
}

//! How far each stage is.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::clearing::ExposureStatus;
use super::conditions::Conditions;
use super::open::OpenState;
use crate::backfill::{Backfill, Behind, Resending};
use crate::capture::{CaptureStats, ConnectionState};
use crate::journal::{Journal, Progress, Tail};
use crate::replica::vacuum::{Activity, Hold};
use crate::replica::{RefillStatus, Replica};
use crate::runtime::State;
use crate::types::{Mark, Position, Stage, Timestamp, Xid};

/// The part of `status` that only the process with the journal open knows. It crosses the control
/// socket, perhaps to a command of another release, so its names stay.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Positions {
    /// `None` while nothing runs.
    #[serde(rename = "link")]
    pub connection: Option<ConnectionState>,
    #[serde(rename = "pulse")]
    pub capture_stats: CaptureStats,
    /// Capture's: what is durable in the journal.
    pub position: Position,
    pub mark: Option<Mark>,
    pub journal_bytes: u64,
    pub stages: Vec<StagePosition>,
    #[serde(default)]
    pub conditions: Conditions,
    pub clog_cut: Xid,
    pub holds: Vec<Hold>,
    pub backfills: Vec<Backfill>,
    #[serde(default)]
    pub resends: Vec<Resending>,
    #[serde(default)]
    pub behind: Vec<Behind>,
    pub vacuum: Vec<Activity>,
    #[serde(default)]
    pub refills: Vec<RefillStatus>,
    #[serde(default)]
    pub exposures: Vec<ExposureStatus>,
}

/// One reader of the journal, as `status --json` shows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StagePosition {
    pub stage: Stage,
    pub position: Position,
    /// Journal bytes that it has yet to read.
    pub lag_bytes: u64,
    /// The age of the oldest commit that it has yet to deliver.
    pub lag_seconds: f64,
    /// For how long it has had work and made no progress.
    pub stalled_seconds: f64,
}

/// A duration as JSON shows it, to the millisecond.
pub fn seconds(duration: Duration) -> f64 {
    duration.as_millis() as f64 / 1000.0
}

impl StagePosition {
    fn new(stage: Stage, progress: &Progress, journal: &Journal, tail: Tail) -> Self {
        let reached = progress.reached();
        let lag_bytes = tail.end.0.saturating_sub(reached.cursor.batch.0);
        let oldest_waiting = journal
            .time_at(reached.cursor)
            .ok()
            .flatten()
            .map(Timestamp::age);
        let stalled = match lag_bytes {
            0 => Duration::ZERO,
            _ => progress
                .still_for()
                .min(oldest_waiting.unwrap_or(Duration::MAX)),
        };
        Self {
            stage,
            position: reached.position,
            lag_bytes,
            lag_seconds: seconds(oldest_waiting.unwrap_or(stalled)),
            stalled_seconds: seconds(stalled),
        }
    }
}

impl Positions {
    pub fn of(state: &OpenState) -> Self {
        let clog = state.clog.lock();
        let mark = clog.newest_mark();
        let clog_cut = clog.cut_at();
        drop(clog);
        let tail = state.journal.tail();
        let stage = |(stage, progress)| StagePosition::new(stage, progress, &state.journal, tail);
        let connection = state.connection.lock().clone();
        let capture_stats = *state.capture_stats.lock();
        Self {
            connection,
            capture_stats,
            position: tail.position,
            mark,
            journal_bytes: state.journal.size_bytes(),
            stages: state.readers().map(stage).collect(),
            conditions: Conditions::of(state),
            exposures: ExposureStatus::all(state),
            clog_cut,
            holds: state.holds(),
            vacuum: state.vacuum_activities.list(),
            refills: state.replica.iter().flat_map(Replica::refills).collect(),
            backfills: state.backfill_status.backfills.lock().clone(),
            resends: state.backfill_status.resends.lock().clone(),
            behind: state.backfill_status.behind.lock().clone(),
        }
    }

    /// Why changes are not flowing, if they are not.
    pub fn obstacle(&self, stall_after: Duration) -> Option<String> {
        use ConnectionState::{Connecting, Copying, Mirroring, Reconnecting, Streaming};
        if let Some(obstacle) = self.conditions.obstacle() {
            return Some(obstacle);
        }
        match &self.connection {
            Some(Copying) => return Some("the first copy is not done".into()),
            None | Some(Connecting | Reconnecting(_)) => {
                return Some("capture is not connected".into());
            }
            Some(Streaming | Mirroring) => {}
        }
        let is_stalled = |it: &&StagePosition| {
            it.stalled_seconds > stall_after.as_secs_f64()
                && !(self.conditions.find(it.stage)).is_some_and(|found| found.detached)
        };
        let StagePosition {
            stage,
            stalled_seconds,
            ..
        } = self.stages.iter().find(is_stalled)?;
        let retrying = (self.conditions.find(*stage)).filter(|it| it.state == State::Retrying);
        let retrying = retrying.map(|it| format!("; {}", it.summary()));
        Some(format!(
            "{stage} has stood still for {stalled_seconds:.0} s{}",
            retrying.unwrap_or_default()
        ))
    }
}

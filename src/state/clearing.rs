//! Clears the store of the values that a later mask hides.
//!
//! Once a table has been sent again, each such value is in an ended version. Vacuum removes those
//! whatever `--retain` says, a full vacuum the pages that they were in, and the last step the log
//! and the server's deleted documents. Only then does the store note that it is cleared, so after a
//! kill, or for a store that reads the journal anew, it all begins again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tracing::{debug, info, warn};

use super::open::OpenState;
use super::vacuum::Vacuums;
use crate::datadir::Manifest;
use crate::dead_letter::LetterFile;
use crate::journal::{Exposed, Journal};
use crate::replica::vacuum::{Limits, Options, Outlook};
use crate::replica::{Expunction, Scope};
use crate::row::TableOid;
use crate::runtime::{Shutdown, failpoint};
use crate::types::{Lsn, Position, Result, Timestamp, Xid};

const STEP_INTERVAL: Duration = Duration::from_secs(1);
/// After an error; and for a copy of the journal, whose state costs a read of its last segment.
const SLOW_INTERVAL: Duration = Duration::from_secs(30);

/// A table whose values from before a mask are still somewhere. This is public JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExposureStatus {
    pub table: String,
    /// When the mask was first in force.
    pub since: Timestamp,
    /// No commit from here on has such a value. `None` until every row has been sent again.
    pub position: Option<Position>,
    pub in_store: bool,
    pub in_journal: bool,
}

/// Works in autovacuum's naps.
pub struct Clearing {
    state: Arc<OpenState>,
    vacuums: Arc<Vacuums>,
    limits: Limits,
    /// `None` if no mask can have changed.
    due: Option<Instant>,
    run: Option<Run>,
}

/// One clearing, for the exposures that had ended by `ended`.
struct Run {
    ended: Position,
    tables: Vec<TableOid>,
    /// The journal has ended all their old versions before this.
    position: Position,
    phase: Phase,
}

/// The steps of a run, in their order.
enum Phase {
    AwaitingApply,
    /// Until it is past this ending.
    AwaitingHorizon(Xid, Lsn),
    Rewriting,
    Finishing(Expunction),
}

/// Up to where the store has to be cleared, if it has. One rewrite serves all tables, so it waits
/// for those that are being sent again, and for the store's own fills.
fn needed(exposed: &[Exposed], state: &OpenState) -> Result<Option<Position>> {
    let is_under_way = |table: &Exposed| table.is_published && table.exposure.ended_at.is_none();
    let ended = exposed
        .iter()
        .filter_map(|table| table.exposure.ended_at)
        .max();
    match (&state.replica, ended) {
        (Some(replica), Some(ended)) if !exposed.iter().any(is_under_way) => {
            let store = replica.snapshot(Scope::NoTable)?;
            let is_filled = store.attachment().gaps.is_empty();
            Ok((is_filled && store.cleared_to()? < ended).then_some(ended))
        }
        _ => Ok(None),
    }
}

/// Resolves once a clearing that is due has had a whole step, which may be at once. That is all
/// that it takes, unless something holds the horizon or a server has to be waited for.
pub(super) async fn tried(state: &OpenState) {
    if let Ok(Some(_)) = needed(&state.journal.outstanding().exposed, state) {
        let mut steps = state.clearing_steps.subscribe();
        let before = *steps.borrow();
        _ = steps.wait_for(|steps| *steps >= before + 2).await;
    }
}

impl Clearing {
    pub fn new(
        manifest: &Manifest,
        state: Arc<OpenState>,
        vacuums: Arc<Vacuums>,
        limits: Limits,
    ) -> Self {
        // Capture elsewhere may be given other masks while this process runs.
        let may_be_needed = manifest.binding.changes.first_masks.is_some()
            || state.journal.is_copy()
            || !state.journal.outstanding().exposed.is_empty();
        Self {
            due: (may_be_needed && state.replica.is_some()).then(Instant::now),
            state,
            vacuums,
            limits,
            run: None,
        }
    }

    /// Lets `nap` pass, with a step whenever one is due. False at a shutdown.
    pub fn fill_nap(&mut self, nap: Duration, shutdown: &Shutdown) -> bool {
        let started = Instant::now();
        while let Some(due) = self.due {
            if Instant::now() >= due {
                self.due = Some(Instant::now() + self.try_step());
            }
            self.state.clearing_steps.send_modify(|steps| *steps += 1);
            if nap.saturating_sub(started.elapsed()) <= STEP_INTERVAL {
                break;
            }
            if !shutdown.sleep(STEP_INTERVAL) {
                return false;
            }
        }
        shutdown.sleep(nap.saturating_sub(started.elapsed()))
    }

    /// Returns the least time until the next.
    fn try_step(&mut self) -> Duration {
        match self.step() {
            Ok(()) if self.run.is_none() && self.state.journal.is_copy() => SLOW_INTERVAL,
            Ok(()) => STEP_INTERVAL,
            Err(error) if error.is_retryable() || error.is_cancelled() => {
                debug!("cannot clear the store now: {}", error.cause);
                STEP_INTERVAL
            }
            Err(error) => {
                warn!("the store still has values that a mask hides: {error}");
                SLOW_INTERVAL
            }
        }
    }

    fn step(&mut self) -> Result<()> {
        let journal = &self.state.journal;
        let is_current = match journal.is_copy() {
            true => self.run.is_some(),
            false => {
                let needed = needed(&journal.outstanding().exposed, &self.state)?;
                needed == self.run.as_ref().map(|run| run.ended)
            }
        };
        if !is_current {
            // Its tables and its position must be of one moment.
            let now = Journal::observe(&self.state.directory.journal())?.state()?;
            let exposed = now.exposed();
            let ended = exposed
                .iter()
                .filter(|table| table.exposure.ended_at.is_some());
            self.run = needed(&exposed, &self.state)?.map(|position| Run {
                ended: position,
                tables: ended.map(|table| table.oid).collect(),
                position: now.position,
                phase: Phase::AwaitingApply,
            });
        }
        while let Some(mut run) = self.run.take() {
            match self.advance(&mut run) {
                Ok(Advance::Done) => info!("the store has no value left that the masks hide"),
                Ok(Advance::Abandon) => {}
                Ok(Advance::Next(phase)) => self.run = Some(Run { phase, ..run }),
                waiting => {
                    self.run = Some(run);
                    return waiting.map(drop);
                }
            }
        }
        Ok(())
    }

    fn advance(&self, run: &mut Run) -> Result<Advance> {
        let Some(replica) = &self.state.replica else {
            return Ok(Advance::Done);
        };
        let store = || replica.snapshot(Scope::AllTables);
        let vacuum = |retain, full| {
            let options = Options {
                table: None,
                limits: Limits {
                    retain,
                    ..self.limits
                },
                dry_run: false,
                full,
                freeze: false,
            };
            self.vacuums.by_command(&self.state, &options)
        };
        Ok(match &mut run.phase {
            Phase::AwaitingApply if store()?.checkpoint().position < run.position => Advance::Wait,
            // It has got there by joining, and has yet to be sent those tables.
            Phase::AwaitingApply if store()?.attachment().need.is_some() => Advance::Abandon,
            Phase::AwaitingApply => match store()?.last_ending(&run.tables, run.position)? {
                Some((xid, lsn)) => Advance::Next(Phase::AwaitingHorizon(xid, lsn)),
                None => Advance::Next(Phase::Rewriting),
            },
            Phase::AwaitingHorizon(xid, lsn) => {
                let horizon = Outlook::new(&store()?, Duration::ZERO, &self.state.holds())?.horizon;
                if horizon.xmin <= *xid || !horizon.position.covers(*lsn) {
                    return Ok(Advance::Wait);
                }
                vacuum(Duration::ZERO, false)?;
                // A reader may have pinned the horizon meanwhile.
                match store()?.last_ending(&run.tables, run.position)? {
                    Some(_) => Advance::Wait,
                    None => Advance::Next(Phase::Rewriting),
                }
            }
            Phase::Rewriting => {
                failpoint::hold("clearing-vacuumed");
                // A stage that was behind may have refused such a value since the start.
                if let Some(letters) = LetterFile::open(&self.state.directory.dead_letters())? {
                    letters.forget_values()?;
                }
                vacuum(self.limits.retain, true)?;
                Advance::Next(Phase::Finishing(Expunction::default()))
            }
            Phase::Finishing(progress) => match replica.finish_clearing(run.ended, progress)? {
                true => Advance::Done,
                false => Advance::Wait,
            },
        })
    }
}

/// What comes of one phase.
enum Advance {
    Next(Phase),
    Wait,
    Abandon,
    Done,
}

impl ExposureStatus {
    /// Those that last. What cannot be read counts as not cleared.
    pub(super) fn all(state: &OpenState) -> Vec<Self> {
        let exposed = &state.journal.outstanding().exposed;
        if exposed.is_empty() {
            return Vec::new();
        }
        let cleared = (state.replica.as_ref())
            .map(|replica| replica.snapshot(Scope::NoTable)?.cleared_to())
            .map(Result::unwrap_or_default);
        let retained = state.journal.retained().ok().flatten();
        let kept_from = retained.map(|retained| retained.from).unwrap_or_default();
        let status = |table: &Exposed| {
            let position = table.exposure.ended_at;
            Self {
                table: table.name.to_string(),
                since: table.exposure.time,
                position,
                in_store: cleared.is_some_and(|to| position.is_none_or(|ended| to < ended)),
                in_journal: position.is_none_or(|ended| kept_from < ended),
            }
        };
        (exposed.iter().map(status))
            .filter(|it| it.in_store || it.in_journal)
            .collect()
    }

    /// One line for them all.
    pub fn warning(all: &[Self]) -> Option<String> {
        let first = all.first()?;
        let others = match all.len() - 1 {
            0 => String::new(),
            more => format!(" and {more} more"),
        };
        let since = all.iter().map(|it| it.since).max()?;
        let positions: Option<Vec<Position>> = all.iter().map(|it| it.position).collect();
        let until = match positions.and_then(|all| all.into_iter().max()) {
            Some(position) => format!("it is trimmed past {position}"),
            None => "every row has been sent again, and that is trimmed".into(),
        };
        let places = [
            (all.iter().any(|it| it.in_store)).then(|| "the store, until it is cleared".into()),
            (all.iter().any(|it| it.in_journal)).then(|| format!("the journal, until {until}")),
            Some("any topic, until Kafka's retention or compaction removes them".to_owned()),
        ];
        Some(format!(
            "values of {}{others} from before the masks of {since} are in {}",
            first.table,
            Vec::from_iter(places.into_iter().flatten()).join("; in ")
        ))
    }
}

//! What becomes of a stage between two attempts: it obeys a pause, is parked, or ends the run.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use tracing::{debug, error, info};

use crate::datadir::DataDir;
use crate::journal::{Journal, Progress};
use crate::runtime::{Occasion, Shutdown, Stages};
use crate::settings::{Config, OnHalt};
use crate::state::OpenState;
use crate::types::{Component, Error, ErrorKind, Position, Result, Stage};

const BACKOFF_MIN: Duration = Duration::from_secs(1);
const BACKOFF_MAX: Duration = Duration::from_secs(60);
/// A halt after an attempt of this length is a new one, and its back-off starts again.
const LONG_ATTEMPT: Duration = Duration::from_secs(600);
/// How often the same cause is logged.
const REPEAT_INTERVAL: Duration = Duration::from_secs(600);
/// An attempt that shows no progress has got past its error once it has lasted this long.
const PROBATION: Duration = Duration::from_secs(30);

/// Whether a stage may be tried again in this process after such an error.
fn can_be_parked(stage: Stage, kind: ErrorKind) -> bool {
    match kind {
        // Another attempt would fence the new owner in turn.
        ErrorKind::Fenced => false,
        // After a bug, nothing in memory can be trusted.
        ErrorKind::Internal => false,
        // Only a start opens sled anew, which it needs after a failed write, or rebuilds it.
        ErrorKind::Corrupt(Component::Clog) => false,
        ErrorKind::Io => stage != Stage::Clog,
        ErrorKind::Cancelled => false,
        ErrorKind::Unavailable
        | ErrorKind::Busy
        | ErrorKind::InvalidInput
        | ErrorKind::Refused
        | ErrorKind::TooLarge
        | ErrorKind::NotFound
        | ErrorKind::Precondition
        | ErrorKind::Corrupt(Component::Journal | Component::Store | Component::Metadata)
        | ErrorKind::Diverged => true,
    }
}

/// One stage's loop, less the work: await `turn`, make an attempt under `shutdown`, and give its
/// outcome to `ended`. Each attempt must start from what is stored, as after a kill.
pub struct Keeper {
    pub stage: Stage,
    /// The stage's own. It may request it, to stop its other threads.
    pub shutdown: Shutdown,
    run: Shutdown,
    stages: Stages,
    directory: DataDir,
    journal: Journal,
    on_halt: OnHalt,
    began: Instant,
    /// Before the next attempt. It is zero unless the last one halted.
    pause: Duration,
    backoff: Duration,
    logged: Option<(String, Instant)>,
}

impl Keeper {
    pub fn new(stage: Stage, state: &OpenState, config: &Config) -> Result<Self> {
        Ok(Self {
            stage,
            shutdown: state.stages.shutdown(stage)?,
            run: state.shutdown.clone(),
            stages: state.stages.clone(),
            directory: state.directory.clone(),
            journal: state.journal.clone(),
            // A run with an end would never reach it.
            on_halt: match config.is_finite() {
                true => OnHalt::Exit,
                false => config.settings.on_halt,
            },
            began: Instant::now(),
            pause: Duration::ZERO,
            backoff: BACKOFF_MIN,
            logged: None,
        })
    }

    /// Waits out a back-off and a pause. False at the run's shutdown.
    pub async fn turn(&mut self) -> bool {
        let Self { stages, stage, .. } = &*self;
        let turn = async {
            if !self.pause.is_zero() {
                _ = tokio::time::timeout(self.pause, stages.when_resumed(*stage)).await;
            }
            loop {
                match stages.begin(*stage) {
                    Some(occasion) => return occasion,
                    None => info!("{stage} is paused until `pgwake resume {stage}`"),
                }
                stages.when_resumed(*stage).await;
            }
        };
        let Some(occasion) = self.run.unless_requested(turn).await else {
            return false;
        };
        if occasion == Occasion::Resumed {
            info!("{stage} is resumed");
            (self.backoff, self.logged) = (BACKOFF_MIN, None);
        }
        self.began = Instant::now();
        true
    }

    /// Every stage's halt comes through here. Breaks with what the run is to end with.
    pub fn ended(&mut self, outcome: Result<()>) -> ControlFlow<Result<()>> {
        let halt = match outcome {
            Err(error) if error.is_cancelled() && self.shutdown.is_requested() => None,
            Err(error) if !self.parks(&error) => return ControlFlow::Break(Err(error)),
            outcome => outcome.err(),
        };
        self.pause = Duration::ZERO;
        if let Some(error) = &halt {
            if self.began.elapsed() >= LONG_ATTEMPT {
                self.backoff = BACKOFF_MIN;
            }
            self.pause = self.backoff;
            self.backoff = (self.backoff * 2).min(BACKOFF_MAX);
            self.log(error);
        }
        self.stages.end(self.stage, halt);
        match self.run.is_requested() {
            true => ControlFlow::Break(Ok(())),
            false => ControlFlow::Continue(()),
        }
    }

    /// During the first copy no stage is parked: it would fill the journal, and the copy would
    /// wait with its snapshot held.
    fn parks(&self, error: &Error) -> bool {
        // The manifest says so only a moment after the journal.
        let is_copied = || {
            self.journal.tail().position > Position::default()
                || (self.directory.manifest()).is_ok_and(|manifest| !manifest.phase.is_copying())
        };
        self.on_halt == OnHalt::Park && can_be_parked(self.stage, error.kind) && is_copied()
    }

    fn log(&mut self, error: &Error) {
        let stage = self.stage;
        let is_repeated = (self.logged.as_ref())
            .is_some_and(|(cause, at)| *cause == error.cause && at.elapsed() < REPEAT_INTERVAL);
        if is_repeated {
            debug!("{stage} halted again: {}", error.cause);
        } else {
            error!("{stage} halted, and is tried again while the others go on: {error}");
            self.logged = Some((error.cause.clone(), Instant::now()));
        }
    }

    /// The loop, for a stage that has a thread to itself.
    pub fn repeat(mut self, mut attempt: impl FnMut(&Shutdown) -> Result<()>) -> Result<()> {
        let timers = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()?;
        while timers.block_on(self.turn()) {
            let outcome = attempt(&self.shutdown);
            if outcome.is_ok() {
                // It may have come to `--until`.
                self.shutdown.sleep(Duration::MAX);
            }
            if let ControlFlow::Break(outcome) = self.ended(outcome) {
                return outcome;
            }
        }
        Ok(())
    }

    /// The task that takes the stage for running again once an attempt has got past its error.
    /// `progress` gives a future for each attempt, which resolves when that has moved on.
    pub fn probation<F: Future<Output = ()>, P: Fn() -> F>(
        &self,
        progress: P,
    ) -> impl Future<Output = ()> + use<F, P> {
        let (stages, stage) = (self.stages.clone(), self.stage);
        async move {
            loop {
                let changed = stages.changed();
                // Taken before the attempt begins, which may do all its work at once.
                let moved = progress();
                tokio::select! {
                    biased;
                    () = stages.when_trying(stage, true) => {}
                    () = changed => continue,
                }
                tokio::select! {
                    biased;
                    () = stages.when_trying(stage, false) => {}
                    _ = tokio::time::timeout(PROBATION, moved) => {
                        if stages.recover(stage) {
                            info!("{stage} is running again");
                        }
                    }
                }
            }
        }
    }
}

/// Resolves once a reader is further than it is now; for another stage, never.
pub fn advance_of(progress: Option<Progress>) -> impl Future<Output = ()> {
    let from = progress.as_ref().map(Progress::reached);
    async move {
        match progress {
            Some(progress) => _ = progress.when(|now| Some(now.reached) > from).await,
            None => std::future::pending().await,
        }
    }
}

//! What each stage of a run is told to do, and what it is doing.
//!
//! Commands give orders, and the supervisor reports phases. Whoever waits for a stage watches both,
//! so that no wait outlasts the stage that it needs.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use super::condition::{Condition, State};
use super::shutdown::Shutdown;
use crate::types::{Error, Result, Stage};

/// What the operator wants of a stage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    #[default]
    Run,
    Pause,
    /// It is paused, and nothing is kept for it.
    Detach,
}

/// Every order other than `Run`.
pub type Orders = BTreeMap<Stage, Order>;

/// Where a stage is in the supervisor's loop.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Phase {
    Running,
    /// It is being tried again after this error, and has yet to get past it. It still shows as
    /// halted, or each attempt would clear an alert.
    Trying(Error),
    Halted(Error),
    /// It has obeyed an order.
    Stopped,
}

/// Why an attempt begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    /// The run has started, or a back-off has passed.
    Routine,
    Resumed,
}

struct Entry {
    order: Order,
    phase: Phase,
    /// It is to start again without waiting for its back-off.
    is_resumed: bool,
    /// Requested whenever the stage is stopped, or is to stop.
    shutdown: Shutdown,
    needs: Vec<Stage>,
}

#[derive(Default)]
struct Board {
    entries: BTreeMap<Stage, Entry>,
    /// The reader that a full journal waits for.
    journal_holder: Option<Stage>,
}

impl Board {
    /// Why the stage will do nothing more by itself.
    fn own_obstacle(&self, stage: Stage) -> Option<Error> {
        let entry = self.entries.get(&stage)?;
        let resume = format!("run `pgwake resume {stage}`");
        let (cause, remedy) = match (entry.order, &entry.phase) {
            (Order::Pause, _) => (format!("{stage} is paused"), resume),
            (Order::Detach, _) => (format!("{stage} is detached"), resume),
            (Order::Run, Phase::Halted(error)) if !entry.is_resumed => (
                format!("{stage} halted: {}", error.cause),
                (error.remedy.clone()).unwrap_or(format!("remove the cause, and {resume}")),
            ),
            (Order::Run, _) => return None,
        };
        Some(Error::precondition(cause).remedy(remedy))
    }

    fn waits_for(&self, stage: Stage) -> Option<Stage> {
        let mut needs = self.entries.get(&stage)?.needs.iter().copied();
        needs.find(|need| self.own_obstacle(*need).is_some())
    }

    fn obstacle(&self, stage: Stage) -> Option<Error> {
        let of_other = || {
            let other = self.waits_for(stage)?;
            let error = self.own_obstacle(other)?;
            let cause = format!("{stage} waits for {other}, and {}", error.cause);
            Some(Error { cause, ..error })
        };
        let of_journal = || {
            let holder = self.journal_holder.filter(|_| stage == Stage::Capture)?;
            self.full_journal(holder, self.obstacle(holder)?)
        };
        (self.own_obstacle(stage).or_else(of_other)).or_else(of_journal)
    }

    /// What an obstacle of the reader that holds a full journal means for the source.
    fn full_journal(&self, holder: Stage, obstacle: Error) -> Option<Error> {
        // A detached one is about to be let go of.
        (self.entries.get(&holder)).filter(|entry| entry.order != Order::Detach)?;
        let mut remedy = obstacle.remedy.unwrap_or("remove the cause".into());
        if holder.can_be_detached() {
            remedy += &format!("; or run `pgwake detach {holder}`, and resume it later");
        }
        let cause = obstacle.cause;
        let cause = format!("the journal is full, and the source keeps WAL, because {cause}");
        Some(Error::precondition(cause).remedy(remedy))
    }

    fn condition(&self, stage: Stage, entry: &Entry) -> Condition {
        let (state, error) = match (entry.order, &entry.phase, entry.shutdown.setback()) {
            (Order::Pause | Order::Detach, ..) => (State::Paused, None),
            (_, Phase::Running | Phase::Trying(_), Some(error)) => (State::Retrying, Some(error)),
            (_, Phase::Trying(error) | Phase::Halted(error), _) => {
                (State::Halted, Some(error.clone()))
            }
            (_, Phase::Running | Phase::Stopped, _) => (State::Running, None),
        };
        let resume = (state == State::Paused).then(|| format!("run `pgwake resume {stage}`"));
        Condition {
            stage,
            state,
            kind: error.as_ref().map(|error| error.kind.name().into()),
            cause: error.as_ref().map(|error| error.cause.clone()),
            remedy: error.and_then(|error| error.remedy).or(resume),
            detached: entry.order == Order::Detach,
            waits_for: self.waits_for(stage),
        }
    }
}

/// The stages of one directory. Clones share them.
#[derive(Clone, Default)]
pub struct Stages {
    board: watch::Sender<Board>,
    /// Held while an order is changed, and while the journal is trimmed.
    orders: Arc<Mutex<()>>,
}

impl Stages {
    /// Adds a stage, which cannot work without those that it `needs`.
    pub fn add(&self, stage: Stage, order: Order, needs: &[Stage], run: &Shutdown) {
        let shutdown = run.child();
        let phase = match order {
            Order::Run => Phase::Running,
            Order::Pause | Order::Detach => {
                shutdown.request();
                Phase::Stopped
            }
        };
        let entry = Entry {
            order,
            phase,
            is_resumed: false,
            shutdown,
            needs: needs.into(),
        };
        (self.board).send_modify(|board| _ = board.entries.insert(stage, entry));
    }

    /// Adds a stage that is never started again, so that what it retries under `run` shows.
    pub fn add_lifelong(&self, stage: Stage, run: &Shutdown) {
        self.add(stage, Order::Run, &[], run);
        self.change(stage, |entry| entry.shutdown = run.clone());
    }

    pub fn add_need(&self, stage: Stage, need: Stage) {
        self.change(stage, |entry| entry.needs.push(need));
    }

    fn change(&self, stage: Stage, change: impl FnOnce(&mut Entry)) {
        (self.board).send_modify(|board| _ = board.entries.get_mut(&stage).map(change));
    }

    fn look<T>(&self, stage: Stage, look: impl FnOnce(&Entry) -> T) -> Option<T> {
        self.board.borrow().entries.get(&stage).map(look)
    }

    async fn when(&self, stage: Stage, holds: impl Fn(&Entry) -> bool) {
        let holds = |board: &Board| board.entries.get(&stage).is_none_or(&holds);
        // The channel cannot close, since `self` has its sender.
        _ = self.board.subscribe().wait_for(holds).await;
    }

    /// The stage's own shutdown, which is the same for all of its attempts.
    pub fn shutdown(&self, stage: Stage) -> Result<Shutdown> {
        let shutdown = self.look(stage, |entry| entry.shutdown.clone());
        shutdown.ok_or_else(|| Error::internal(format!("{stage} is not among the stages")))
    }

    /// While this is held, no stage is attached again. Without it, a stage could find its
    /// checkpoint in a segment that the trimmer has already decided to remove.
    pub fn hold_orders(&self) -> MutexGuard<'_, ()> {
        self.orders.lock()
    }

    /// Gives an order once `save` has made it durable. `Run` also ends a halted stage's back-off.
    pub fn order(&self, stage: Stage, save: impl FnOnce() -> Result<Order>) -> Result<()> {
        let _held = self.hold_orders();
        let order = save()?;
        self.change(stage, |entry| {
            entry.is_resumed =
                order == Order::Run && (entry.order != Order::Run || entry.phase != Phase::Running);
            entry.order = order;
            if order != Order::Run {
                entry.shutdown.request();
            }
        });
        Ok(())
    }

    /// Resolves once the stage has stopped or started, as its latest order says.
    pub async fn when_obeyed(&self, stage: Stage) {
        let has_obeyed = |entry: &Entry| match (entry.order, &entry.phase) {
            (Order::Run, Phase::Trying(_)) => true,
            (Order::Run, _) => !entry.is_resumed,
            (_, phase) => matches!(phase, Phase::Stopped | Phase::Halted(_)),
        };
        self.when(stage, has_obeyed).await;
    }

    pub async fn when_resumed(&self, stage: Stage) {
        self.when(stage, |entry| entry.is_resumed).await;
    }

    /// Notes that an attempt begins, unless an order forbids it.
    pub fn begin(&self, stage: Stage) -> Option<Occasion> {
        let mut begun = None;
        self.change(stage, |entry| {
            if entry.order != Order::Run {
                if entry.phase == Phase::Running {
                    entry.phase = Phase::Stopped;
                }
                return;
            }
            entry.shutdown.renew();
            entry.phase = match &entry.phase {
                Phase::Halted(error) if !entry.is_resumed => Phase::Trying(error.clone()),
                _ => Phase::Running,
            };
            begun = Some(match std::mem::take(&mut entry.is_resumed) {
                true => Occasion::Resumed,
                false => Occasion::Routine,
            });
        });
        begun
    }

    /// Notes that an attempt has ended: with a `halt`, or because it was told to.
    pub fn end(&self, stage: Stage, halt: Option<Error>) {
        self.change(stage, |entry| {
            entry.shutdown.request();
            entry.phase = halt.map_or(Phase::Stopped, Phase::Halted);
        });
    }

    /// Resolves once a halted stage is being tried again, or is not, as `is_trying` says.
    pub async fn when_trying(&self, stage: Stage, is_trying: bool) {
        let holds = |entry: &Entry| matches!(entry.phase, Phase::Trying(_)) == is_trying;
        self.when(stage, holds).await;
    }

    /// Notes that a stage which is being tried again has got past its error. Says whether it was.
    pub fn recover(&self, stage: Stage) -> bool {
        let mut was_trying = false;
        self.change(stage, |entry| {
            was_trying = matches!(entry.phase, Phase::Trying(_));
            if was_trying {
                entry.phase = Phase::Running;
                entry.is_resumed = false;
            }
        });
        was_trying
    }

    /// The error that the stage has halted with, and has not got past.
    pub fn halt(&self, stage: Stage) -> Option<Error> {
        self.look(stage, |entry| match &entry.phase {
            Phase::Trying(error) | Phase::Halted(error) => Some(error.clone()),
            Phase::Running | Phase::Stopped => None,
        })?
    }

    /// Whether the stage is detached and has stopped, so that nothing need be kept for it.
    pub fn is_detached(&self, stage: Stage) -> bool {
        let is_detached = |entry: &Entry| {
            entry.order == Order::Detach && matches!(entry.phase, Phase::Stopped | Phase::Halted(_))
        };
        self.look(stage, is_detached).unwrap_or(false)
    }

    /// Why a wait for the stage would not end: it is paused or halted, or one is that it needs.
    pub fn obstacle(&self, stage: Stage) -> Option<Error> {
        self.board.borrow().obstacle(stage)
    }

    /// Awaits `work`, or fails as soon as one of the `needed` stages has an obstacle.
    pub async fn unless_in_the_way<T>(
        &self,
        needed: &[Stage],
        work: impl Future<Output = T>,
    ) -> Result<T> {
        let obstacle = async {
            let mut changes = self.board.subscribe();
            loop {
                if let Some(error) = needed.iter().find_map(|stage| self.obstacle(*stage)) {
                    return error;
                }
                _ = changes.changed().await;
            }
        };
        tokio::select! {
            biased;
            error = obstacle => Err(error),
            done = work => Ok(done),
        }
    }

    /// Resolves at the next change after this call.
    pub fn changed(&self) -> impl Future<Output = ()> + use<> {
        let mut changes = self.board.subscribe();
        async move { _ = changes.changed().await }
    }

    /// Notes which reader a full journal waits for.
    pub fn set_journal_holder(&self, holder: Option<Stage>) {
        self.board.send_if_modified(|board| {
            std::mem::replace(&mut board.journal_holder, holder) != holder
        });
    }

    /// The reader that holds a full journal, and why, unless it is only slow.
    pub fn full_journal(&self) -> Option<(Stage, Error)> {
        let board = self.board.borrow();
        let holder = board.journal_holder?;
        let failure = || {
            let found = board.condition(holder, board.entries.get(&holder)?);
            let cause = format!("{holder} is {}: {}", found.state.name(), found.cause?);
            Some(Error {
                remedy: found.remedy,
                ..Error::precondition(cause)
            })
        };
        let obstacle = board.obstacle(holder).or_else(failure)?;
        Some((holder, board.full_journal(holder, obstacle)?))
    }

    /// Each stage's state in a process that runs them.
    pub fn conditions(&self) -> Vec<Condition> {
        let board = self.board.borrow();
        let entries = board.entries.iter();
        (entries.map(|(stage, entry)| board.condition(*stage, entry))).collect()
    }
}

//! Starts the backfill scheduler and the scheduled verification, each on a thread of its own.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tracing::warn;

use super::keeper::Keeper;
use super::replica_access::LocalReplica;
use super::threads::Supervisor;
use crate::backfill::{BackfillScheduler, Context, Incoming, Policy};
use crate::capture::Insertion;
use crate::journal::TableState;
use crate::row::TableOid;
use crate::runtime::Order;
use crate::settings::Config;
use crate::state::{Pipeline, Readers};
use crate::types::{Error, Result, Stage};

/// How long a halt for a schema change waits for apply, so that `status` shows the table as stale.
const STALE_MARK_TIMEOUT: Duration = Duration::from_secs(5);

type Tables = BTreeMap<TableOid, TableState>;

/// It has a thread of its own: it must not hold a snapshot while a backfill keeps the thread busy.
pub fn start_verify(
    supervisor: &mut Supervisor,
    config: &Config,
    pipeline: &Pipeline,
    context: Arc<Context<LocalReplica>>,
) -> Result<()> {
    let state = &pipeline.state;
    let schedule = config.settings.backfill.schedule(&state.directory);
    let Some((schedule, backfills)) = schedule.zip(pipeline.backfills.clone()) else {
        return Ok(());
    };
    let needs = [Stage::Capture, Stage::Apply, Stage::Clog];
    (state.stages).add(Stage::Verify, Order::Run, &needs, &state.shutdown);
    let stages = state.stages.clone();
    let keeper = Keeper::new(Stage::Verify, state, config)?;
    supervisor.keep(
        keeper,
        || None,
        move |shutdown| {
            shutdown.run_until(async {
                // A pass without them would count every table as failed.
                loop {
                    let changed = stages.changed();
                    if needs.iter().any(|need| stages.obstacle(*need).is_some()) {
                        changed.await;
                        continue;
                    }
                    let passes = schedule.follow(&*context, &backfills);
                    if let Ok(Err(error)) = stages.unless_in_the_way(&needs, passes).await {
                        return error;
                    }
                }
            })
        },
    )
}

/// What outlasts one scheduler. While the stage is paused or halted, one runs that only polls.
pub struct Scheduling {
    pub context: Arc<Context<LocalReplica>>,
    pub pipeline: Pipeline,
    pub insert: mpsc::Sender<Insertion>,
    pub requests: Incoming,
    /// The tables as capture began with them, until a scheduler has taken them.
    pub first_tables: Option<Tables>,
    pub policy: (Policy, Duration),
    pub is_shared: bool,
}

impl Scheduling {
    pub fn start(mut self, supervisor: &mut Supervisor, config: &Config) -> Result<()> {
        let keeper = Keeper::new(Stage::Backfill, &self.pipeline.state, config)?;
        supervisor.spawn_service(keeper.probation(std::future::pending));
        supervisor.spawn(Stage::Backfill, move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let outcome = runtime.block_on(self.repeat(keeper));
            runtime.shutdown_background();
            outcome
        })
    }

    async fn repeat(&mut self, mut keeper: Keeper) -> Result<()> {
        loop {
            let has_turn = tokio::select! {
                biased;
                has_turn = keeper.turn() => has_turn,
                has_turn = self.poll() => has_turn,
            };
            if !has_turn {
                return Ok(());
            }
            let shutdown = &keeper.shutdown;
            let halt = shutdown.unless_requested(self.schedule(None)).await;
            if halt.is_some() {
                let applied = self.pipeline.catch_up(None, Readers::ClogAndApply);
                let applied = tokio::time::timeout(STALE_MARK_TIMEOUT, applied);
                shutdown.unless_requested(applied).await;
            }
            if let ControlFlow::Break(outcome) = keeper.ended(halt.map_or(Ok(()), Err)) {
                return outcome;
            }
        }
    }

    /// Polls the catalog, and runs no job, until it is dropped.
    async fn poll<Never>(&mut self) -> Never {
        let stages = self.pipeline.state.stages.clone();
        let obstacle = || {
            let obstacle = stages.obstacle(Stage::Backfill);
            obstacle.unwrap_or_else(|| Error::cancelled("backfill is starting"))
        };
        let error = self.schedule(Some(&obstacle)).await;
        if !error.is_cancelled() {
            warn!("cannot poll the catalog until backfill runs again: {error}");
        }
        std::future::pending().await
    }

    async fn schedule(&mut self, obstacle: Option<&dyn Fn() -> Error>) -> Error {
        let tables = match self.tables().await {
            Ok(tables) => tables,
            Err(error) => return error,
        };
        let insert = self.insert.clone();
        let mut scheduler =
            BackfillScheduler::new(&*self.context, tables, insert, self.policy, self.is_shared);
        if let Some(obstacle) = obstacle {
            scheduler = scheduler.without_jobs(obstacle);
        }
        scheduler.follow(&mut self.requests).await
    }

    /// The tables as the journal has them. The last scheduler's last write may not be durable yet,
    /// and a fresh mark comes after it.
    async fn tables(&mut self) -> Result<Tables> {
        if let Some(tables) = self.first_tables.take() {
            return Ok(tables);
        }
        self.pipeline.marks.request_mark().await?;
        Ok(self.context.journal.join_point()?.state.tables)
    }
}

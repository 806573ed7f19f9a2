//! The owner of every thread and task of a run.

use std::thread::{self, JoinHandle};

use tokio::task::JoinSet;

use super::keeper::{Keeper, advance_of};
use crate::journal::Progress;
use crate::runtime::Shutdown;
use crate::types::{Context, Error, Result, Stage};

/// Owns the running stages. If a thread ends with an error it shuts the others down, since a
/// pipeline with a dead stage must not look alive. One that ends as `Cancelled` has not failed. Its
/// tasks need a `LocalSet`.
pub struct Supervisor {
    shutdown: Shutdown,
    threads: Vec<(Stage, JoinHandle<Result<()>>)>,
    tasks: JoinSet<Result<()>>,
}

fn unless_cancelled(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| {
        if error.is_cancelled() {
            Ok(())
        } else {
            Err(error)
        }
    })
}

impl Supervisor {
    pub fn new(shutdown: &Shutdown) -> Self {
        Self {
            shutdown: shutdown.clone(),
            threads: Vec::new(),
            tasks: JoinSet::new(),
        }
    }

    /// Starts a stage on a thread of its own. It must return by itself at a shutdown.
    pub fn spawn(
        &mut self,
        stage: Stage,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let shutdown = self.shutdown.clone();
        let supervised = move || unless_cancelled(shutdown.request_on_failure(work));
        let thread = thread::Builder::new()
            .name(stage.name().into())
            .spawn(supervised)?;
        self.threads.push((stage, thread));
        Ok(())
    }

    /// Starts a stage that its `Keeper` may stop and start again. A reader has a `progress`.
    pub fn keep(
        &mut self,
        keeper: Keeper,
        progress: impl Fn() -> Option<Progress> + 'static,
        attempt: impl FnMut(&Shutdown) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        self.spawn_service(keeper.probation(move || advance_of(progress())));
        self.spawn(keeper.stage, move || keeper.repeat(attempt))
    }

    /// Starts a task that serves the stages, on this thread. It is dropped at a shutdown.
    pub fn spawn_service(&mut self, service: impl Future<Output = ()> + 'static) {
        self.tasks.spawn_local(async {
            service.await;
            Ok(())
        });
    }

    /// Starts a task whose end, for good or ill, is the end of the run.
    pub fn spawn_goal(&mut self, goal: impl Future<Output = Result<()>> + 'static) {
        let shutdown = self.shutdown.clone();
        self.tasks.spawn_local(async move {
            let outcome = goal.await;
            shutdown.request();
            outcome
        });
    }

    /// Shuts everything down, and returns the first error. `main` is the outcome of what ran on
    /// this thread. A stage's error comes before it, being its cause and not its effect.
    pub async fn join(mut self, main: Result<()>) -> Result<()> {
        self.shutdown.request();
        self.tasks.abort_all();
        let mut outcomes = vec![unless_cancelled(main)];
        while let Some(joined) = self.tasks.join_next().await {
            outcomes.extend(joined.ok().map(unless_cancelled));
        }
        let join = |(stage, thread): (Stage, JoinHandle<Result<()>>)| {
            let outcome = thread
                .join()
                .unwrap_or_else(|_| Err(Error::internal("it panicked")));
            outcome.context(|| format!("{stage} halted"))
        };
        let of_stages: Vec<Result<()>> = self.threads.into_iter().map(join).collect();
        of_stages.into_iter().chain(outcomes).collect()
    }
}

#[tokio::test]
async fn a_failed_stage_stops_the_others_and_is_the_one_reported() {
    let shutdown = Shutdown::default();
    let mut supervisor = Supervisor::new(&shutdown);
    let of_clog = shutdown.clone();
    let clog = move || {
        of_clog.sleep(std::time::Duration::MAX);
        Err(Error::cancelled("pgwake is stopping"))
    };
    supervisor.spawn(Stage::Clog, clog).unwrap();
    supervisor
        .spawn(Stage::Feed, || Err(Error::fenced("another took over")))
        .unwrap();
    shutdown.requested().await;
    let outcome = supervisor.join(Err(Error::internal("an effect"))).await;
    assert_eq!(
        outcome,
        Err(Error::fenced("feed halted: another took over"))
    );
}

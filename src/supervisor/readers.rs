//! Starts the stages that read the journal, and autovacuum.

use std::sync::Arc;

use tracing::debug;

use super::keeper::Keeper;
use super::threads::Supervisor;
use crate::clog;
use crate::datadir::Manifest;
use crate::feed::{Aborts, Feed, KafkaSinkConfig, Refusals, SinkConfig};
use crate::journal::Progress;
use crate::replica::vacuum::Autovacuum;
use crate::runtime::Shutdown;
use crate::settings::Config;
use crate::state::{Clearing, OpenState, Vacuums};
use crate::types::{Result, Stage};

pub fn start_readers(
    supervisor: &mut Supervisor,
    config: &Config,
    manifest: &Manifest,
    state: &Arc<OpenState>,
    vacuums: Arc<Vacuums>,
) -> Result<()> {
    start_clog(supervisor, config, state.clone())?;
    start_apply(supervisor, config, state.clone(), vacuums.clone())?;
    start_feed(supervisor, config, manifest, state.clone())?;
    start_autovacuum(supervisor, config, manifest, state.clone(), vacuums)
}

/// Gives a reader's progress, as it is when asked.
fn progress_of(stage: Stage, state: &Arc<OpenState>) -> impl Fn() -> Option<Progress> + use<> {
    let state = state.clone();
    move || {
        let found = state.readers().find(|(reader, _)| *reader == stage);
        found.map(|(_, progress)| progress.clone())
    }
}

fn start_clog(supervisor: &mut Supervisor, config: &Config, state: Arc<OpenState>) -> Result<()> {
    let age_max = config.settings.audit_max_age;
    let keeper = Keeper::new(Stage::Clog, &state, config)?;
    supervisor.keep(keeper, progress_of(Stage::Clog, &state), move |shutdown| {
        let OpenState {
            clog,
            journal,
            clog_progress,
            ..
        } = &*state;
        clog::follow(clog, journal, clog_progress, age_max, shutdown).or_else(|error| {
            let mut clog = clog.lock();
            clog.forget_unwritten()?;
            clog_progress.set(clog.checkpoint(), clog.durable_checkpoint());
            Err(error)
        })
    })
}

fn start_apply(
    supervisor: &mut Supervisor,
    config: &Config,
    state: Arc<OpenState>,
    vacuums: Arc<Vacuums>,
) -> Result<()> {
    if state.replica.is_none() {
        return Ok(());
    }
    let until = config.until_position();
    let keeper = Keeper::new(Stage::Apply, &state, config)?;
    let mut has_failed = false;
    supervisor.keep(keeper, progress_of(Stage::Apply, &state), move |shutdown| {
        let Some(replica) = &state.replica else {
            return Ok(());
        };
        if has_failed {
            replica.reset()?;
        }
        let outcome = replica.follow(&state.journal, until, shutdown);
        has_failed = outcome.is_err();
        // A pause promises that the store is left alone.
        if shutdown.is_requested() {
            vacuums.wait_for_end();
        }
        outcome
    })
}

fn start_feed(
    supervisor: &mut Supervisor,
    config: &Config,
    manifest: &Manifest,
    state: Arc<OpenState>,
) -> Result<()> {
    let (Some(cluster), Some(progress)) = (&config.kafka, state.feed_progress.clone()) else {
        return Ok(());
    };
    let settings = &config.settings.feed;
    let directory = &state.directory;
    let sink = SinkConfig::Kafka(KafkaSinkConfig {
        cluster: cluster.clone(),
        delivery: settings.delivery.clone(),
        owner: manifest.owner(),
        destinations: directory.destinations(),
        fills_new: config.settings.backfill.first_copy,
        has_store: config.store.is_some(),
        has_other_scope: manifest.binding.changes.revision > 0,
        scratch: directory.path().into(),
        backlog: state.feed_backlog.clone(),
        delivered: (config.confirms_delivered()).then(|| state.delivered.clone()),
        journal_topic: config.journal_topic.clone(),
    });
    let keeper = Keeper::new(Stage::Feed, &state, config)?;
    if settings.aborts_topic {
        state.stages.add_need(Stage::Feed, Stage::Clog);
    }
    let feed = Feed {
        sink,
        style: settings.style.clone(),
        publisher: manifest.publisher(),
        refusals: Refusals {
            letters: state.letters.clone(),
            file: settings.delivery.dead_letter.clone(),
            skips_all: false,
        },
        checkpoint_path: directory.feed_checkpoint(),
        claims_path: directory.feed_claims(),
        full_rows: config.full_rows.then(|| directory.store()),
        applied: state
            .replica
            .as_ref()
            .map(|replica| replica.applied().clone()),
        aborts: settings
            .aborts_topic
            .then(|| aborts_of(state.clone(), keeper.shutdown.clone())),
        until: config.until_position(),
    };
    supervisor.keep(keeper, progress_of(Stage::Feed, &state), move |shutdown| {
        feed.follow(&state.journal, &progress, shutdown)
    })
}

/// The feed's way to the clog's record of each abort.
fn aborts_of(state: Arc<OpenState>, shutdown: Shutdown) -> Aborts {
    Box::new(move |at, event, each| {
        let OpenState {
            clog,
            clog_progress,
            ..
        } = &*state;
        clog::aborts_named_at(clog, clog_progress, at, event, &shutdown, each)
    })
}

fn start_autovacuum(
    supervisor: &mut Supervisor,
    config: &Config,
    manifest: &Manifest,
    state: Arc<OpenState>,
    vacuums: Arc<Vacuums>,
) -> Result<()> {
    let limits = config.settings.vacuum.limits();
    let mut autovacuum = Autovacuum::new(config.settings.autovacuum.policy());
    let naptime = autovacuum.policy.naptime;
    let mut clearing = Clearing::new(manifest, state.clone(), vacuums.clone(), limits);
    let keeper = Keeper::new(Stage::Autovacuum, &state, config)?;
    let mut has_failed = false;
    supervisor.keep(
        keeper,
        || None,
        move |shutdown| {
            while std::mem::take(&mut has_failed) || clearing.fill_nap(naptime, shutdown) {
                match vacuums.automatic(&state, &mut autovacuum, limits) {
                    Err(error) if !error.is_retryable() && !error.is_cancelled() => {
                        has_failed = true;
                        return Err(error);
                    }
                    outcome => debug!("autovacuum: {outcome:?}"),
                }
            }
            Ok(())
        },
    )
}

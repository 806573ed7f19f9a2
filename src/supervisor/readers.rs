//! Starts the stages that read the journal, and autovacuum.

use std::sync::Arc;

use tracing::debug;

use super::threads::Supervisor;
use crate::clog;
use crate::datadir::Manifest;
use crate::feed::{Aborts, Feed, KafkaSinkConfig, SinkConfig};
use crate::replica::vacuum::Autovacuum;
use crate::settings::Config;
use crate::state::{OpenState, Vacuums};
use crate::types::{Result, Stage};

pub fn start_readers(
    supervisor: &mut Supervisor,
    config: &Config,
    manifest: &Manifest,
    state: &Arc<OpenState>,
    vacuums: Arc<Vacuums>,
) -> Result<()> {
    start_clog(supervisor, config, state.clone())?;
    start_apply(supervisor, config, state.clone())?;
    start_feed(supervisor, config, manifest, state.clone())?;
    start_autovacuum(supervisor, config, state.clone(), vacuums)
}

fn start_clog(supervisor: &mut Supervisor, config: &Config, state: Arc<OpenState>) -> Result<()> {
    let age_max = config.settings.audit_max_age;
    supervisor.spawn(Stage::Clog, move || {
        let OpenState {
            clog,
            journal,
            clog_progress,
            shutdown,
            ..
        } = &*state;
        clog::follow(clog, journal, clog_progress, age_max, shutdown)
    })
}

fn start_apply(supervisor: &mut Supervisor, config: &Config, state: Arc<OpenState>) -> Result<()> {
    let until = config.until_position();
    supervisor.spawn(Stage::Apply, move || match &state.replica {
        Some(replica) => replica.follow(&state.journal, until, &state.shutdown),
        None => Ok(()),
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
        receipts_path: directory.feed_receipts(),
        journal_topic: config.journal_topic.clone(),
    });
    let feed = Feed {
        sink,
        style: settings.style.clone(),
        publisher: manifest.publisher(),
        checkpoint_path: directory.feed_checkpoint(),
        claims_path: directory.feed_claims(),
        full_rows: config.full_rows.then(|| directory.store()),
        applied: state
            .replica
            .as_ref()
            .map(|replica| replica.applied().clone()),
        aborts: settings.aborts_topic.then(|| aborts_of(state.clone())),
        until: config.until_position(),
    };
    supervisor.spawn(Stage::Feed, move || {
        feed.follow(&state.journal, &progress, &state.shutdown)
    })
}

/// The feed's way to the clog's record of each abort.
fn aborts_of(state: Arc<OpenState>) -> Aborts {
    Box::new(move |at, event, each| {
        let OpenState {
            clog,
            clog_progress,
            shutdown,
            ..
        } = &*state;
        clog::aborts_named_at(clog, clog_progress, at, event, shutdown, each)
    })
}

fn start_autovacuum(
    supervisor: &mut Supervisor,
    config: &Config,
    state: Arc<OpenState>,
    vacuums: Arc<Vacuums>,
) -> Result<()> {
    let limits = config.settings.vacuum.limits();
    let mut autovacuum = Autovacuum::new(config.settings.autovacuum.policy());
    supervisor.spawn(Stage::Autovacuum, move || {
        while state.shutdown.sleep(autovacuum.policy.naptime) {
            match vacuums.automatic(&state, &mut autovacuum, limits) {
                Err(error) if !error.is_retryable() && !error.is_cancelled() => return Err(error),
                outcome => debug!("autovacuum: {outcome:?}"),
            }
        }
        Ok(())
    })
}

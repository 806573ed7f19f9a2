//! A run from beginning to end.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::LocalSet;
use tracing::{info, warn};

use super::admin::Admin;
use super::capture::{CaptureSide, Inbox};
use super::readers::start_readers;
use super::threads::Supervisor;
use crate::admin::{self, DropRequest, HttpServer};
use crate::backfill::BackfillHandle;
use crate::capture::{ConnectionState, MarkRequests};
use crate::clog::Clog;
use crate::datadir::{DataDir, Manifest, RunLocks};
use crate::journal::{self, Builder};
use crate::runtime::Shutdown;
use crate::settings::Config;
use crate::startup::{self, Start, teardown};
use crate::state::{OpenState, Pipeline, Vacuums};
use crate::types::{Error, Result, Stage};

/// Follows the source until a shutdown, `--until`, or a halt that is not parked.
pub async fn run(directory: &DataDir, config: &Config, shutdown: &Shutdown) -> Result<()> {
    directory.create()?;
    let bind = |address| HttpServer::bind(address, config.token.clone());
    let http = config.listen().map(bind).transpose()?;
    let prepare = async {
        let locks = RunLocks::take(directory).await?;
        Ok::<_, Error>((locks, startup::prepare(directory, config, shutdown).await?))
    };
    let Some(prepared) = shutdown.unless_requested(prepare).await else {
        return Ok(());
    };
    let (_locks, start) = prepared?;

    let (drop_requests, mut asked_to_drop) = mpsc::channel(1);
    let admin = Admin {
        http,
        drop_requests,
    };
    let outcome = LocalSet::new()
        .run_until(follow(directory, config, start, admin, shutdown))
        .await;
    admin::remove_socket(directory)?;
    match asked_to_drop.try_recv() {
        Ok(request) => drop_pipeline(directory, config, request).await?,
        Err(_) => leave(directory, config, outcome.as_ref().err()).await?,
    }
    outcome
}

/// Runs the stages, and returns once all have ended and their files are closed.
async fn follow(
    directory: &DataDir,
    config: &Config,
    start: Start,
    admin: Admin,
    shutdown: &Shutdown,
) -> Result<()> {
    let (mut state, builder) = open(directory, config, &start.manifest, shutdown)?;
    state.prepare_letters(start.manifest.phase.is_copying())?;
    let closed = state.closed();
    let (marks, mark_requests) = MarkRequests::new();
    let (backfills, backfill_requests) = BackfillHandle::new();
    let pipeline = Pipeline {
        state: Arc::new(state),
        marks,
        backfills: config.source.is_some().then_some(backfills),
    };
    let inbox = Inbox {
        mark_requests,
        backfill_requests,
    };

    let mut supervisor = Supervisor::new(shutdown);
    let main = async {
        let vacuums = Arc::new(Vacuums::default());
        let manifest = start.manifest.clone();
        admin.start(&mut supervisor, config, &manifest, &pipeline, &vacuums)?;
        let capture = CaptureSide::start(&mut supervisor, config, start, &pipeline, inbox)?;
        start_readers(&mut supervisor, config, &manifest, &pipeline.state, vacuums)?;
        capture.follow(&mut supervisor, builder).await
    };
    let main = main.await;
    let outcome = supervisor.join(main).await;
    let outcome = outcome.and_then(|()| pipeline.state.forget_former_culprits());
    // A command's work may still have the files open.
    drop(pipeline);
    closed.await;
    outcome
}

fn open(
    directory: &DataDir,
    config: &Config,
    manifest: &Manifest,
    shutdown: &Shutdown,
) -> Result<(OpenState, Builder)> {
    let segment_bytes = config.retention().segment_bytes(directory.path())?;
    let (journal, builder) = journal::recover(&directory.journal(), segment_bytes)?;
    Clog::set_aside_if_damaged(&directory.clog(), &journal)?;
    let mut state = OpenState::open(
        directory,
        manifest,
        journal,
        builder.state(),
        shutdown.clone(),
    )?;
    if let (Some(replica), Some(store)) = (&mut state.replica, &config.store) {
        replica.connect(
            store,
            &manifest.binding.id,
            Some(&state.stages.shutdown(Stage::Apply)?),
        )?;
    }
    state.set_connection(ConnectionState::Connecting);
    Ok((state, builder))
}

async fn drop_pipeline(directory: &DataDir, config: &Config, request: DropRequest) -> Result<()> {
    let dropped =
        teardown::drop_pipeline(directory, config.source.as_ref().into(), config.any_kafka()).await;
    request.answer(dropped.clone()).await;
    dropped?.iter().for_each(|line| info!("{line}"));
    Ok(())
}

/// Notes why the run ended. A first start that cannot be resumed is undone instead, since a slot
/// that nobody reads makes the source keep WAL for ever.
async fn leave(directory: &DataDir, config: &Config, error: Option<&Error>) -> Result<()> {
    if !teardown::settle_phase(directory)?.is_copying() {
        if let Some(error) = error {
            // The error itself matters more than a failure to note it.
            let _ = directory.change_manifest(|manifest| manifest.halt = Some(error.clone()));
        }
    } else if teardown::first_copy(directory)?.is_resumable()
        && error.is_none_or(Error::is_retryable)
    {
        warn!(
            "the first copy goes on at the next start, and its slot keeps WAL until then; \
             `pgwake drop` gives it up"
        );
    } else {
        match teardown::drop_pipeline(directory, config.source.as_ref().into(), config.any_kafka())
            .await
        {
            Ok(_) => {
                info!("the first copy did not finish, and nothing of it is left on the source")
            }
            Err(error) => {
                warn!("the slot may be left behind: run pgwake again, or `pgwake drop`. {error}")
            }
        }
    }
    Ok(())
}

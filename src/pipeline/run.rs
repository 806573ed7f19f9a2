//! The main job: capture on this thread, each reader on its own, until a stop or the first fault.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::info;

use super::config::{Config, Until};
use super::directory::{Directory, Lock, Phase};
use super::mending::{FromCapture, Mending};
use super::serve::Server;
use super::stages::Stages;
use super::start::{self, Start};
use super::threads::Threads;
use super::watch::{self, Watch};
use super::web::Site;
use super::{control, end, selection, shared};
use crate::backfill::{BackfillHandle, BackfillRequest};
use crate::capture::{self, Capture, Check, ConnectionState, FirstCopy, MarkRequests, Masks};
use crate::clog::Clog;
use crate::journal::{self, Builder, Mirror, Trimmer, Writer};
use crate::postgres::Guard;
use crate::runtime::Shutdown;
use crate::types::{Error, Result};

/// A process that was just killed may hold the lock a moment longer.
const RUN_LOCK_PATIENCE: Duration = Duration::from_secs(2);

pub async fn run(directory: &Directory, config: &Config, shutdown: &Shutdown) -> Result<()> {
    directory.create()?;
    let site = config
        .listen
        .map(|address| Site::bind(address, config.token.clone()))
        .transpose()?;
    let (_locks, start) = tokio::select! {
        biased;
        () = shutdown.requested() => return Ok(()),
        started = async { Ok::<_, Error>((lock(directory).await?, start::prepare(directory, config, shutdown).await?)) } => started?,
    };
    let dropper = Arc::default();
    let outcome = follow(directory, config, start, site, shutdown, &dropper).await;
    control::remove_socket(directory)?;

    let (dropper, source, cluster) = (
        dropper.lock().take(),
        config.source.as_ref(),
        config.cluster(),
    );
    if let Some(mut command) = dropper {
        let dropped = end::end(directory, source, cluster).await;
        command
            .send(&dropped.clone().map_err(control::WireError::from))
            .await;
        dropped?.iter().for_each(|line| info!("{line}"));
    } else if end::settle_phase(directory)?.is_copying() {
        match end::resumable_at(directory)?.filter(|_| {
            outcome
                .as_ref()
                .err()
                .is_none_or(|error| error.is_retryable())
        }) {
            Some(_) => tracing::warn!(
                "the first copy goes on at the next start, and its slot keeps WAL until then; `pgwake drop` gives it up"
            ),
            None => end::take_back(directory, source, cluster).await,
        }
    } else if let Err(error) = &outcome {
        // The fault itself matters more than a failure to note it.
        let _ = directory.change_manifest(|manifest| manifest.halt = Some(error.clone().into()));
    }
    outcome
}

async fn lock(directory: &Directory) -> Result<[Lock; 2]> {
    let started = Instant::now();
    let mut running = None;
    loop {
        if running.is_none() {
            running = directory.try_lock_run()?;
        }
        match running.take() {
            Some(held) => match directory.try_lock_files()? {
                Some(files) => return Ok([files, held]),
                None => running = Some(held),
            },
            None if started.elapsed() > RUN_LOCK_PATIENCE => {
                return Err(Error::halt(format!(
                    "another pgwake is already running in {}",
                    directory.path().display()
                ))
                .remedy("stop it first, or use another --dir"));
            }
            None => {}
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

async fn follow(
    directory: &Directory,
    config: &Config,
    mut start: Start,
    site: Option<Site>,
    shutdown: &Shutdown,
    dropper: &Arc<parking_lot::Mutex<Option<control::Connection>>>,
) -> Result<()> {
    let (journal, mut builder) =
        journal::recover(&directory.journal(), config.retention.segment_bytes())?;
    Clog::set_aside_if_damaged(&directory.clog(), &journal)?;
    let mut stages = Stages::open(
        directory,
        &start.manifest,
        journal.clone(),
        shutdown.clone(),
    )?;
    if let Some((store, config)) = stages.store.as_mut().zip(config.store.as_ref()) {
        store.connect(config, &start.manifest.binding.id, Some(shutdown))?;
    }
    let stages = Arc::new(stages);
    *stages.link.lock() = Some(ConnectionState::Connecting);
    let (demands, demanded) = MarkRequests::new();
    let ((watch, askers), slot) = (Watch::new(), start.manifest.binding.slot.clone());
    let (orders, incoming) = BackfillHandle::new();
    let server = Server {
        stages: stages.clone(),
        demands,
        watch,
        orders: config.source.is_some().then_some(orders),
        console_url: site.as_ref().map(Site::console_url).transpose()?,
        dropper: dropper.clone(),
    };
    let mending = Mending {
        server: server.clone(),
        incoming,
    };
    let (mut tasks, unfinished) = (
        tokio::task::JoinSet::new(),
        Arc::new(parking_lot::Mutex::new(Ok(()))),
    );
    if let Some(until) = config.until {
        let (server, failure) = (server.clone(), unfinished.clone());
        tasks.spawn(async move {
            *failure.lock() = stop_at(until, &server).await;
            server.stages.shutdown.request();
        });
    }
    if let Some(site) = site {
        tasks.spawn(site.serve(
            &stages,
            server.watch.clone(),
            config.vacuum.retain,
            config.stall_after,
        ));
    }
    tasks.spawn(server.serve(control::listen(directory)?));

    let readers = stages
        .readers()
        .map(|(_, progress)| progress.clone())
        .collect();
    let trimmer = Trimmer::new(journal.clone(), config.retention, readers, shutdown.clone());
    let mut threads = Threads::new(shutdown);
    let work = async {
        let mending = mending;
        match config
            .journal_topic
            .clone()
            .filter(|_| config.source.is_none())
        {
            Some(topic) => {
                journal.set_copy();
                *stages.link.lock() = Some(ConnectionState::Mirroring);
                let (mirror, here) = (
                    Mirror::new(topic, &start.manifest.binding.id, journal, shutdown),
                    config.readers(true),
                );
                let started = threads
                    .spawn("journal", move || mirror.follow(trimmer, &here, demanded))
                    .and_then(|()| {
                        threads.spawn_readers(directory, config, &start.manifest, &stages)
                    });
                if started.is_ok() {
                    shutdown.requested().await;
                }
                started
            }
            None => {
                let (writer, write) = Writer::new(trimmer, start.uplink.take());
                match threads.spawn("journal", write).and_then(|()| {
                    threads.spawn_readers(directory, config, &start.manifest, &stages)
                }) {
                    Ok(()) => {
                        capture(
                            config,
                            start,
                            mending,
                            &mut threads,
                            &mut builder,
                            &writer,
                            demanded,
                        )
                        .await
                    }
                    Err(error) => Err(error),
                }
            }
        }
    };
    let captured = tokio::select! {
        captured = work => captured,
        never = watch::watch(config.source.as_ref(), &slot, askers) => match never {},
    };
    shutdown.request();
    tasks.shutdown().await;
    // A stage's fault is the cause of capture's, not the other way round.
    let joined = threads.join();
    // A command's work may still have the files open.
    while Arc::strong_count(&stages) > 1 {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    joined.and(captured).and(unfinished.lock().clone())
}

async fn capture(
    config: &Config,
    Start {
        manifest,
        replication,
        ..
    }: Start,
    mending: Mending,
    threads: &mut Threads,
    journal: &mut Builder,
    writer: &Writer,
    demands: tokio::sync::mpsc::Receiver<capture::MarkRequest>,
) -> Result<()> {
    let source = config
        .source
        .as_ref()
        .ok_or_else(|| Error::halt("no source is given"))?;
    let (stages, binding, logical_messages) = (
        mending.server.stages.clone(),
        &manifest.binding,
        config.logical_messages,
    );
    let (directory, shutdown, first_start) = (
        &stages.directory,
        &stages.shutdown,
        manifest.phase.is_copying(),
    );
    let masks = Masks::new(
        &binding.masks,
        &journal.state().masked,
        config.selection.hash_key.clone(),
        config.row_bytes_max,
    );
    let guard = Arc::new(Guard::new(&binding.publication));
    // From the start: a first copy can take hours.
    if binding.tables.is_some() {
        let (guard, source, shutdown) = (guard.clone(), source.clone(), shutdown.clone());
        threads.spawn("guard", move || {
            shutdown.run_until(async { match guard.watch(&source).await {} })
        })?;
    }
    let prepare = async {
        if first_start {
            *stages.link.lock() = Some(ConnectionState::Copying);
        }
        match replication {
            Some(_) if binding.taken_over => {
                capture::take_over(source, binding, &masks, journal).await?
            }
            Some(replication) => {
                FirstCopy {
                    source,
                    binding,
                    masks: &masks,
                    workers: config.copy_workers,
                    journal,
                    writer,
                }
                .run(replication)
                .await?
            }
            None if first_start => capture::resume_copy(journal),
            None if config.resync => {
                Check {
                    source,
                    binding,
                    logical_messages,
                }
                .resync(journal)
                .await?
            }
            None => {}
        }
        Ok::<(), Error>(())
    };
    tokio::select! { prepared = prepare => prepared?, () = shutdown.requested() => return Ok(()) }
    writer.flush(journal).await?;
    if first_start {
        directory.change_manifest(|manifest| manifest.phase = Phase::Following)?;
        selection::forget(directory)?;
        if let Some(topic) = &config.journal_topic {
            shared::announce(topic, &directory.manifest()?, shutdown).await?;
        }
    }
    let (insert, insertions) = tokio::sync::mpsc::channel(1);
    let tracked = journal.state().tables.clone();
    let shared = FromCapture {
        source,
        binding,
        masks: masks.clone(),
        guard,
        tracked,
        insertions: insert,
    };
    mending.spawn(threads, config, shared)?;
    let (until, decoding_memory_bytes) = (config.until_position(), config.decoding_memory_bytes);
    let capture = Capture {
        source,
        binding,
        decoding_memory_bytes,
        masks,
        logical_messages,
        until,
        journal,
        writer,
        demands,
        insertions,
        link: &stages.link,
        pulse: &stages.pulse,
        shutdown,
    };
    // A service that restarts while its source is down should wait for it; a run with an end should not.
    capture.follow(first_start || config.until.is_none()).await
}

async fn stop_at(until: Until, server: &Server) -> Result<()> {
    match until {
        Until::Now => {
            _ = server
                .mend(BackfillRequest::Settle(None), None, &[])
                .await?
        }
        Until::Position(position) => {
            // The demand flushes the source's WAL. Capture may stop short of the mark itself.
            let nudge = async {
                server.demands.fresh_mark().await;
                std::future::pending().await
            };
            tokio::select! { () = nudge => {}, () = server.captured(position) => {} }
            server.read_up_to(server.stages.journal.tail(), &[]).await;
        }
    }
    info!("reached {}", server.stages.journal.tail().position);
    Ok(())
}

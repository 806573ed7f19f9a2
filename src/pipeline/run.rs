//! The main job: capture on this thread, each reader on its own, until a stop or the first fault.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::info;

use super::config::{Config, Until};
use super::directory::{Directory, Lock, Phase};
use super::serve::Server;
use super::stages::Stages;
use super::start::{self, Start};
use super::threads::Threads;
use super::watch::{self, Watch};
use super::{control, end, http, shared};
use crate::base::{Fault, Result, Stop, files};
use crate::capture::{self, Capture, Demands, Link, Masks};
use crate::journal::{self, Builder, Mirror, Trimmer, Writer};
use crate::store::opensearch::Cluster;

/// A process that was just killed may hold the lock a moment longer.
const RUN_LOCK_PATIENCE: Duration = Duration::from_secs(2);

pub async fn run(directory: &Directory, config: &Config, stop: &Stop) -> Result<()> {
    files::create_directory(directory.path())?;
    let listener = config.listen.map(http::listen).transpose()?;
    let (_locks, start) = tokio::select! {
        biased;
        () = stop.requested() => return Ok(()),
        started = async { Ok::<_, Fault>((lock(directory).await?, start::prepare(directory, config, stop).await?)) } => started?,
    };
    let dropper = Arc::default();
    let outcome = follow(directory, config, start, listener, stop, &dropper).await;
    control::remove_socket(directory)?;

    let (dropper, source, topic) =
        (dropper.lock().take(), config.source.as_ref(), config.journal_topic.as_ref());
    if let Some(mut command) = dropper {
        let dropped = end::end(directory, source, topic).await;
        command.send(&dropped).await;
        dropped?.iter().for_each(|line| info!("{line}"));
    } else if end::settle_phase(directory)?.is_copying() {
        end::take_back(directory, source, topic).await;
    } else if let Err(fault) = &outcome {
        // The fault itself matters more than a failure to note it.
        let _ = directory.change_manifest(|manifest| manifest.halt = Some(fault.clone()));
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
                return Err(Fault::halt(format!(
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
    listener: Option<tokio::net::TcpListener>,
    stop: &Stop,
    dropper: &Arc<parking_lot::Mutex<Option<control::Connection>>>,
) -> Result<()> {
    let (journal, mut builder) = journal::recover(&directory.journal(), config.retention.segment_bytes())?;
    let mut stages = Stages::open(directory, &start.manifest, journal.clone(), stop.clone())?;
    stages.connect(
        config
            .opensearch
            .as_ref()
            .map(|access| Cluster::new(access, &start.manifest.origin.id, Some(stop)))
            .transpose()?,
    )?;
    let stages = Arc::new(stages);
    *stages.link.lock() = Some(Link::Connecting);
    let (demands, demanded) = Demands::new();
    let ((watch, askers), slot) = (Watch::new(), start.manifest.origin.slot.clone());
    let server = Server { stages: stages.clone(), demands, watch, dropper: dropper.clone() };
    let mut tasks = tokio::task::JoinSet::new();
    if let Some(until) = config.until {
        tasks.spawn(stop_at(until, server.clone()));
    }
    if let Some(listener) = listener {
        tasks.spawn(http::serve(listener, &server, config.vacuum.retain));
    }
    tasks.spawn(server.serve(control::listen(directory)?));

    let readers = stages.readers().map(|(_, progress)| progress.clone()).collect();
    let trimmer = Trimmer::new(journal.clone(), config.retention, readers, stop.clone());
    let mut threads = Threads::new(stop);
    let work = async {
        match config.journal_topic.clone().filter(|_| config.source.is_none()) {
            Some(topic) => {
                journal.set_copy();
                *stages.link.lock() = Some(Link::Mirroring);
                let (mirror, here) =
                    (Mirror::new(topic, &start.manifest.origin.id, journal, stop), config.readers(true));
                let started = threads
                    .spawn("journal", move || mirror.follow(trimmer, &here, demanded))
                    .and_then(|()| threads.spawn_readers(directory, config, &start.manifest, &stages));
                if started.is_ok() {
                    stop.requested().await;
                }
                started
            }
            None => {
                let (writer, write) = Writer::new(trimmer, start.uplink.take());
                match threads
                    .spawn("journal", write)
                    .and_then(|()| threads.spawn_readers(directory, config, &start.manifest, &stages))
                {
                    Ok(()) => {
                        capture(directory, config, start, &stages, &mut builder, &writer, demanded).await
                    }
                    Err(fault) => Err(fault),
                }
            }
        }
    };
    let captured = tokio::select! {
        captured = work => captured,
        never = watch::watch(config.source.as_ref(), &slot, askers) => match never {},
    };
    stop.request();
    tasks.shutdown().await;
    // A stage's fault is the cause of capture's, not the other way round.
    let joined = threads.join();
    // A command's work may still have the files open.
    while Arc::strong_count(&stages) > 1 {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    joined.and(captured)
}

async fn capture(
    directory: &Directory,
    config: &Config,
    Start { manifest, replication, .. }: Start,
    stages: &Stages,
    journal: &mut Builder,
    writer: &Writer,
    demands: tokio::sync::mpsc::Receiver<capture::Demand>,
) -> Result<()> {
    let source = config.source.as_ref().ok_or_else(|| Fault::halt("no source is given"))?;
    let (origin, stop) = (&manifest.origin, &stages.stop);
    let first_start = replication.is_some();
    let masks = Masks { masks: &origin.masks, key: config.selection.hash_key.as_ref() };
    if let Some(replication) = replication {
        *stages.link.lock() = Some(Link::Copying);
        let copy = async {
            match origin.taken_over {
                true => capture::take_over(source, origin, journal).await,
                false => capture::first_copy(source, replication, origin, masks, journal, writer).await,
            }
        };
        let copied = tokio::select! {
            copied = copy => copied,
            () = stop.requested() => Ok(()),
        };
        copied?;
        if !journal.ledger().is_copied() {
            return Ok(());
        }
        writer.flush(journal).await?;
        directory.change_manifest(|manifest| manifest.phase = Phase::Following)?;
        if let Some(topic) = &config.journal_topic {
            shared::announce(topic, &directory.manifest()?, stop).await?;
        }
    }
    let until = config.until_position();
    let decoding_memory_bytes = config.decoding_memory_bytes;
    let capture = Capture {
        source,
        origin,
        decoding_memory_bytes,
        masks,
        logical_messages: config.logical_messages,
        until,
        journal,
        writer,
        demands,
        link: &stages.link,
        stop,
    };
    // A service that restarts while its source is down should wait for it; a run with an end should not.
    capture.follow(first_start || config.until.is_none()).await
}

async fn stop_at(until: Until, server: Server) {
    match until {
        Until::Now => drop(server.wait(None, &[]).await),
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
    server.stages.stop.request();
}

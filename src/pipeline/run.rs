//! The main job: capture on this thread, each reader on its own, until a stop or the first fault.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tracing::{debug, info};

use super::config::{Config, Until};
use super::control;
use super::directory::{Directory, Lock, Phase};
use super::serve::Server;
use super::stages::Stages;
use super::start::{self, Start};
use crate::base::{Context, Fault, Result, Stop, files};
use crate::capture::{self, Capture, Demands, Link};
use crate::feed::Feed;
use crate::journal::{self, Builder, Writer};
use crate::{apply, clog, vacuum};

/// A process that was just killed may hold the lock a moment longer.
const RUN_LOCK_PATIENCE: Duration = Duration::from_secs(2);

pub async fn run(directory: &Directory, config: &Config, stop: &Stop) -> Result<()> {
    files::create_directory(directory.path())?;
    let (_locks, start) = tokio::select! {
        biased;
        () = stop.requested() => return Ok(()),
        started = async { Ok::<_, Fault>((lock(directory).await?, start::prepare(directory, config).await?)) } => started?,
    };
    let dropper = Arc::default();
    let outcome = follow(directory, config, start, stop, &dropper).await;
    control::remove_socket(directory)?;

    let dropper = dropper.lock().take();
    if let Some(mut command) = dropper {
        let dropped = start::drop_from_source(directory, &config.source).await;
        command.send(&dropped).await;
        dropped?.iter().for_each(|line| info!("{line}"));
    } else if start::settle_phase(directory)?.is_copying() {
        start::take_back(directory, &config.source).await;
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
    start: Start,
    stop: &Stop,
    dropper: &Arc<parking_lot::Mutex<Option<control::Connection>>>,
) -> Result<()> {
    let (journal, mut builder) = journal::recover(&directory.journal(), config.retention.segment_bytes())?;
    let stages = Arc::new(Stages::open(directory, &start.manifest, journal.clone(), stop.clone())?);
    *stages.link.lock() = Some(Link::Connecting);
    let (demands, demanded) = Demands::new();
    let server = Server { stages: stages.clone(), demands, dropper: dropper.clone() };
    let mut tasks = tokio::task::JoinSet::new();
    if let Some(until) = config.until {
        tasks.spawn(stop_at(until, server.clone()));
    }
    tasks.spawn(server.serve(control::listen(directory)?));

    let readers = stages.readers().map(|(_, progress)| progress.clone()).collect();
    let (writer, write) = Writer::new(journal, config.retention, readers, stop.clone());
    let mut threads = Threads { stop: stop.clone(), running: Vec::new() };
    let started = threads
        .spawn("journal", write)
        .and_then(|()| threads.spawn_readers(directory, config, &start, &stages));
    let captured = match started {
        Ok(()) => capture(directory, config, start, &stages, &mut builder, &writer, demanded).await,
        Err(fault) => Err(fault),
    };

    stop.request();
    drop(writer);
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
    Start { manifest, replication }: Start,
    stages: &Stages,
    journal: &mut Builder,
    writer: &Writer,
    demands: tokio::sync::mpsc::Receiver<capture::Demand>,
) -> Result<()> {
    let (source, origin, stop) = (&config.source, &manifest.origin, &stages.stop);
    let first_start = replication.is_some();
    if let Some(replication) = replication {
        *stages.link.lock() = Some(Link::Copying);
        let copied = tokio::select! {
            copied = capture::first_copy(source, replication, origin, journal, writer) => copied,
            () = stop.requested() => Ok(()),
        };
        copied?;
        if !journal.ledger().is_copied() {
            return Ok(());
        }
        writer.flush(journal).await?;
        directory.change_manifest(|manifest| manifest.phase = Phase::Following)?;
    }
    let until = match config.until {
        Some(Until::Position(position)) => Some(position),
        Some(Until::Now) | None => None,
    };
    let decoding_memory_bytes = config.decoding_memory_bytes;
    let capture = Capture {
        source,
        origin,
        decoding_memory_bytes,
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

struct Threads {
    stop: Stop,
    running: Vec<(&'static str, JoinHandle<Result<()>>)>,
}

/// However a thread ends, the others follow: a pipeline with a dead stage must not look alive.
struct StopOnDrop(Stop);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.request();
    }
}

impl Threads {
    fn spawn(
        &mut self,
        name: &'static str,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let guard = StopOnDrop(self.stop.clone());
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
            let _guard = guard;
            work()
        })?;
        self.running.push((name, thread));
        Ok(())
    }

    fn spawn_readers(
        &mut self,
        directory: &Directory,
        config: &Config,
        start: &Start,
        stages: &Arc<Stages>,
    ) -> Result<()> {
        let (all, age_max) = (stages.clone(), config.audit_age_max);
        self.spawn("clog", move || clog::follow(&all.clog.0, &all.journal, &all.clog.1, age_max, &all.stop))?;
        if stages.store.is_some() {
            let all = stages.clone();
            self.spawn("apply", move || {
                all.store
                    .iter()
                    .try_for_each(|(store, progress)| apply::follow(store, &all.journal, progress, &all.stop))
            })?;
        }
        if let (Some(kafka), Some(progress)) = (config.kafka.clone(), stages.feed.clone()) {
            let database = start.manifest.origin.identity.database.clone();
            let style = config.style.clone();
            let (feed, all) = (
                Feed { kafka, style, database, checkpoint_path: directory.feed_checkpoint() },
                stages.clone(),
            );
            self.spawn("feed", move || feed.follow(&all.journal, &progress, &all.stop))?;
        }
        let (all, naptime) = (stages.clone(), config.naptime);
        let options = vacuum::Options { table: None, retain: config.retain, dry_run: false };
        self.spawn("vacuum", move || {
            while all.stop.sleep(naptime) {
                match all.vacuum(&options) {
                    Err(fault) if !all.stop.is_requested() => return Err(fault),
                    outcome => debug!("vacuum: {outcome:?}"),
                }
            }
            Ok(())
        })
    }

    fn join(self) -> Result<()> {
        let join = |(name, thread): (&str, JoinHandle<Result<()>>)| {
            thread
                .join()
                .unwrap_or_else(|_| Err(Fault::halt("it panicked")))
                .context(|| format!("{name} halted"))
        };
        self.running.into_iter().map(join).collect::<Vec<_>>().into_iter().collect()
    }
}

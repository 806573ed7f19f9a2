//! The threads of the journal's readers.

use std::sync::Arc;
use std::thread::JoinHandle;

use tracing::debug;

use super::config::Config;
use super::directory::{Directory, Manifest};
use super::stages::Stages;
use crate::base::{Context, Fault, Position, Result, Stop, join};
use crate::feed::{Aborts, Feed};
use crate::vacuum::Autovacuum;
use crate::{apply, clog};

pub struct Threads {
    stop: Stop,
    running: Vec<(&'static str, JoinHandle<Result<()>>)>,
}

/// If a thread fails, the others follow: a pipeline with a dead stage must not look alive.
struct StopOnDrop(Option<Stop>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(Stop::request);
    }
}

impl Threads {
    pub fn new(stop: &Stop) -> Self {
        Self { stop: stop.clone(), running: Vec::new() }
    }

    pub fn spawn(
        &mut self,
        name: &'static str,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let stop = self.stop.clone();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || guarded(stop, work))?;
        self.running.push((name, thread));
        Ok(())
    }

    pub fn spawn_readers(
        &mut self,
        directory: &Directory,
        config: &Config,
        manifest: &Manifest,
        stages: &Arc<Stages>,
    ) -> Result<()> {
        let (all, age_max, until) = (stages.clone(), config.audit_age_max, config.until_position());
        self.spawn("clog", move || clog::follow(&all.clog.0, &all.journal, &all.clog.1, age_max, &all.stop))?;
        let all = stages.clone();
        self.spawn("apply", move || apply_and_ship(&all, until))?;
        if let (Some(cluster), Some(progress)) = (config.kafka.clone(), stages.feed.clone()) {
            let all = stages.clone();
            let aborts: Aborts = Box::new(move |at, event, each| {
                clog::told_at(&all.clog.0, &all.clog.1, at, event, &all.stop, each)
            });
            let feed = Feed {
                cluster,
                style: config.style.clone(),
                delivery: config.delivery.clone(),
                publisher: manifest.publisher(),
                owner: manifest.owner(),
                receipts_path: directory.feed_receipts(),
                checkpoint_path: directory.feed_checkpoint(),
                claims_path: directory.feed_claims(),
                full_rows: config.full_rows.then(|| directory.store()),
                aborts: config.aborts_topic.then_some(aborts),
                journal_topic: config.journal_topic.clone(),
                until,
            };
            let all = stages.clone();
            self.spawn("feed", move || feed.follow(&all.journal, &progress, &all.stop))?;
        }
        let (all, limits, mut auto) =
            (stages.clone(), config.vacuum, Autovacuum::new(config.autovacuum.clone()));
        self.spawn("autovacuum", move || {
            while all.stop.sleep(auto.policy.naptime) {
                match all.autovacuum(&mut auto, limits) {
                    Err(fault) if !fault.transient => return Err(fault),
                    outcome => debug!("autovacuum: {outcome:?}"),
                }
            }
            Ok(())
        })
    }

    pub fn join(self) -> Result<()> {
        let join = |(name, thread): (&str, JoinHandle<Result<()>>)| {
            thread
                .join()
                .unwrap_or_else(|_| Err(Fault::halt("it panicked")))
                .context(|| format!("{name} halted"))
        };
        self.running.into_iter().map(join).collect::<Vec<_>>().into_iter().collect()
    }
}

fn apply_and_ship(all: &Stages, until: Option<Position>) -> Result<()> {
    let Some((store, progress)) = &all.store else { return Ok(()) };
    let apply = || apply::follow(&store.writer, &all.journal, progress, until, &all.stop);
    let Some(shipper) = &all.shipper else { return apply() };
    let both = || {
        shipper.ship(store)?;
        std::thread::scope(|scope| {
            let shipping =
                scope.spawn(|| guarded(all.stop.clone(), || shipper.follow(store, progress, &all.stop)));
            let applied = guarded(all.stop.clone(), apply);
            applied.and(join(shipping))
        })
    };
    // Waiting for the cluster ends only at a stop.
    both().or_else(|fault| if fault.transient { Ok(()) } else { Err(fault) })
}

fn guarded(stop: Stop, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let mut guard = StopOnDrop(Some(stop));
    work().map(|()| guard.0 = None)
}

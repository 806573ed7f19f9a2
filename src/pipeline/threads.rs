//! The threads of the journal's readers.

use std::sync::Arc;
use std::thread::JoinHandle;

use tracing::debug;

use super::config::Config;
use super::directory::{Directory, Manifest};
use super::stages::Stages;
use crate::clog;
use crate::feed::{Aborts, Feed};
use crate::replica::vacuum::Autovacuum;
use crate::runtime::Shutdown;
use crate::types::{Context, Error, Result};

pub struct Threads {
    shutdown: Shutdown,
    running: Vec<(&'static str, JoinHandle<Result<()>>)>,
}

impl Threads {
    pub fn new(shutdown: &Shutdown) -> Self {
        Self {
            shutdown: shutdown.clone(),
            running: Vec::new(),
        }
    }

    pub fn spawn(
        &mut self,
        name: &'static str,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let shutdown = self.shutdown.clone();
        let thread = std::thread::Builder::new()
            .name(name.into())
            .spawn(move || shutdown.request_on_failure(work))?;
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
        let (all, age_max, until) = (
            stages.clone(),
            config.audit_age_max,
            config.until_position(),
        );
        self.spawn("clog", move || {
            clog::follow(
                &all.clog.0,
                &all.journal,
                &all.clog.1,
                age_max,
                &all.shutdown,
            )
        })?;
        let all = stages.clone();
        self.spawn("apply", move || {
            all.store
                .iter()
                .try_for_each(|store| store.follow(&all.journal, until, &all.shutdown))
        })?;
        if let (Some(cluster), Some(progress)) = (config.kafka.clone(), stages.feed.clone()) {
            let all = stages.clone();
            let aborts: Aborts = Box::new(move |at, event, each| {
                clog::told_at(&all.clog.0, &all.clog.1, at, event, &all.shutdown, each)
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
            self.spawn("feed", move || {
                feed.follow(&all.journal, &progress, &all.shutdown)
            })?;
        }
        let (all, limits, mut auto) = (
            stages.clone(),
            config.vacuum,
            Autovacuum::new(config.autovacuum.clone()),
        );
        self.spawn("autovacuum", move || {
            while all.shutdown.sleep(auto.policy.naptime) {
                match all.autovacuum(&mut auto, limits) {
                    Err(error) if !error.is_retryable() => return Err(error),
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
                .unwrap_or_else(|_| Err(Error::halt("it panicked")))
                .context(|| format!("{name} halted"))
        };
        self.running
            .into_iter()
            .map(join)
            .collect::<Vec<_>>()
            .into_iter()
            .collect()
    }
}

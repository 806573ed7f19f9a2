//! When a pipeline takes its topic prefix, and when it gives it back.

use super::config::Config;
use super::directory::{Manifest, owner_of};
use super::shared::{self, call};
use crate::capture::SourceBinding;
use crate::feed::{Arrival, Prefix};
use crate::kafka::KafkaConfig;
use crate::postgres::{Source, Sql};
use crate::runtime::Shutdown;
use crate::types::{Error, Result};

impl Config {
    /// The cluster of the feed or the journal, if this process uses either.
    pub fn cluster(&self) -> Option<&KafkaConfig> {
        self.kafka
            .as_ref()
            .or(self.journal_topic.as_ref().map(|topic| &topic.cluster))
    }

    fn prefix(&self) -> Option<Prefix> {
        self.cluster().map(|cluster| Prefix {
            cluster: cluster.clone(),
            name: self.style.topic_prefix.clone(),
        })
    }
}

/// Takes the prefix for a pipeline that is new to it. `manifest` still has the last run's settings.
/// Any other pipeline must start with Kafka away, so its feed does this once it has a broker.
pub async fn acquire(
    manifest: &Manifest,
    is_first_start: bool,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<()> {
    let Some(prefix) = config.prefix() else {
        return Ok(());
    };
    let arrival = match &config.journal_topic {
        Some(_) if !is_first_start => return Ok(()),
        // The checkpoint that may be there is known to be of a pipeline that has ended.
        Some(topic) if shared::was_dropped(topic, shutdown).await? => Arrival::Returning,
        None if manifest.has_feed && manifest.topic_prefix() == prefix.name => return Ok(()),
        _ => Arrival::New,
    };
    let us = manifest.owner();
    // Only a first start waits out a passing fault: its broker has just answered.
    let acquire =
        move |prefix: &Prefix, shutdown: &Shutdown| prefix.acquire(&us, arrival, shutdown);
    match call(&prefix, is_first_start, shutdown, acquire).await {
        Err(error) if error.is_retryable() && manifest.has_feed => Ok(()),
        outcome => outcome.map(drop),
    }
}

/// For a capture that is about to fence the writer of the journal's topic.
pub async fn acquire_again(
    manifest: &Manifest,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<()> {
    let Some(prefix) = config.prefix() else {
        return Ok(());
    };
    let us = manifest.owner();
    call(&prefix, true, shutdown, move |prefix, shutdown| {
        prefix.acquire(&us, Arrival::Returning, shutdown).map(drop)
    })
    .await
}

/// Refuses a capture that was given the prefix of another slot's journal.
pub async fn check_may_join(found: &SourceBinding, source: &Source, config: &Config) -> Result<()> {
    // A source that cannot be reached is a fault of its own.
    Sql::connect(source).await?;
    let has_other_slot = config
        .selection
        .slot
        .as_ref()
        .is_some_and(|slot| *slot != found.slot);
    let difference = match found.check_source(source).await {
        Err(error) if error.is_retryable() => return Err(error),
        Err(error) => error.cause,
        Ok(()) if has_other_slot => "--slot names another".into(),
        Ok(()) => return Ok(()),
    };
    let prefix = &config.style.topic_prefix;
    let cause = format!(
        "topic prefix {prefix} belongs to {}: {difference}",
        owner_of(found)
    );
    Err(Error::halt(cause).remedy(
        "pass another --topic-prefix, \
         or retire that pipeline with `pgwake drop` where its capture runs",
    ))
}

pub async fn release(manifest: &Manifest, cluster: &KafkaConfig) -> Result<()> {
    let prefix = Prefix {
        cluster: cluster.clone(),
        name: manifest.topic_prefix(),
    };
    let us = manifest.owner();
    call(
        &prefix,
        false,
        &Shutdown::default(),
        move |prefix, shutdown| prefix.release(&us, shutdown),
    )
    .await
}

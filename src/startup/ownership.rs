//! When a pipeline takes its topic prefix, and when it gives it back.

use super::kafka_journal::{self, ONCE, UNTIL_SHUTDOWN, call};
use crate::capture::SourceBinding;
use crate::datadir::{Manifest, owner_of};
use crate::feed::{Arrival, Prefix};
use crate::kafka::KafkaConfig;
use crate::postgres::{Source, server};
use crate::runtime::Shutdown;
use crate::settings::Config;
use crate::types::{Error, Result};

fn prefix_of(config: &Config) -> Option<Prefix> {
    Some(Prefix {
        cluster: config.any_kafka()?.clone(),
        name: config.topic_prefix().into(),
    })
}

/// Takes the prefix for a pipeline that is new to it. `manifest` still has the last run's settings.
/// Any other pipeline must start with Kafka away, so its feed does this once it has a broker.
pub async fn acquire(
    manifest: &Manifest,
    is_first_start: bool,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<()> {
    let Some(prefix) = prefix_of(config) else {
        return Ok(());
    };
    let arrival = match &config.journal_topic {
        Some(_) if !is_first_start => return Ok(()),
        // The checkpoint that may be there is known to be of a pipeline that has ended.
        Some(topic) if kafka_journal::was_dropped(topic, shutdown).await? => Arrival::Returning,
        None if manifest.has_feed && manifest.topic_prefix() == prefix.name => return Ok(()),
        _ => Arrival::New,
    };
    let us = manifest.owner();
    // Only a first start retries: its broker has just answered.
    let limit = if is_first_start { UNTIL_SHUTDOWN } else { ONCE };
    let acquire =
        move |prefix: &Prefix, shutdown: &Shutdown| prefix.acquire(&us, arrival, shutdown);
    match call(&prefix, limit, shutdown, acquire).await {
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
    let Some(prefix) = prefix_of(config) else {
        return Ok(());
    };
    let us = manifest.owner();
    let acquire = move |prefix: &Prefix, shutdown: &Shutdown| {
        prefix.acquire(&us, Arrival::Returning, shutdown)
    };
    call(&prefix, UNTIL_SHUTDOWN, shutdown, acquire)
        .await
        .map(drop)
}

/// Refuses a capture that was given the prefix of another slot's journal.
pub async fn check_may_join(found: &SourceBinding, source: &Source, config: &Config) -> Result<()> {
    let has_other_slot = config
        .selection
        .slot
        .as_ref()
        .is_some_and(|slot| *slot != found.slot);
    let difference = match found.identity.check_same(&server::identity(source).await?) {
        Err(error) => error.cause,
        Ok(()) if has_other_slot => "--slot names another".into(),
        Ok(()) => return Ok(()),
    };
    let prefix = config.topic_prefix();
    let cause = format!(
        "topic prefix {prefix} belongs to {}: {difference}",
        owner_of(found)
    );
    Err(Error::precondition(cause).remedy(
        "pass another --topic-prefix, \
         or retire that pipeline with `pgwake drop` where its capture runs",
    ))
}

pub async fn release(manifest: &Manifest, kafka: &KafkaConfig) -> Result<()> {
    let prefix = Prefix {
        cluster: kafka.clone(),
        name: manifest.topic_prefix(),
    };
    let us = manifest.owner();
    let release = move |prefix: &Prefix, shutdown: &Shutdown| prefix.release(&us, shutdown);
    call(&prefix, ONCE, &Shutdown::default(), release).await
}

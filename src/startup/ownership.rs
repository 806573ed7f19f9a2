//! When a pipeline takes a topic prefix, and when it gives it back. It keeps each one that it has
//! fed until it is dropped, so that it can go back to any.

use std::collections::BTreeSet;

use clap::ValueEnum;
use tracing::warn;

use super::kafka_journal::{self, ONCE, UNTIL_SHUTDOWN, call};
use crate::capture::SourceBinding;
use crate::datadir::{DataDir, Manifest, owner_of};
use crate::feed::{self, Arrival, DecimalMode, Format, Named, Prefix, Site};
use crate::kafka::{KafkaConfig, Property};
use crate::postgres::{Source, server};
use crate::runtime::Shutdown;
use crate::settings::Config;
use crate::types::{Error, Result};

pub fn prefix_of(config: &Config) -> Option<Prefix> {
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

/// Makes the feed's files those of the prefix that this run names, once that is acquired. `last`
/// still has the last run's settings.
pub fn select_destination(directory: &DataDir, last: &Manifest, config: &Config) -> Result<()> {
    let destinations = directory.destinations();
    if destinations.checkpoint.exists() || (last.has_feed && !last.phase.is_copying()) {
        destinations.presume(&named_by(last))?;
    }
    let Some(kafka) = &config.kafka else {
        return Ok(());
    };
    let style = &config.settings.feed.style;
    let named = Named {
        site: Site {
            prefix: style.topic_prefix.clone(),
            cluster_id: None,
            brokers: kafka.brokers.clone(),
            properties: kafka.public_properties(),
        },
        pipeline_id: last.binding.journal_id().into(),
        encoding: feed::encoding(style.format, style.decimal_mode),
    };
    if last.phase.is_copying() {
        destinations.presume(&named)?;
    }
    destinations.select(&named)
}

/// The destination of a manifest's run.
fn named_by(manifest: &Manifest) -> Named {
    let values = |name: &str| manifest.settings.get(name).cloned().unwrap_or_default();
    let format = Format::from_str(&values("format").concat(), true);
    let decimal_mode = DecimalMode::from_str(&values("decimal-mode").concat(), true);
    Named {
        site: Site {
            prefix: manifest.topic_prefix(),
            cluster_id: None,
            brokers: values("kafka").concat(),
            properties: values("kafka-property"),
        },
        pipeline_id: manifest.binding.journal_id().into(),
        encoding: feed::encoding(
            format.unwrap_or(Format::Json),
            decimal_mode.unwrap_or(DecimalMode::Precise),
        ),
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
    release_prefix(manifest, &prefix).await
}

async fn release_prefix(manifest: &Manifest, prefix: &Prefix) -> Result<()> {
    let us = manifest.owner();
    let release = move |prefix: &Prefix, shutdown: &Shutdown| prefix.release(&us, shutdown);
    call(prefix, ONCE, &Shutdown::default(), release).await
}

/// Releases the last run's prefix and those of `sites`, and warns of each that stays taken. Every
/// one is tried in `kafka`, which may be an old cluster at a new address, and at its own address.
/// That gets none of `kafka`'s secrets.
pub async fn release_all(manifest: &Manifest, sites: &[Site], kafka: Option<&KafkaConfig>) {
    let names = sites.iter().map(|site| site.prefix.clone());
    let mut prefixes = Vec::new();
    for name in names.chain([manifest.topic_prefix()]) {
        prefixes.extend(kafka.cloned().map(|cluster| Prefix { cluster, name }));
    }
    for site in sites
        .iter()
        .filter(|site| !matches!(&*site.brokers, "" | "none"))
    {
        let properties = site.properties.iter();
        let cluster = KafkaConfig {
            brokers: site.brokers.clone(),
            properties: properties.flat_map(|text| Property::parse(text)).collect(),
            replication: None,
        };
        let name = site.prefix.clone();
        prefixes.push(Prefix { cluster, name });
    }
    let mut tried = BTreeSet::new();
    for prefix in &prefixes {
        let (name, brokers) = (&prefix.name, &prefix.cluster.brokers);
        if tried.insert((name, brokers))
            && let Err(error) = release_prefix(manifest, prefix).await
        {
            warn!(
                "topic prefix {name} stays taken until `pgwake drop` is run again, with \
                 `--kafka {brokers}` or that cluster's new address, and its credentials: {}",
                error.cause
            );
        }
    }
}

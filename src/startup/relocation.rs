//! Moves capture's journal into Kafka, out of it, or to the topic of another prefix. Its own files
//! are a whole copy, from which a start restores whichever topic the manifest names.

use tracing::{info, warn};

use super::{kafka_journal, ownership, teardown};
use crate::datadir::{DataDir, Manifest, Phase, owner_of};
use crate::journal::JournalTopic;
use crate::runtime::Shutdown;
use crate::settings::Config;
use crate::types::{Component, Error, ErrorKind, Result};

/// Gives the manifest the place that the settings name. After a kill it is done again.
pub async fn relocate(directory: &DataDir, config: &Config, shutdown: &Shutdown) -> Result<()> {
    let wanted = config.journal_topic.as_ref();
    let is_moving = directory.find_manifest()?.is_some_and(|last| {
        // What `rebuild --into` makes has the live pipeline's id, and must not speak for it.
        let goes_on = last.phase != Phase::Dropped
            || (config.settings.backfill.resync && directory.has_journal());
        last.has_capture
            && goes_on
            && last.journal_topic.as_ref() != wanted.map(|topic| &topic.name)
    });
    if !is_moving || config.source.is_none() || teardown::settle_phase(directory)?.is_copying() {
        return Ok(());
    }
    let mut manifest = directory.manifest()?;
    if let Some(topic) = wanted {
        check_is_free(topic, &manifest, shutdown).await?;
        ownership::acquire_again(&manifest, config, shutdown).await?;
    }
    if let Some((name, kafka)) = manifest.journal_topic.take().zip(config.any_kafka()) {
        let topic = JournalTopic::new(kafka, name);
        vacate(&topic, directory, &manifest, config, shutdown).await?;
    }
    if let Some(topic) = wanted {
        kafka_journal::announce(topic, &manifest, shutdown).await?;
        manifest.journal_topic = Some(topic.name.clone());
    }
    let place = wanted.map_or("local files alone", |topic| &topic.name);
    info!("the journal moves to {place}");
    directory.save_manifest(&manifest)
}

/// Refuses a topic that a live pipeline has, or that has an earlier journal of this one. Frames are
/// told apart by their pipeline alone.
async fn check_is_free(
    topic: &JournalTopic,
    manifest: &Manifest,
    shutdown: &Shutdown,
) -> Result<()> {
    let found = kafka_journal::open(topic, shutdown).await?;
    let (ours, name) = (&manifest.binding, &topic.name);
    match found {
        Some(found) if found.binding.id != ours.id && found.phase != Phase::Dropped => {
            let cause = format!("topic {name} belongs to {}", owner_of(&found.binding));
            Err(Error::precondition(cause).remedy("pass another --topic-prefix"))
        }
        Some(found)
            if found.binding.id == ours.id && found.binding.journal.id != ours.journal.id =>
        {
            let cause = format!("topic {name} holds an earlier journal of this pipeline");
            let remedy = format!("delete the topics {name} and {name}-state, and start again");
            Err(Error::precondition(cause).remedy(remedy))
        }
        _ => Ok(()),
    }
}

/// Takes what the files lack of the old topic, since a stage may have sent it, and ends that topic.
async fn vacate(
    topic: &JournalTopic,
    directory: &DataDir,
    manifest: &Manifest,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<()> {
    let found = kafka_journal::open(topic, shutdown).await?;
    if found.is_none_or(|found| found.binding.id != manifest.binding.id) {
        return Ok(());
    }
    match kafka_journal::take_over(topic, directory, &manifest.binding, config, shutdown).await {
        // `--resync` may be about to replace it.
        Err(error) if error.kind == ErrorKind::Corrupt(Component::Journal) => {}
        caught_up => drop(caught_up?),
    }
    let ended = Manifest {
        phase: Phase::Dropped,
        ..manifest.clone()
    };
    kafka_journal::announce(topic, &ended, shutdown).await?;
    warn!(
        "topic {} gets no more of the journal; stop the stages that read it, and delete it",
        topic.name
    );
    Ok(())
}

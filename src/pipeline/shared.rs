//! A pipeline whose journal is in Kafka. Capture announces it there, so that any empty directory can join it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::config::Config;
use super::directory::{Directory, Manifest, Phase};
use crate::capture::SourceBinding;
use crate::journal::{self, JournalTopic, KafkaJournalPublisher, Mirror};
use crate::runtime::{Backoff, Shutdown};
use crate::types::{Error, Result};

const KEY: &str = "pipeline";

#[derive(Serialize, Deserialize)]
pub struct Announcement {
    #[serde(rename = "origin")]
    pub binding: SourceBinding,
    pub phase: Phase,
    /// Without its password.
    pub source: Option<Vec<String>>,
}

/// Runs a call that blocks off the thread that hears signals. A `patient` one waits for a broker that is away.
pub async fn call<On: Clone + Send + 'static, T: Send + 'static>(
    on: &On,
    patient: bool,
    shutdown: &Shutdown,
    work: impl Fn(&On, &Shutdown) -> Result<T> + Send + 'static,
) -> Result<T> {
    let on = on.clone();
    let shutdown = shutdown.clone();
    let mut backoff = Backoff::default();
    let retry = move || loop {
        match work(&on, &shutdown) {
            Err(error)
                if error.is_retryable() && patient && shutdown.sleep(backoff.next_pause()) =>
            {
                warn!("waiting for Kafka: {}", error.cause)
            }
            outcome => return outcome,
        }
    };
    tokio::task::spawn_blocking(retry)
        .await
        .map_err(|error| Error::halt(error.to_string()))?
}

/// The pipeline that an empty directory is to join. Capture starts one if there is none; the others wait for that.
pub async fn find(
    topic: &JournalTopic,
    has_capture: bool,
    shutdown: &Shutdown,
) -> Result<Option<Announcement>> {
    call(topic, false, shutdown, |topic, _| topic.check()).await?;
    call(topic, true, shutdown, |topic, _| topic.create()).await?;
    for attempt in 0_u64.. {
        match call(topic, true, shutdown, |topic, _| {
            topic.read::<Announcement>(KEY)
        })
        .await?
        {
            found if has_capture => return Ok(found.filter(|found| found.phase != Phase::Dropped)),
            Some(found) if found.phase == Phase::Following => return Ok(Some(found)),
            _ if attempt == 0 => info!(
                "waiting for a capture to finish its first copy into {}",
                topic.name
            ),
            _ => tokio::time::sleep(Duration::from_millis(300)).await,
        }
    }
    Ok(None)
}

/// Whether the last pipeline that had its journal in this topic was dropped.
pub async fn was_dropped(topic: &JournalTopic, shutdown: &Shutdown) -> Result<bool> {
    let found = call(topic, true, shutdown, |topic, _| {
        topic.read::<Announcement>(KEY)
    })
    .await?;
    Ok(found.is_some_and(|found| found.phase == Phase::Dropped))
}

pub async fn announce(
    topic: &JournalTopic,
    manifest: &Manifest,
    shutdown: &Shutdown,
) -> Result<()> {
    let (binding, phase) = (manifest.binding.clone(), manifest.phase);
    let announcement = Announcement {
        binding,
        phase,
        source: manifest.settings.get("source").cloned(),
    };
    call(topic, true, shutdown, move |topic, shutdown| {
        topic.write(KEY, &announcement, shutdown)
    })
    .await
}

/// Refuses a topic that is no longer this directory's journal.
pub async fn check(
    topic: &JournalTopic,
    manifest: &Manifest,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<()> {
    if config.until.is_some() {
        call(topic, false, shutdown, |topic, _| topic.check()).await?;
    }
    let found = call(topic, true, shutdown, |topic, _| {
        topic
            .create()
            .and_then(|()| topic.read::<Announcement>(KEY))
    })
    .await?;
    let remedy = match found {
        // A first start is announced only after its manifest is saved.
        _ if manifest.phase.is_copying() => return Ok(()),
        Some(found) if found.binding.id == manifest.binding.id => return Ok(()),
        Some(_) => "point --kafka at the cluster that has it, or start again in a new --dir",
        // Kafka has lost the announcement. Capture makes it again, once it has restored the
        // journal.
        None if manifest.has_capture && config.source.is_some() => return Ok(()),
        None => {
            "point --kafka at the cluster that has it, \
             or restart capture, which restores it, and then this stage"
        }
    };
    Err(Error::halt(format!(
        "topic {} no longer holds this directory's journal",
        topic.name
    ))
    .remedy(remedy))
}

/// Takes over the writing of the journal, and gives the topic and the directory's copy what the
/// other has.
pub async fn take_over(
    topic: &JournalTopic,
    directory: &Directory,
    binding: &SourceBinding,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<KafkaJournalPublisher> {
    let (id, elsewhere, path) = (
        binding.id.clone(),
        config.readers(false),
        directory.journal(),
    );
    call(topic, true, shutdown, move |topic, shutdown| {
        let mut uplink =
            KafkaJournalPublisher::open(topic.clone(), &id, elsewhere.clone(), shutdown)?;
        let (journal, _) = journal::recover(&path, u64::MAX)?;
        uplink.restore(&journal)?;
        Mirror::new(topic.clone(), &id, journal, shutdown).catch_up()?;
        Ok(uplink)
    })
    .await
}

/// Removes what earlier pipelines left in the topic.
pub async fn clear(
    topic: &JournalTopic,
    binding: &SourceBinding,
    shutdown: &Shutdown,
) -> Result<()> {
    let id = binding.id.clone();
    call(topic, true, shutdown, move |topic, _| {
        topic.trim(&id, Default::default())
    })
    .await
}

/// For `drop`: capture's directory ends the pipeline, and another stage's stops holding the journal back.
pub async fn leave(topic: &JournalTopic, manifest: &Manifest) -> Result<String> {
    let shutdown = Shutdown::default();
    call(topic, false, &shutdown, |topic, _| topic.check()).await?;
    let found = call(topic, false, &shutdown, |topic, _| {
        topic.read::<Announcement>(KEY)
    })
    .await?;
    if manifest.has_capture {
        if found.is_some_and(|found| found.binding.id == manifest.binding.id) {
            announce(
                topic,
                &Manifest {
                    phase: Phase::Dropped,
                    ..manifest.clone()
                },
                &shutdown,
            )
            .await?;
        }
        return Ok(format!(
            "topic {} is left for the stages that still read it",
            topic.name
        ));
    }
    for (stage, _) in [("feed", manifest.has_feed), ("apply", manifest.has_store)]
        .into_iter()
        .filter(|(_, here)| *here)
    {
        let id = manifest.binding.id.clone();
        call(topic, false, &shutdown, move |topic, shutdown| {
            topic.write_need(&id, stage, None, shutdown)
        })
        .await?;
    }
    Ok(format!(
        "this stage no longer holds back {}; the slot is capture's to drop",
        topic.name
    ))
}

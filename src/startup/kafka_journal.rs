//! A pipeline whose journal is in Kafka. Capture announces it there, so that any empty directory
//! can join it.

use std::time::Duration;

use tracing::{info, warn};

use super::rebind;
use crate::capture::SourceBinding;
use crate::datadir::format::v2;
use crate::datadir::{Announcement, DataDir, Manifest, Phase};
use crate::journal::{self, JournalTopic, KafkaJournalPublisher, Mirror};
use crate::runtime::{Retry, RetryLimit, Shutdown, blocking};
use crate::settings::Config;
use crate::types::{Error, Result, Stage};

const KEY: &str = "pipeline";
/// How often a stage looks for the announcement of a capture elsewhere.
const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_millis(300);

/// For a call that fails if the broker is away.
pub(super) const ONCE: RetryLimit = RetryLimit::Attempts(1);
/// For a call that waits for it.
pub(super) const UNTIL_SHUTDOWN: RetryLimit = RetryLimit::Unlimited;

/// Runs a blocking call to Kafka off the thread that hears signals.
pub(super) async fn call<On: Clone + Send + 'static, T: Send + 'static>(
    on: &On,
    limit: RetryLimit,
    shutdown: &Shutdown,
    work: impl Fn(&On, &Shutdown) -> Result<T> + Send + 'static,
) -> Result<T> {
    let on = on.clone();
    let shutdown = shutdown.clone();
    blocking(move || {
        let report = |error: &Error, _| warn!("waiting for Kafka: {}", error.cause);
        Retry::new(limit).run(&shutdown, |_| work(&on, &shutdown), report)
    })
    .await
}

async fn read(
    topic: &JournalTopic,
    limit: RetryLimit,
    shutdown: &Shutdown,
) -> Result<Option<Announcement>> {
    let read = |topic: &JournalTopic, _: &Shutdown| topic.read::<v2::Announcement>(KEY);
    Ok(call(topic, limit, shutdown, read)
        .await?
        .map(Announcement::from))
}

/// Creates the topics if they are missing, and returns the announcement. It fails if Kafka is away.
pub(super) async fn open(
    topic: &JournalTopic,
    shutdown: &Shutdown,
) -> Result<Option<Announcement>> {
    call(topic, ONCE, shutdown, |topic, _| topic.check()).await?;
    call(topic, UNTIL_SHUTDOWN, shutdown, |topic, _| topic.create()).await?;
    read(topic, UNTIL_SHUTDOWN, shutdown).await
}

/// The pipeline that an empty directory is to join. Capture starts one if there is none; the other
/// stages wait for that.
pub(super) async fn find(
    topic: &JournalTopic,
    has_capture: bool,
    shutdown: &Shutdown,
) -> Result<Option<Announcement>> {
    let mut found = open(topic, shutdown).await?;
    if has_capture {
        return Ok(found.filter(|found| found.phase != Phase::Dropped));
    }
    let is_following = |found: &Option<Announcement>| {
        found
            .as_ref()
            .is_some_and(|found| found.phase == Phase::Following)
    };
    if !is_following(&found) {
        info!(
            "waiting for a capture to finish its first copy into {}",
            topic.name
        );
    }
    while !is_following(&found) {
        tokio::time::sleep(ANNOUNCEMENT_INTERVAL).await;
        found = read(topic, UNTIL_SHUTDOWN, shutdown).await?;
    }
    Ok(found)
}

/// Whether the last pipeline that had its journal in this topic was dropped.
pub(super) async fn was_dropped(topic: &JournalTopic, shutdown: &Shutdown) -> Result<bool> {
    let found = read(topic, UNTIL_SHUTDOWN, shutdown).await?;
    Ok(found.is_some_and(|found| found.phase == Phase::Dropped))
}

pub async fn announce(
    topic: &JournalTopic,
    manifest: &Manifest,
    shutdown: &Shutdown,
) -> Result<()> {
    let stored = v2::Announcement::from(manifest.announcement());
    call(topic, UNTIL_SHUTDOWN, shutdown, move |topic, shutdown| {
        topic.write(KEY, &stored, shutdown)
    })
    .await
}

/// Refuses a topic that is no longer this directory's journal.
pub(super) async fn check(
    topic: &JournalTopic,
    manifest: &Manifest,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<()> {
    if config.is_finite() {
        call(topic, ONCE, shutdown, |topic, _| topic.check()).await?;
    }
    call(topic, UNTIL_SHUTDOWN, shutdown, |topic, _| topic.create()).await?;
    let remedy = match read(topic, UNTIL_SHUTDOWN, shutdown).await? {
        // A first start is announced only after its manifest is saved.
        _ if manifest.phase.is_copying() => return Ok(()),
        Some(found) if found.binding.journal_id() == manifest.binding.journal_id() => return Ok(()),
        Some(_) if manifest.has_capture => {
            "point --kafka at the cluster that has it, or move it with another --topic-prefix"
        }
        Some(_) => {
            "point --kafka at the cluster that has it; \
             an empty directory joins the pipeline that is there now"
        }
        // Kafka has lost the announcement. Capture makes it again once it has restored the journal.
        None if manifest.has_capture && config.source.is_some() => return Ok(()),
        None => {
            "point --kafka at the cluster that has it, \
             or restart capture, which restores it, and then this stage"
        }
    };
    let cause = format!(
        "topic {} no longer holds this directory's journal",
        topic.name
    );
    Err(Error::diverged(cause).remedy(remedy))
}

/// Takes over the tables and masks that another directory's capture has changed. Going by its own,
/// this one would follow a removed table again, and send a masked column in clear.
pub(super) async fn learn_changes(
    topic: &JournalTopic,
    directory: &DataDir,
    mut manifest: Manifest,
    shutdown: &Shutdown,
) -> Result<Manifest> {
    let own = &manifest.binding;
    let is_newer = |found: &Announcement| {
        found.binding.id == own.id && found.binding.changes.revision > own.changes.revision
    };
    if let Some(found) = read(topic, UNTIL_SHUTDOWN, shutdown)
        .await?
        .filter(is_newer)
    {
        info!("the tables or masks were changed elsewhere, and that holds here too");
        rebind::clear_letters(directory, own, &found.binding, || {
            let (_, builder) = journal::recover(&directory.journal(), u64::MAX)?;
            Ok(builder.state().position)
        })?;
        manifest.binding = found.binding;
        directory.save_manifest(&manifest)?;
    }
    Ok(manifest)
}

/// Fences the journal's last writer, and gives the topic and the directory's copy what the other
/// has.
pub(super) async fn take_over(
    topic: &JournalTopic,
    directory: &DataDir,
    binding: &SourceBinding,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<KafkaJournalPublisher> {
    let id = binding.id.clone();
    let readers = config.remote_readers();
    let path = directory.journal();
    call(topic, UNTIL_SHUTDOWN, shutdown, move |topic, shutdown| {
        let mut publisher =
            KafkaJournalPublisher::open(topic.clone(), &id, readers.clone(), shutdown)?;
        let (journal, _) = journal::recover(&path, u64::MAX)?;
        publisher.restore(&journal)?;
        Mirror::new(topic.clone(), &id, journal, shutdown).catch_up()?;
        Ok(publisher)
    })
    .await
}

/// Removes what earlier pipelines left in the topic.
pub(super) async fn clear(
    topic: &JournalTopic,
    binding: &SourceBinding,
    shutdown: &Shutdown,
) -> Result<()> {
    let id = binding.id.clone();
    call(topic, UNTIL_SHUTDOWN, shutdown, move |topic, _| {
        topic.trim(&id, Default::default())
    })
    .await
}

/// For `drop`: capture's directory ends the pipeline, and another stage's stops holding the journal
/// back. Returns a line that says so.
pub(super) async fn leave(topic: &JournalTopic, manifest: &Manifest) -> Result<String> {
    let shutdown = &Shutdown::default();
    call(topic, ONCE, shutdown, |topic, _| topic.check()).await?;
    let found = read(topic, ONCE, shutdown).await?;
    let name = &topic.name;
    if manifest.has_capture {
        if found.is_some_and(|found| found.binding.id == manifest.binding.id) {
            let dropped = Manifest {
                phase: Phase::Dropped,
                ..manifest.clone()
            };
            announce(topic, &dropped, shutdown).await?;
        }
        return Ok(format!(
            "topic {name} is left for the stages that still read it"
        ));
    }
    let feed = manifest.has_feed.then_some(Stage::Feed);
    let apply = manifest.has_store.then_some(Stage::Apply);
    for stage in feed.into_iter().chain(apply) {
        let id = manifest.binding.id.clone();
        call(topic, ONCE, shutdown, move |topic, shutdown| {
            topic.write_need(&id, stage, None, shutdown)
        })
        .await?;
    }
    Ok(format!(
        "this stage no longer holds back {name}; the slot is capture's to drop"
    ))
}

//! Gathers what the plan needs, and carries the plan out.

use tracing::{info, warn};

use super::bind::Bound;
use super::plan::{self, Action, Asked, Stored};
use super::rebind::rebind;
use super::survey::survey;
use super::{adoption, kafka_journal, ownership, relocation, resync, store, succession, teardown};
use crate::datadir::{DataDir, EarlierStart, Manifest, Phase};
use crate::feed::{Claims, Guarantee, Receipts};
use crate::journal::{self, JournalTopic, KafkaJournalPublisher};
use crate::postgres::Replication;
use crate::runtime::Shutdown;
use crate::settings::Config;
use crate::types::{Error, Result};

/// A pipeline that is ready to run.
pub struct Start {
    /// It is durable.
    pub manifest: Manifest,
    /// On a first start, the connection that will create the slot.
    pub replication: Option<Replication>,
    /// Set if this process writes a journal in Kafka.
    pub publisher: Option<KafkaJournalPublisher>,
    /// Capture is to begin with a resync.
    pub resyncs: bool,
}

/// The caller holds the directory's locks.
pub async fn prepare(directory: &DataDir, config: &Config, shutdown: &Shutdown) -> Result<Start> {
    let asked = asked(config);
    relocation::relocate(directory, config, shutdown).await?;
    let is_local = config.journal_topic.is_none();
    if asked.resyncs && is_local {
        resync::decide(directory, config, shutdown).await?;
    }
    let mut is_renewed = succession::finish(directory, config, shutdown).await?;
    let mut stored = read_stored(directory)?;
    // Before anything can fail or be interrupted.
    keep_selection(&stored, &asked)?;
    plan::check(&stored, &asked)?;
    if stored.manifest.is_none() {
        directory.check_is_empty()?;
        let selection = stored.selection(&asked);
        if is_local && adoption::decide(directory, &selection, config, shutdown).await? {
            is_renewed = succession::finish(directory, config, shutdown).await?;
            stored = read_stored(directory)?;
        }
    }
    let mut publisher = None;
    if let Some(topic) = &config.journal_topic {
        publisher = recover_from_kafka(topic, &stored, config, shutdown).await?;
        if asked.resyncs {
            resync::decide(directory, config, shutdown).await?;
        }
        stored = read_stored(directory)?;
    }

    let source = match survey(config.source.as_ref(), plan::questions(&stored, &asked)).await {
        Ok(source) => source,
        Err(error) => {
            // Its slot would keep WAL for nothing, and its walsender may be what the survey lacked.
            if let Some(unfinished) = stored.manifest.as_ref().filter(|_| {
                asked.has_capture && stored.is_first_start() && !stored.first_copy.is_resumable()
            }) {
                let _ = discard(directory, unfinished, config).await;
            }
            return Err(error);
        }
    };
    let plan = plan::plan(
        &stored,
        &asked,
        source,
        format!("{:016x}", fastrand::u64(..)),
    )?;

    if let Some(unfinished) = stored
        .manifest
        .as_ref()
        .filter(|_| plan.discards_unfinished)
    {
        publisher = None;
        discard(directory, unfinished, config).await?;
    }
    let start = match plan.action? {
        Action::Resume(mut manifest) => {
            if let Some(source) = &config.source {
                let selection = stored.later_selection(&asked);
                let rebound = rebind(&mut manifest, directory, source, &selection).await;
                rebound.map_err(|error| stored.explain(&selection, &asked, error))?;
            }
            Start {
                resyncs: (asked.resyncs && !is_renewed) || manifest.recovery.is_some(),
                manifest: *manifest,
                replication: None,
                publisher,
            }
        }
        Action::Begin(bound) => {
            let selection = stored.selection(&asked);
            if !selection.has_scope_of(&asked.selection.with_shadowed_masks()) {
                info!("keeping the tables and masks of the unfinished first start");
            }
            begin(*bound, config).await?
        }
    };
    let start = commit(directory, start, &asked, config, shutdown).await?;
    if asked.has_capture && !stored.is_first_start() {
        directory.forget_earlier_start()?;
    }
    Ok(start)
}

fn asked(config: &Config) -> Asked {
    Asked {
        selection: config.selection.clone(),
        journal_topic: config
            .journal_topic
            .as_ref()
            .map(|topic| topic.name.clone()),
        has_capture: config.source.is_some(),
        has_store: config.store.is_some(),
        has_feed: config.has_feed(),
        full_rows: config.full_rows,
        verifies: config.settings.backfill.verifies(),
        is_finite: config.is_finite(),
        confirms_delivered: config.confirms_delivered(),
        is_exactly_once: config.settings.feed.delivery.delivery == Guarantee::ExactlyOnce,
        resyncs: config.settings.backfill.resync && config.source.is_some(),
        remembered: config.remembered.clone(),
        settings_file: config.settings_file.clone(),
    }
}

fn read_stored(directory: &DataDir) -> Result<Stored> {
    let manifest = directory.find_manifest()?;
    // Recovery would create the journal's folder, which then looks like a pipeline's remains.
    let first_copy = match manifest {
        Some(_) => teardown::first_copy(directory)?,
        None => plan::FirstCopy::Missing,
    };
    Ok(Stored {
        directory: directory.clone(),
        manifest,
        earlier: directory.earlier_start()?,
        first_copy,
    })
}

/// Keeps a first start's tables and masks until it has finished, or until the pipeline that it has
/// adopted or joined has them.
fn keep_selection(stored: &Stored, asked: &Asked) -> Result<()> {
    let selection = match () {
        () if !asked.has_capture => return Ok(()),
        () if stored.is_first_start() => stored.selection(asked),
        () if stored.earlier.selection.is_empty() => return Ok(()),
        () => stored.later_selection(asked),
    };
    stored.directory.save_earlier_start(EarlierStart {
        selection,
        binding: stored.last_binding().cloned(),
        settings: stored.earlier.settings.clone(),
    })
}

/// With the journal in Kafka, that is what is stored: an empty directory joins the pipeline there,
/// and capture fences the journal's last writer and catches up with the topic.
async fn recover_from_kafka(
    topic: &JournalTopic,
    stored: &Stored,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<Option<KafkaJournalPublisher>> {
    let directory = &stored.directory;
    let manifest = match &stored.manifest {
        Some(manifest) => manifest.clone(),
        None => match join(topic, directory, config, shutdown).await? {
            Some(manifest) => manifest,
            None => return Ok(None),
        },
    };
    kafka_journal::check(topic, &manifest, config, shutdown).await?;
    let manifest = kafka_journal::learn_changes(topic, directory, manifest, shutdown).await?;
    if config.source.is_none() {
        return Ok(None);
    }
    ownership::acquire_again(&manifest, config, shutdown).await?;
    let publisher = kafka_journal::take_over(topic, directory, &manifest.binding, config, shutdown);
    publisher.await.map(Some)
}

/// Gives an empty directory the manifest of the pipeline in Kafka, if there is one.
async fn join(
    topic: &JournalTopic,
    directory: &DataDir,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<Option<Manifest>> {
    let Some(found) = kafka_journal::find(topic, config.source.is_some(), shutdown).await? else {
        return Ok(None);
    };
    // Before anyone is fenced: this may be another pipeline, given the same prefix by mistake.
    if let Some(source) = &config.source {
        ownership::check_may_join(&found.binding, source, config).await?;
        found.binding.check_selection(&config.selection)?;
    }
    info!(
        "joining the pipeline of slot {}, whose journal is in {}",
        found.binding.slot, topic.name
    );
    let mut manifest = Manifest::new(found.binding, found.phase, Some(topic.name.clone()));
    manifest.has_capture = config.source.is_some();
    manifest.full_rows = config.full_rows;
    manifest
        .settings
        .extend(found.source.map(|source| ("source".into(), source)));
    directory.save_manifest(&manifest)?;
    Ok(Some(manifest))
}

async fn discard(directory: &DataDir, unfinished: &Manifest, config: &Config) -> Result<()> {
    info!("the first copy did not finish; starting it again");
    if let Some(source) = &config.source {
        teardown::drop_from_source(directory, teardown::Reach::Source(source), None).await?;
    }
    // The new start may be on another slot.
    match config.any_kafka() {
        Some(kafka) => ownership::release(unfinished, kafka).await,
        None => Ok(()),
    }
}

async fn begin(bound: Bound, config: &Config) -> Result<Start> {
    bound.warnings.iter().for_each(|warning| warn!("{warning}"));
    if config.has_feed() {
        // Two tables must not come to share a topic.
        let style = &config.settings.feed.style;
        let mut claims = Claims::default();
        for table in &bound.tables {
            claims.topic(&style.topic_prefix, &style.topic_name, table, None)?;
        }
    }
    let source = config.source.as_ref();
    let source = source.ok_or_else(|| Error::internal("a first start has no source"))?;
    let replication = Replication::connect(source).await?;
    let phase = Phase::Copying {
        source_pid: replication.pid,
    };
    let topic = config
        .journal_topic
        .as_ref()
        .map(|topic| topic.name.clone());
    Ok(Start {
        manifest: Manifest::new(bound.binding, phase, topic),
        replication: Some(replication),
        publisher: None,
        resyncs: false,
    })
}

/// Checks the destinations, takes the topic prefix, and makes this run's manifest durable.
async fn commit(
    directory: &DataDir,
    mut start: Start,
    asked: &Asked,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<Start> {
    let last = &start.manifest;
    let checks = asked.checks(last);
    if let Some(kafka) = config.kafka.as_ref().filter(|_| checks.kafka) {
        kafka.check()?;
    }
    if let Some(store) = config.store.as_ref().filter(|_| checks.store) {
        store.check_is_free(&last.binding.id)?;
    }
    // The last check, since it takes the prefix. A first start that fails later gives that back.
    ownership::acquire(last, start.replication.is_some(), config, shutdown).await?;
    ownership::select_destination(directory, last, config)?;
    presume_receipts(directory, config)?;
    store::arrange(directory, last, config)?;
    start.manifest = asked.update(start.manifest);
    directory.save_manifest(&start.manifest)?;
    if let Some(topic) = config.journal_topic.as_ref().filter(|_| asked.has_capture) {
        let binding = &start.manifest.binding;
        if start.publisher.is_none() {
            let publisher = kafka_journal::take_over(topic, directory, binding, config, shutdown);
            start.publisher = Some(publisher.await?);
            kafka_journal::clear(topic, binding, shutdown).await?;
        }
        kafka_journal::announce(topic, &start.manifest, shutdown).await?;
    }
    Ok(start)
}

/// A feed that the first release ran has no receipts, and would watch a topic only from its next
/// record on.
fn presume_receipts(directory: &DataDir, config: &Config) -> Result<()> {
    let lacks_receipts =
        directory.feed_checkpoint().exists() && !directory.feed_receipts().exists();
    if config.kafka.is_none() || !lacks_receipts {
        return Ok(());
    }
    let (_, builder) = journal::recover(&directory.journal(), u64::MAX)?;
    let receipts = Receipts::presume(&config.settings.feed.style, builder.state().tables.values());
    receipts.save(&directory.feed_receipts())
}

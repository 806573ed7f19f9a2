//! Decides between a first start, joining a journal in Kafka, and a resumption.

use tracing::info;

use super::config::Config;
use super::directory::{Directory, Manifest, Phase};
use super::end::{drop_from_source, is_copied, resumable_at, settle_phase};
use super::{ownership, selection, shared};
use crate::capture::{self, Selection, SourceBinding};
use crate::feed::{Claims, Receipts, Style};
use crate::journal::{self, KafkaJournalPublisher};
use crate::postgres::{Replication, Source, Sql, slot};
use crate::runtime::Shutdown;
use crate::types::{Error, Result};

pub struct Start {
    pub manifest: Manifest,
    /// On a first start, the connection that will create the slot.
    pub replication: Option<Replication>,
    pub uplink: Option<KafkaJournalPublisher>,
}

/// Creates nothing on the source. The caller holds the directory's locks.
pub async fn prepare(directory: &Directory, config: &Config, shutdown: &Shutdown) -> Result<Start> {
    let saved = directory.find_manifest()?;
    // Before anything can fail or be interrupted.
    if saved.is_none() && config.source.is_some() {
        selection::settle(directory, &config.selection, None)?;
    }
    if config.full_rows && !config.store.is_some() {
        return Err(Error::halt("--full-rows takes old rows from the store")
            .remedy("pass --store sqlite, and run the feed together with apply"));
    }
    if config.verify.is_some() && !(config.store.is_some() && config.source.is_some()) {
        return Err(
            Error::halt("--verify-every compares the store with the source")
                .remedy("run capture together with a store, or pass --verify-every 0"),
        );
    }
    let found = match saved {
        Some(manifest) => Some(manifest),
        None => join(directory, config, shutdown).await?,
    };
    let mut start = match (found, &config.source) {
        (Some(manifest), _) => resume(directory, config, manifest, shutdown).await?,
        (None, Some(source)) => {
            begin(
                directory,
                config,
                source,
                &selection::settle(directory, &config.selection, None)?,
            )
            .await?
        }
        (None, None) => return Err(Error::halt("there is no journal to read")),
    };
    let manifest = &mut start.manifest;
    // A pipeline that is meant to go on waits for its cluster, with the journal taking the changes.
    let is_new = manifest.settings.get("store") != config.settings.get("store")
        || manifest.settings.get("index-prefix") != config.settings.get("index-prefix");
    if let Some(access) = config
        .store
        .as_ref()
        .filter(|_| is_new || config.until.is_some())
    {
        access.check_is_free(&manifest.binding.id)?;
    }
    // The last check, since it takes the prefix. A first start that fails after it gives that back.
    ownership::acquire(manifest, start.replication.is_some(), config, shutdown).await?;
    presume_receipts(directory, config)?;
    (manifest.has_capture, manifest.has_store, manifest.has_feed) = (
        config.source.is_some(),
        config.store.is_some(),
        config.kafka.is_some(),
    );
    let source = manifest.settings.remove_entry("source");
    (manifest.settings, manifest.halt) = (
        source.into_iter().chain(config.settings.clone()).collect(),
        None,
    );
    directory.save_manifest(manifest)?;
    if let Some(topic) = config
        .journal_topic
        .as_ref()
        .filter(|_| manifest.has_capture)
    {
        if start.uplink.is_none() {
            start.uplink = Some(
                shared::take_over(topic, directory, &manifest.binding, config, shutdown).await?,
            );
            shared::clear(topic, &manifest.binding, shutdown).await?;
        }
        shared::announce(topic, manifest, shutdown).await?;
    }
    Ok(start)
}

/// A feed that an older pgwake ran has no receipts, and would watch a topic only from its next
/// record on.
fn presume_receipts(directory: &Directory, config: &Config) -> Result<()> {
    if config.kafka.is_none()
        || !directory.feed_checkpoint().exists()
        || directory.feed_receipts().exists()
    {
        return Ok(());
    }
    let (_, builder) = journal::recover(&directory.journal(), u64::MAX)?;
    Receipts::presume(&config.style, builder.state().tables.values())
        .save(&directory.feed_receipts())
}

fn new_manifest(binding: SourceBinding, phase: Phase, config: &Config) -> Manifest {
    Manifest {
        binding,
        phase,
        settings: Default::default(),
        journal_topic: config
            .journal_topic
            .as_ref()
            .map(|topic| topic.name.clone()),
        has_capture: config.source.is_some(),
        has_store: false,
        has_feed: false,
        full_rows: config.full_rows,
        halt: None,
    }
}

/// Gives a directory that has no manifest that of the pipeline in Kafka, if there is one.
async fn join(
    directory: &Directory,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<Option<Manifest>> {
    if let Some(path) = directory.contents().iter().find(|path| path.exists()) {
        return Err(Error::halt(format!(
            "{} exists, with no manifest.json beside it",
            path.display()
        ))
        .remedy("restore the manifest, or use another --dir"));
    }
    let Some(topic) = &config.journal_topic else {
        return Ok(None);
    };
    let Some(found) = shared::find(topic, config.source.is_some(), shutdown).await? else {
        return Ok(None);
    };
    // Before anything is fenced: this may be another pipeline that was given the same prefix by mistake.
    if let Some(source) = &config.source {
        ownership::check_may_join(&found.binding, source, config).await?;
        found.binding.check_selection(&config.selection)?;
    }
    info!(
        "joining the pipeline of slot {}, whose journal is in {}",
        found.binding.slot, topic.name
    );
    let mut manifest = new_manifest(found.binding, found.phase, config);
    manifest
        .settings
        .extend(found.source.map(|source| ("source".into(), source)));
    directory.save_manifest(&manifest).map(|()| Some(manifest))
}

async fn resume(
    directory: &Directory,
    config: &Config,
    mut manifest: Manifest,
    shutdown: &Shutdown,
) -> Result<Start> {
    let shown = directory.path().display();
    if manifest.phase == Phase::Dropped {
        return Err(Error::halt(format!(
            "the slot of {shown} has been dropped, so it cannot follow the source again"
        ))
        .remedy("start again in a new --dir, or delete this one"));
    }
    if manifest.journal_topic.as_ref() != config.journal_topic.as_ref().map(|topic| &topic.name) {
        let place = manifest
            .journal_topic
            .map_or("local files".into(), |name| format!("topic {name}"));
        return Err(Error::halt(format!("the journal of {shown} is in {place}")).remedy(
            "leave --journal and --topic-prefix as they were at the first start, or use a new --dir",
        ));
    }
    if config.full_rows && !manifest.full_rows && directory.store().exists() {
        return Err(Error::halt(
            "the store was filled without --full-rows, so it lacks the old rows",
        )
        .remedy("run `pgwake rebuild --full-rows`, or start again in a new --dir"));
    }
    manifest.full_rows = config.full_rows;
    let mut uplink = None;
    if let Some(topic) = &config.journal_topic {
        shared::check(topic, &manifest, config, shutdown).await?;
        if config.source.is_some() {
            ownership::acquire_again(&manifest, config, shutdown).await?;
            uplink = Some(
                shared::take_over(topic, directory, &manifest.binding, config, shutdown).await?,
            );
        }
    }
    let Some(source) = &config.source else {
        return Ok(Start {
            manifest,
            replication: None,
            uplink,
        });
    };
    manifest.phase = settle_phase(directory)?;
    let selection = match manifest.phase.is_copying() {
        true => selection::settle(directory, &config.selection, Some(&manifest))?,
        false => selection::forget(directory).map(|()| config.selection.clone())?,
    };
    if manifest.phase.is_copying()
        && !can_resume_copy(directory, &selection, source, &manifest.binding).await?
    {
        info!("the first copy did not finish; starting it again");
        drop_from_source(directory, source).await?;
        // The new start may be on another slot.
        if let Some(cluster) = config.cluster() {
            ownership::release(&manifest, cluster).await?;
        }
        return begin(directory, config, source, &selection).await;
    }
    if !manifest.phase.is_copying() && !is_copied(directory)? {
        return Err(Error::halt(format!("the journal of {shown} is gone"))
            .remedy("restore it, or run `pgwake drop` and start again in a new --dir"));
    }
    manifest.binding.check_selection(&selection)?;
    // A new address must prove to be the same database before it replaces the remembered one.
    if manifest.settings.get("source") != config.settings.get("source") {
        manifest.binding.check_source(source).await?;
    }
    // A pipeline that is meant to go on waits for its broker, with the journal taking the changes.
    if let Some(kafka) = config
        .kafka
        .as_ref()
        .filter(|_| config.until.is_some() || !manifest.has_feed)
    {
        kafka.check()?;
    }
    Ok(Start {
        manifest,
        replication: None,
        uplink,
    })
}

async fn can_resume_copy(
    directory: &Directory,
    selection: &Selection,
    source: &Source,
    binding: &SourceBinding,
) -> Result<bool> {
    let Some(position) =
        resumable_at(directory)?.filter(|_| binding.check_selection(selection).is_ok())
    else {
        return Ok(false);
    };
    binding.check_source(source).await?;
    Ok(slot::find_idle(&Sql::connect(source).await?, &binding.slot)
        .await?
        .is_some_and(|slot| !slot.lost && slot.confirmed == position))
}

async fn begin(
    directory: &Directory,
    config: &Config,
    source: &Source,
    selection: &Selection,
) -> Result<Start> {
    let (binding, tables) = match capture::plan(source, selection).await {
        Err(error) if !error.is_retryable() && !selection.has_scope_of(&config.selection) => {
            return Err(selection::explain(directory, error));
        }
        planned => planned?,
    };
    if !selection.has_scope_of(&config.selection) {
        info!("keeping the tables and masks of the unfinished first start");
    }
    if let Some(kafka) = &config.kafka {
        let (
            mut claims,
            Style {
                topic_prefix,
                topic_name,
                ..
            },
        ) = (Claims::default(), &config.style);
        tables.iter().try_for_each(|table| {
            claims
                .topic(topic_prefix, topic_name, table, None)
                .map(drop)
        })?;
        kafka.check()?;
    }

    let replication = Replication::connect(source).await?;
    let manifest = new_manifest(
        binding,
        Phase::Copying {
            source_pid: replication.pid,
        },
        config,
    );
    Ok(Start {
        manifest,
        replication: Some(replication),
        uplink: None,
    })
}

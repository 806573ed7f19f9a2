//! Decides between a first start and a resumption, and takes back a first start that failed.

use tracing::{info, warn};

use super::config::Config;
use super::directory::{Directory, Manifest, Phase};
use crate::base::{Fault, Result};
use crate::source::{Replication, Source};
use crate::{capture, feed, journal};

pub struct Start {
    pub manifest: Manifest,
    /// On a first start, the connection that will create the slot.
    pub replication: Option<Replication>,
}

/// Creates nothing on the source. The caller holds the directory's locks.
pub async fn prepare(directory: &Directory, config: &Config) -> Result<Start> {
    let mut start = match directory.find_manifest()? {
        Some(manifest) => resume(directory, config, manifest).await?,
        None => begin(directory, config).await?,
    };
    let manifest = &mut start.manifest;
    (manifest.has_store, manifest.has_feed) = (config.has_store, config.kafka.is_some());
    (manifest.settings, manifest.halt) = (config.settings.clone(), None);
    directory.save_manifest(manifest)?;
    Ok(start)
}

async fn resume(directory: &Directory, config: &Config, mut manifest: Manifest) -> Result<Start> {
    let shown = directory.path().display();
    if manifest.phase == Phase::Dropped {
        return Err(Fault::halt(format!(
            "the slot of {shown} has been dropped, so it cannot follow the source again"
        ))
        .remedy("start again in a new --dir, or delete this one"));
    }
    manifest.phase = settle_phase(directory)?;
    if manifest.phase.is_copying() {
        info!("the first copy did not finish; starting it again");
        drop_from_source(directory, &config.source).await?;
        return begin(directory, config).await;
    }
    if !is_copied(directory)? {
        return Err(Fault::halt(format!("the journal of {shown} is gone"))
            .remedy("restore it, or run `pgwake drop` and start again in a new --dir"));
    }
    manifest.origin.check_selection(&config.selection)?;
    // A new address must prove to be the same database before it replaces the remembered one.
    if manifest.settings.get("source") != config.settings.get("source") {
        manifest.origin.check_source(&config.source).await?;
    }
    // A pipeline that is meant to go on waits for its broker, with the journal taking the changes.
    if let Some(kafka) = config.kafka.as_ref().filter(|_| config.until.is_some() || !manifest.has_feed) {
        feed::check_brokers(kafka)?;
    }
    Ok(Start { manifest, replication: None })
}

fn is_copied(directory: &Directory) -> Result<bool> {
    Ok(journal::recover(&directory.journal(), u64::MAX)?.1.ledger().is_copied())
}

/// The journal decides whether the copy stands: once its commit is there the feed may have
/// sent it, even if the process died before the manifest said so.
pub fn settle_phase(directory: &Directory) -> Result<Phase> {
    if directory.manifest()?.phase.is_copying() && is_copied(directory)? {
        directory.change_manifest(|manifest| manifest.phase = Phase::Following)?;
    }
    Ok(directory.manifest()?.phase)
}

async fn begin(directory: &Directory, config: &Config) -> Result<Start> {
    if let Some(path) = directory.contents().iter().find(|path| path.exists()) {
        return Err(Fault::halt(format!("{} exists, with no manifest.json beside it", path.display()))
            .remedy("restore the manifest, or use another --dir"));
    }
    let origin = capture::plan(&config.source, &config.selection).await?;
    if let Some(kafka) = &config.kafka {
        feed::check_brokers(kafka)?;
    }
    let replication = Replication::connect(&config.source).await?;
    let phase = Phase::Copying { source_pid: replication.pid };
    let manifest = Manifest {
        origin,
        phase,
        settings: Default::default(),
        has_store: false,
        has_feed: false,
        halt: None,
    };
    Ok(Start { manifest, replication: Some(replication) })
}

/// Removes the slot and our publication. What was captured stays readable; an unfinished first copy is thrown away.
pub async fn drop_from_source(directory: &Directory, source: &Source) -> Result<Vec<String>> {
    let manifest = directory.manifest()?;
    let our_pid = match settle_phase(directory)? {
        // Its name may be another pipeline's by now.
        Phase::Dropped => return Ok(vec![format!("slot {} was already dropped", manifest.origin.slot)]),
        Phase::Copying { source_pid } => Some(source_pid),
        Phase::Following => None,
    };
    let done = capture::remove_from_source(source, &manifest.origin, our_pid).await?;
    match our_pid {
        Some(_) => directory.discard()?,
        None => directory.change_manifest(|manifest| manifest.phase = Phase::Dropped)?,
    }
    Ok(done)
}

/// A slot that nobody reads makes the source keep WAL for ever.
pub async fn take_back(directory: &Directory, source: &Source) {
    match drop_from_source(directory, source).await {
        Ok(_) => info!("the first copy did not finish, and nothing of it is left on the source"),
        Err(fault) => warn!("the slot may be left behind: run pgwake again, or `pgwake drop`. {fault}"),
    }
}

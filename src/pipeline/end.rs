//! Ends a pipeline: for `drop`, and when a first start has failed.

use tracing::{info, warn};

use super::directory::{Directory, Phase};
use super::{ownership, shared};
use crate::capture;
use crate::journal::{self, JournalTopic};
use crate::kafka::KafkaConfig;
use crate::postgres::Source;
use crate::types::{Error, Position, Result};

pub fn is_copied(directory: &Directory) -> Result<bool> {
    Ok(journal::recover(&directory.journal(), u64::MAX)?
        .1
        .state()
        .is_copied())
}

/// Where its slot must be, if an unfinished first copy is worth keeping.
pub fn resumable_at(directory: &Directory) -> Result<Option<Position>> {
    Ok(capture::resumable_at(
        journal::recover(&directory.journal(), u64::MAX)?.1.state(),
    ))
}

/// The journal decides whether the copy stands: once its commit is there the feed may have
/// sent it, even if the process died before the manifest said so.
pub fn settle_phase(directory: &Directory) -> Result<Phase> {
    if directory.manifest()?.phase.is_copying() && is_copied(directory)? {
        directory.change_manifest(|manifest| manifest.phase = Phase::Following)?;
    }
    Ok(directory.manifest()?.phase)
}

/// Removes the slot and our publication. What was captured stays readable; an unfinished first copy is thrown away.
pub async fn drop_from_source(directory: &Directory, source: &Source) -> Result<Vec<String>> {
    let manifest = directory.manifest()?;
    let our_pid = match settle_phase(directory)? {
        // Its name may be another pipeline's by now.
        Phase::Dropped => {
            return Ok(vec![format!(
                "slot {} was already dropped",
                manifest.binding.slot
            )]);
        }
        Phase::Copying { source_pid } => Some(source_pid),
        Phase::Following => None,
    };
    // Until the take-over is durable, the slot is still the other consumer's.
    let done = match our_pid.is_some() && manifest.binding.taken_over {
        true => Vec::new(),
        false => capture::remove_from_source(source, &manifest.binding, our_pid).await?,
    };
    match our_pid {
        Some(_) => directory.discard()?,
        None => directory.change_manifest(|manifest| manifest.phase = Phase::Dropped)?,
    }
    Ok(done)
}

/// Returns a line for each thing done. `source` is given only for capture's directory.
pub async fn end(
    directory: &Directory,
    source: Option<&Source>,
    cluster: Option<&KafkaConfig>,
) -> Result<Vec<String>> {
    let manifest = directory.manifest()?;
    // The slot first: it must go even while Kafka is away.
    let mut done = match source {
        Some(source) => drop_from_source(directory, source).await?,
        None => directory
            .change_manifest(|manifest| manifest.phase = Phase::Dropped)
            .map(|()| Vec::new())?,
    };
    let Some(cluster) = cluster else {
        return Ok(done);
    };
    if let Some(name) = &manifest.journal_topic {
        let topic = &JournalTopic::new(cluster, name.clone());
        let later = |error: Error| {
            Error::halt(format!("{}, but {}", done.join(", "), error.cause))
                .remedy("run `pgwake drop` again once Kafka is back")
        };
        let left = shared::leave(topic, &manifest)
            .await
            .map_err(|error| if done.is_empty() { error } else { later(error) })?;
        done.push(left);
    }
    // What `rebuild --into` makes has the live pipeline's id, and never had its prefix.
    let is_copy =
        manifest.phase == Phase::Dropped && !manifest.has_feed && manifest.journal_topic.is_none();
    if manifest.has_capture
        && !is_copy
        && let Err(error) = ownership::release(&manifest, cluster).await
    {
        let prefix = manifest.topic_prefix();
        warn!(
            "topic prefix {prefix} stays taken until `pgwake drop` is run again: {}",
            error.cause
        );
    }
    Ok(done)
}

/// A slot that nobody reads makes the source keep WAL for ever.
pub async fn take_back(
    directory: &Directory,
    source: Option<&Source>,
    cluster: Option<&KafkaConfig>,
) {
    match end(directory, source, cluster).await {
        Ok(_) => info!("the first copy did not finish, and nothing of it is left on the source"),
        Err(error) => {
            warn!("the slot may be left behind: run pgwake again, or `pgwake drop`. {error}")
        }
    }
}

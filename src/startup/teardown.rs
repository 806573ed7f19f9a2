//! Ends a pipeline: for `drop`, and when a first start has failed.

use tracing::warn;

use super::plan::FirstCopy;
use super::{kafka_journal, ownership};
use crate::capture::{self, SourceBinding};
use crate::datadir::{DataDir, Phase};
use crate::journal::{self, JournalTopic};
use crate::kafka::KafkaConfig;
use crate::postgres::{Source, Sql, publication, slot, successor_of};
use crate::types::{Error, Result};

/// Nothing may have the journal open.
pub fn first_copy(directory: &DataDir) -> Result<FirstCopy> {
    let (_, builder) = journal::recover(&directory.journal(), u64::MAX)?;
    if builder.state().is_copied() {
        return Ok(FirstCopy::Done);
    }
    Ok(capture::resumable_at(builder.state()).map_or(FirstCopy::Missing, FirstCopy::Resumable))
}

/// The phase, with the manifest brought up to date. The journal decides whether the copy stands:
/// once its commit is there the feed may have sent it, even if the manifest does not say so yet.
pub fn settle_phase(directory: &DataDir) -> Result<Phase> {
    if directory.manifest()?.phase.is_copying() && first_copy(directory)? == FirstCopy::Done {
        directory.change_manifest(|manifest| manifest.phase = Phase::Following)?;
    }
    Ok(directory.manifest()?.phase)
}

/// Removes the slot, and the publication if pgwake made it. What was captured stays readable; an
/// unfinished first copy is thrown away. Returns a line for each thing done.
pub(super) async fn drop_from_source(directory: &DataDir, source: &Source) -> Result<Vec<String>> {
    let binding = directory.manifest()?.binding;
    match settle_phase(directory)? {
        // Its name may be another pipeline's by now.
        Phase::Dropped => Ok(vec![format!("slot {} was already dropped", binding.slot)]),
        // Until the take-over is durable, the slot is still the other consumer's.
        Phase::Copying { .. } if binding.taken_over => directory.discard().map(|()| Vec::new()),
        Phase::Copying { source_pid } => {
            let done = remove_from_source(source, &binding, Some(source_pid)).await?;
            directory.discard()?;
            Ok(done)
        }
        Phase::Following => {
            let done = remove_from_source(source, &binding, None).await?;
            directory.change_manifest(|manifest| manifest.phase = Phase::Dropped)?;
            Ok(done)
        }
    }
}

/// `our_pid` is a server process of ours that may still hold the slot.
async fn remove_from_source(
    source: &Source,
    binding: &SourceBinding,
    our_pid: Option<i32>,
) -> Result<Vec<String>> {
    // A slot of the same name on another server is somebody else's.
    binding.check_source(source).await?;
    let sql = Sql::connect(source).await?;
    if let Some(pid) = our_pid {
        slot::release(&sql, &binding.slot, pid).await?;
    }
    let mut done = vec![match slot::remove(&sql, &binding.slot).await? {
        true => format!("dropped slot {}", binding.slot),
        false => format!("slot {} was already gone", binding.slot),
    }];
    let found = publication::find(&sql, &binding.publication).await?;
    if binding.tables.is_some() && found.is_some_and(|found| found.made_by_pgwake) {
        publication::remove(&sql, &successor_of(&binding.publication)).await?;
        publication::remove(&sql, &binding.publication).await?;
        done.push(format!("dropped publication {}", binding.publication));
    }
    Ok(done)
}

/// Gives back all that the directory holds on the source and in Kafka, and returns a line for each
/// thing done. `source` is given only for capture's directory.
pub async fn drop_pipeline(
    directory: &DataDir,
    source: Option<&Source>,
    kafka: Option<&KafkaConfig>,
) -> Result<Vec<String>> {
    let manifest = directory.manifest()?;
    // The slot first: it must go even while Kafka is away.
    let mut done = match source {
        Some(source) => drop_from_source(directory, source).await?,
        None => {
            directory.change_manifest(|manifest| manifest.phase = Phase::Dropped)?;
            Vec::new()
        }
    };
    let Some(kafka) = kafka else { return Ok(done) };
    if let Some(name) = &manifest.journal_topic {
        match kafka_journal::leave(&JournalTopic::new(kafka, name.clone()), &manifest).await {
            Ok(left) => done.push(left),
            Err(error) if done.is_empty() => return Err(error),
            Err(error) => {
                let cause = format!("{}, but {}", done.join(", "), error.cause);
                return Err(Error::new(error.kind, cause)
                    .remedy("run `pgwake drop` again once Kafka is back"));
            }
        }
    }
    // What `rebuild --into` makes has the live pipeline's id, and never had its prefix.
    let is_copy =
        manifest.phase == Phase::Dropped && !manifest.has_feed && manifest.journal_topic.is_none();
    if manifest.has_capture
        && !is_copy
        && let Err(error) = ownership::release(&manifest, kafka).await
    {
        let prefix = manifest.topic_prefix();
        warn!(
            "topic prefix {prefix} stays taken until `pgwake drop` is run again: {}",
            error.cause
        );
    }
    Ok(done)
}

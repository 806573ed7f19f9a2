//! Ends a pipeline: for `drop`, and when a first start has failed.

use tracing::{info, warn};

use super::kinship::{Claim, Present};
use super::plan::FirstCopy;
use super::survey::look_at;
use super::{kafka_journal, ownership, records};
use crate::capture;
use crate::datadir::{DataDir, Manifest, Phase, Recovery};
use crate::feed::Prefix;
use crate::journal::{self, Journal, JournalTopic};
use crate::kafka::KafkaConfig;
use crate::postgres::{Source, Sql, publication, slot, successor_of};
use crate::runtime::failpoint;
use crate::types::{Component, Error, ErrorKind, Result};

/// What a teardown may do about the source.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    /// Remove what the pipeline has there, and fail if that is not the pipeline's source.
    Source(&'a Source),
    /// The same, but leave such a server alone, and go on.
    IfOurs(&'a Source),
    /// It is gone for good.
    Abandon,
    /// Capture runs elsewhere.
    None,
}

impl<'a> From<Option<&'a Source>> for Reach<'a> {
    fn from(source: Option<&'a Source>) -> Self {
        source.map_or(Self::None, Self::Source)
    }
}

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
    let is_done = || match first_copy(directory) {
        // It may have been, so nothing must be thrown away.
        Err(error) if error.kind == ErrorKind::Corrupt(Component::Journal) => Ok(true),
        found => found.map(|copy| copy == FirstCopy::Done),
    };
    if directory.manifest()?.phase.is_copying() && is_done()? {
        directory.change_manifest(|manifest| manifest.phase = Phase::Following)?;
    }
    Ok(directory.manifest()?.phase)
}

/// Removes the slot, and the publication if pgwake made it. What was captured stays readable; an
/// unfinished first copy is thrown away. Returns a line for each thing done.
pub(super) async fn drop_from_source(
    directory: &DataDir,
    reach: Reach<'_>,
    kafka: Option<&KafkaConfig>,
) -> Result<Vec<String>> {
    let phase = settle_phase(directory)?;
    let manifest = directory.manifest()?;
    let slot = &manifest.binding.slot;
    let done = match phase {
        // Its name may be another pipeline's by now.
        Phase::Dropped => return Ok(vec![format!("slot {slot} was already dropped")]),
        // Until the take-over is durable, the slot is still the other consumer's.
        Phase::Copying { .. } if manifest.binding.taken_over => Vec::new(),
        _ => remove_from_source(directory, &manifest, reach, kafka).await?,
    };
    match phase.is_copying() {
        true => directory.discard()?,
        false => directory.change_manifest(|manifest| {
            manifest.phase = Phase::Dropped;
            (manifest.recovery.iter_mut()).for_each(Recovery::forget_former_slot);
        })?,
    }
    Ok(done)
}

async fn remove_from_source(
    directory: &DataDir,
    manifest: &Manifest,
    reach: Reach<'_>,
    kafka: Option<&KafkaConfig>,
) -> Result<Vec<String>> {
    let binding = &manifest.binding;
    let left = format!(
        "if cluster {} still has slot {slot}, run SELECT pg_drop_replication_slot('{slot}'); there",
        binding.identity.system,
        slot = binding.slot
    );
    let (Reach::Source(source) | Reach::IfOurs(source)) = reach else {
        return Ok(vec![format!("the source is left alone; {left}")]);
    };
    let or_abandon = |error: Error| {
        error.remedy(
            "point --source at the pipeline's database; \
             or, if that is gone for good, pass --abandon-source to `pgwake drop`",
        )
    };
    let sql = Sql::connect(source)
        .await
        .map_err(|error| match &error.remedy {
            // The server answers, so it is not gone.
            Some(_) if !error.is_retryable() => error,
            _ => or_abandon(error),
        })?;
    // Without it there is less evidence, and no less to drop.
    let journal = Journal::observe(&directory.journal()).and_then(|journal| journal.state());
    let journal = journal.ok().filter(|state| state.is_copied());
    let present = look_at(source, &sql, binding, journal.as_ref()).await?;
    // A slot of the same name on another server is somebody else's.
    if let Err(error) = binding.identity.check_same(&present.identity)
        && let Some(doubt) = present.doubt(binding, journal.as_ref())
    {
        let cause = format!("{}; {doubt}", error.cause);
        return match reach {
            Reach::IfOurs(_) => Ok(vec![left]),
            _ => Err(or_abandon(Error::diverged(cause))),
        };
    }
    let mut done = remove(&sql, manifest, &present, kafka).await?;
    if present.identity.system != binding.identity.system && present.slot.is_none() {
        done.push(left);
    }
    Ok(done)
}

/// For a server that is known to have the pipeline's data.
async fn remove(
    sql: &Sql,
    manifest: &Manifest,
    present: &Present,
    kafka: Option<&KafkaConfig>,
) -> Result<Vec<String>> {
    let binding = &manifest.binding;
    let name = &binding.slot;
    let found = publication::find(sql, &binding.publication).await?;
    let pipeline = found.as_ref().and_then(|found| found.pipeline());
    // A first start may have been cut short before it replaced an earlier pipeline's publication.
    let is_adopted = match pipeline.filter(|it| binding.tables.is_some() || it.slot == *name) {
        Some(noted) => {
            binding.has_lost_slot(&noted)
                && (noted.id == binding.id || !manifest.phase.is_copying())
        }
        None => present.slot.is_some() && has_lost_lease(manifest, kafka).await,
    };
    let is_strangers = present.identity.system != binding.identity.system
        && present.slot.as_ref().is_some_and(|slot| !slot.fits);
    if let Phase::Copying { source_pid } = manifest.phase {
        slot::release(sql, name, source_pid).await?;
    }
    let mut done = vec![match () {
        () if is_adopted || is_strangers => {
            format!("slot {name} is another directory's, and stays")
        }
        () if slot::remove(sql, name).await? => format!("dropped slot {name}"),
        () => format!("slot {name} was already gone"),
    }];
    if let Some(former) = manifest.recovery.as_ref().and_then(Recovery::former_slot)
        && slot::remove(sql, former).await?
    {
        done.push(format!("dropped slot {former}"));
    }
    let is_ours = binding.tables.is_some() && present.publication != Claim::Anothers;
    if is_ours && found.is_some_and(|found| found.made_by_pgwake) {
        publication::remove(sql, &successor_of(&binding.publication)).await?;
        publication::remove(sql, &binding.publication).await?;
        done.push(format!("dropped publication {}", binding.publication));
    }
    // In another cluster, those OIDs may be other publications'.
    if present.identity.system == binding.identity.system && !is_adopted {
        let obsolete = publication::remove_obsolete(sql, &binding.changes.obsolete).await?;
        done.extend((obsolete.iter()).map(|name| format!("dropped publication {name}")));
    }
    Ok(done)
}

/// Whether a later directory has the slot, by the lease. A user's publication has no record of it.
async fn has_lost_lease(manifest: &Manifest, kafka: Option<&KafkaConfig>) -> bool {
    let binding = &manifest.binding;
    let kafka = kafka.filter(|_| !manifest.phase.is_copying());
    let prefix = kafka.map(|cluster| Prefix {
        cluster: cluster.clone(),
        name: manifest.topic_prefix(),
    });
    let lease = records::lease(prefix.as_ref(), binding).await;
    lease.is_some_and(|lease| lease.slot == binding.slot && lease.journal > binding.journal.number)
}

/// Gives back all that the directory holds on the source and in Kafka, and returns a line for each
/// thing done.
pub async fn drop_pipeline(
    directory: &DataDir,
    reach: Reach<'_>,
    kafka: Option<&KafkaConfig>,
) -> Result<Vec<String>> {
    let manifest = directory.manifest()?;
    // A damaged file must not keep the slot.
    let sites = directory.destinations().sites().unwrap_or_else(|error| {
        warn!(
            "only the last run's topic prefix is released: {}",
            error.cause
        );
        Vec::new()
    });
    // The slot first: it must go even while Kafka is away.
    let mut done = match reach {
        Reach::None => {
            directory.change_manifest(|manifest| manifest.phase = Phase::Dropped)?;
            Vec::new()
        }
        _ => drop_from_source(directory, reach, kafka).await?,
    };
    if let Some((kafka, name)) = kafka.zip(manifest.journal_topic.as_ref()) {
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
    if manifest.has_capture && !(is_copy && sites.is_empty()) {
        ownership::release_all(&manifest, &sites, kafka).await;
    }
    Ok(done)
}

/// Ends a recovery, once the journal goes on from the present slot.
pub async fn end_recovery(directory: &DataDir, source: &Source) -> Result<()> {
    let Some(recovery) = directory.manifest()?.recovery else {
        return Ok(());
    };
    failpoint::hold("resynced");
    if let Some(name) = recovery.former_slot()
        && slot::remove(&Sql::connect(source).await?, name).await?
    {
        info!("dropped the former slot {name}");
    }
    directory.change_manifest(|manifest| manifest.recovery = None)
}

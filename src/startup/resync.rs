//! What `--resync` makes of a source that has changed, before any stage starts.

use tracing::{info, warn};

use super::kinship::{Claim, History, Present};
use super::renewal;
use super::survey::look_at;
use super::teardown::{self, Reach};
use crate::capture::SourceBinding;
use crate::datadir::{DataDir, Manifest, Phase, Recovery, Terms};
use crate::journal::{self, JournalState};
use crate::postgres::{Source, Sql, publication, server, slot};
use crate::runtime::failpoint;
use crate::settings::Config;
use crate::types::{Component, Error, ErrorKind, Result};

/// What the journal adds up to, or why it cannot go on. It reads every segment.
fn read_journal(directory: &DataDir) -> Result<Result<JournalState>> {
    let read = || {
        let (journal, builder) = journal::recover(&directory.journal(), u64::MAX)?;
        journal.check().map(|()| builder.state().clone())
    };
    match read() {
        Ok(state) if !state.is_copied() => Ok(Err(Error::not_found("the journal is gone"))),
        Err(error) if error.kind == ErrorKind::Corrupt(Component::Journal) => Ok(Err(error)),
        other => other.map(Ok),
    }
}

/// Binds the directory to the source as it is now, and records what is left to do about that.
pub(super) async fn decide(directory: &DataDir, config: &Config) -> Result<()> {
    let (Some(source), Some(last)) = (&config.source, directory.find_manifest()?) else {
        return Ok(());
    };
    if teardown::settle_phase(directory)?.is_copying() {
        // Nothing has been sent, so nothing is lost if it begins again elsewhere.
        let identity = server::identity(source).await?;
        if last.binding.identity.check_same(&identity).is_err() {
            let reach = Reach::IfOurs(source);
            let done = teardown::drop_pipeline(directory, reach, config.any_kafka()).await?;
            done.iter().for_each(|line| info!("{line}"));
        }
        return Ok(());
    }
    let last = directory.manifest()?;
    if last.phase == Phase::Dropped && !directory.can_follow_again() {
        let cause = format!("{directory} is only for reading, and never followed the source");
        return Err(Error::precondition(cause).remedy("point --dir at the pipeline's directory"));
    }
    let sql = Sql::connect(source).await?;
    server::check(&sql).await?;
    let journal = read_journal(directory)?;
    let present = look_at(source, &sql, &last.binding, journal.as_ref().ok()).await?;
    let doubt = present.doubt(&last.binding, journal.as_ref().ok());
    if let Some(doubt) = doubt.filter(|_| !config.selection.take_over) {
        let cause = format!("the source may not be the one that this directory follows: {doubt}");
        return Err(Error::diverged(cause).remedy(
            "point --source at the original; or, if you are sure that this one has its data, \
             start with `pgwake run --resync --take-over`",
        ));
    }
    let mut next = rebound(&last, &present, config);
    let former_slot = choose_slot(&sql, &last, &mut next, &present, config).await?;
    let known = &last.binding.identity;
    let is_new_cluster = present.identity.system != known.system;
    let cause = match journal.as_ref().map(|state| present.history(known, state)) {
        Ok(History::Continues) => None,
        Ok(History::HasOtherTables) => Some("the source's tables were made anew"),
        Ok(History::StartsAgain) => Some("the source would use the journal's LSNs or xids again"),
        Err(error) => Some(&*error.cause),
    };
    if let Some(cause) = cause {
        let unfit = renewal::Unfit {
            cause,
            journal: journal.as_ref().ok(),
            present: &present,
            former_slot,
        };
        return renewal::decide(directory, &last, next, unfit, config).await;
    }
    if let Some(mut found) = publication::find(&sql, &next.binding.publication).await?
        && present.publication == Claim::Anothers
    {
        found.withdrawn.terms = Some(Terms::new(&next.binding, Default::default()).to_json()?);
        publication::set_comment(&sql, &next.binding.publication, &found.withdrawn).await?;
    }
    if is_new_cluster && last.phase != Phase::Dropped && present.slot.is_none() {
        warn_of_slot_elsewhere(&last.binding);
    }
    if next.binding != last.binding || next.phase != last.phase {
        next.recovery = Some(Recovery::Resync {
            is_upgraded: is_new_cluster || last.is_upgrading(),
            former_slot,
        });
    }
    directory.save_manifest(&next)
}

pub(super) fn warn_of_slot_elsewhere(former: &SourceBinding) {
    let (slot, system) = (&former.slot, &former.identity.system);
    warn!(
        "if cluster {system} still runs, slot {slot} keeps WAL there: \
         run SELECT pg_drop_replication_slot('{slot}'); on it"
    );
}

fn rebound(last: &Manifest, present: &Present, config: &Config) -> Manifest {
    let mut next = last.clone();
    next.phase = Phase::Following;
    let identity = &mut next.binding.identity;
    identity.system.clone_from(&present.identity.system);
    identity.database.clone_from(&present.identity.database);
    let source = config.remembered.get_key_value("source");
    (next.settings).extend(source.map(|(name, value)| (name.clone(), value.clone())));
    next
}

/// Gives `next` the slot that the settings name, and returns one of ours that is to go. A slot that
/// is not ours is refused, since a resync would drop it.
async fn choose_slot(
    sql: &Sql,
    last: &Manifest,
    next: &mut Manifest,
    present: &Present,
    config: &Config,
) -> Result<Option<String>> {
    let old = &last.binding.slot;
    let is_same_cluster = present.identity.system == last.binding.identity.system;
    let is_ours = |slot: &slot::Slot| match last.phase {
        // The name has been free since, unless the source was abandoned.
        Phase::Dropped => present.publication == Claim::Ours && slot.fits,
        _ => is_same_cluster || slot.fits,
    };
    let has_old = present.slot.as_ref().is_some_and(is_ours);
    let pending = last.recovery.as_ref().and_then(Recovery::former_slot);
    let Some(new) = config.selection.slot.as_ref().filter(|new| *new != old) else {
        return match present.slot.is_some() && !has_old {
            true => Err(slot::not_ours(old)),
            false => Ok(pending.map(String::from)),
        };
    };
    if pending.is_some() {
        let cause = format!("the change to slot {old} is not finished");
        let remedy = format!("start with --slot {old} first");
        return Err(Error::precondition(cause).remedy(remedy));
    }
    if slot::find(sql, new).await?.is_some() {
        return Err(slot::not_ours(new));
    }
    next.binding.slot.clone_from(new);
    Ok(has_old.then(|| old.clone()))
}

/// Ends a recovery, once the journal goes on from the present slot.
pub async fn finish(directory: &DataDir, source: &Source) -> Result<()> {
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

//! What `--resync` makes of a source that has changed, before any stage starts.

use tracing::info;

use super::kinship::{Claim, History, Present};
use super::renewal;
use super::survey::look_at;
use super::teardown::{self, Reach};
use crate::datadir::{DataDir, Manifest, Phase, Recovery};
use crate::journal::{self, JournalState};
use crate::postgres::{Sql, server, slot};
use crate::runtime::Shutdown;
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
pub(super) async fn decide(
    directory: &DataDir,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<()> {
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
    if last.phase == Phase::Dropped && !(last.has_capture && directory.has_journal()) {
        let cause = format!("{directory} is only for reading");
        return Err(Error::precondition(cause).remedy("point --dir at the pipeline's directory"));
    }
    let sql = Sql::connect(source).await?;
    server::check(&sql).await?;
    if matches!(last.recovery, Some(Recovery::NewJournal(_)))
        && last.binding.check_source(source).await.is_ok()
    {
        // An earlier start has decided, while there was still a journal to go by.
        return Ok(());
    }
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
    let why = match journal.as_ref().map(|state| present.history(known, state)) {
        Ok(History::Continues) if present.publication != Claim::Anothers => None,
        Ok(History::Continues) => Some("another directory has gone on from this journal"),
        Ok(History::HasOtherTables) => Some("the source's tables were made anew"),
        Ok(History::StartsAgain) => Some("the source would use the journal's LSNs or xids again"),
        Err(error) => Some(&*error.cause),
    };
    if let Some(why) = why {
        let unfit = renewal::Unfit {
            why,
            journal: journal.as_ref().ok(),
            present: &present,
            former_slot,
        };
        return renewal::decide(directory, (&last, next), unfit, &sql, config, shutdown).await;
    }
    if is_new_cluster && last.phase != Phase::Dropped && present.slot.is_none() {
        renewal::warn_of_slot_elsewhere(&last.binding);
    }
    if next.binding != last.binding || next.phase != last.phase {
        next.recovery = Some(Recovery::Resync {
            is_upgraded: is_new_cluster || last.is_upgrading(),
            former_slot,
        });
    }
    directory.save_manifest(&next)
}

fn rebound(last: &Manifest, present: &Present, config: &Config) -> Manifest {
    let mut next = last.clone();
    next.phase = Phase::Following;
    if present.identity.system != last.binding.identity.system {
        next.binding.changes.forget_publications();
    }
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

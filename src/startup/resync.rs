//! What `--resync` makes of a source that has changed, before any stage starts.

use tracing::{info, warn};

use super::kinship::{Claim, History, Present};
use super::survey::look_at;
use super::teardown::{self, Reach};
use super::{ownership, rebind, records, renewal};
use crate::datadir::{DataDir, Manifest, Phase, Recovery, Terms};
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
    let mut last = directory.manifest()?;
    let is_renewing = matches!(last.recovery, Some(Recovery::NewJournal(_)));
    let can_go_on = last.has_capture && (directory.has_journal() || is_renewing);
    if last.phase == Phase::Dropped && !can_go_on {
        let cause = format!("{directory} is only for reading");
        return Err(Error::precondition(cause).remedy("point --dir at the pipeline's directory"));
    }
    let sql = Sql::connect(source).await?;
    server::check(&sql).await?;
    // An earlier start has decided, while there was still a journal to go by.
    let is_decided = is_renewing && last.binding.check_source(source).await.is_ok();
    if is_decided && last.phase != Phase::Dropped {
        return Ok(());
    }
    let mut journal = read_journal(directory)?;
    let own = last.binding.clone();
    let noted = records::latest(&sql, ownership::prefix_of(config).as_ref(), &own).await?;
    let noted = noted.as_ref();
    if noted.is_some_and(|noted| records::learn_changes(&mut last.binding, noted)) {
        last.binding.check_hash_key(&config.selection)?;
    }
    let mut present = look_at(source, &sql, &last.binding, journal.as_ref().ok()).await?;
    // A publication of the user's says nothing of that.
    if noted.is_some_and(|noted| noted.binding.journal.number > own.journal.number) {
        present.publication = Claim::Anothers;
    }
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
    check_is_idle(&sql, &next, former_slot.as_deref(), noted).await?;
    let end = journal.as_ref().map(|state| state.position);
    rebind::clear_letters(directory, &own, &next.binding, || {
        Ok(end.unwrap_or_default())
    })?;
    if is_decided {
        return directory.save_manifest(&next);
    }
    let has_grown = (journal.as_mut().ok().zip(noted))
        .is_some_and(|(state, noted)| records::learn_coverage(state, &next.binding, noted));
    // This is a backup, so the feed's checkpoint in Kafka is at a record that it never had.
    if last.binding != own && config.has_feed() && last.journal_topic.is_none() {
        present.publication = Claim::Anothers;
    }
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
            noted,
            former_slot,
        };
        return renewal::decide(directory, (&last, next), unfit, &sql, config, shutdown).await;
    }
    if is_new_cluster && last.phase != Phase::Dropped && present.slot.is_none() {
        renewal::warn_of_slot_elsewhere(&last.binding);
    }
    // A journal in Kafka has all that any directory has matched.
    if let Some(state) = (journal.ok()).filter(|_| has_grown && last.journal_topic.is_none()) {
        let (journal, mut builder) = journal::recover(&directory.journal(), u64::MAX)?;
        builder.push_masked(state.masked);
        journal.append_now(&mut builder)?;
    }
    if next.binding != own || next.phase != last.phase {
        next.recovery = Some(Recovery::Resync {
            is_upgraded: is_new_cluster || last.is_upgrading(),
            former_slot,
        });
    }
    directory.save_manifest(&next)
}

/// Refuses while another directory streams from a slot of the pipeline. What follows would fence
/// that one, and then fail at the slot.
async fn check_is_idle(
    sql: &Sql,
    next: &Manifest,
    former_slot: Option<&str>,
    noted: Option<&Terms>,
) -> Result<()> {
    let own = Vec::from_iter(former_slot.into_iter().chain([&*next.binding.slot]));
    for name in &own {
        slot::find_idle(sql, name).await?;
    }
    let noted = noted.map(|noted| &noted.binding);
    let noted = noted.filter(|it| it.identity.check_same(&next.binding.identity).is_ok());
    if let Some(name) = (noted.map(|it| &*it.slot)).filter(|name| !own.contains(name))
        && slot::find_idle(sql, name).await?.is_some()
    {
        warn!(
            "the pipeline has had slot {name} in another directory, and that keeps WAL: \
             run SELECT pg_drop_replication_slot('{name}');"
        );
    }
    Ok(())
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

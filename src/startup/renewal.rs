//! Decides on a new journal in the same directory, for one that is lost or whose history has ended.

use std::collections::{BTreeMap, BTreeSet};

use tracing::warn;

use super::kinship::{Claim, History, Present, followed};
use super::{namesakes, ownership, succession};
use crate::capture::SourceBinding;
use crate::clog::Clog;
use crate::datadir::{Cause, DataDir, Manifest, NewJournal, Phase, Recovery, Terms, Witness};
use crate::dead_letter::Counts;
use crate::feed;
use crate::journal::{Cursor, Event, Journal, JournalState, Membership, Reader, Tally};
use crate::postgres::{Sql, publication};
use crate::replica::{Snapshot, StoreSnapshot};
use crate::row::TableOid;
use crate::runtime::{Shutdown, files};
use crate::settings::Config;
use crate::types::{Error, Result, TableName};

/// A journal that cannot go on.
pub struct Unfit<'a> {
    /// For the log.
    pub why: &'a str,
    /// `None` if it cannot be read.
    pub journal: Option<&'a JournalState>,
    pub present: &'a Present,
    /// The pipeline's latest record outside the directory.
    pub noted: Option<&'a Terms>,
    pub former_slot: Option<String>,
}

/// Saves `next` with all that `succession` needs to know of the old journal's time.
pub async fn decide(
    directory: &DataDir,
    (last, mut next): (&Manifest, Manifest),
    unfit: Unfit<'_>,
    sql: &Sql,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<()> {
    let Unfit { why, present, .. } = unfit;
    if last.journal_topic.is_some() {
        let cause = format!("{why}, and other stages may be reading that journal from Kafka");
        return Err(Error::diverged(cause)
            .remedy("start with `pgwake run --resync --journal local`, and run every stage here"));
    }
    let known = &last.binding.identity;
    let store = directory.stores().current().read().ok().flatten();
    let is_same_cluster = present.identity.system == known.system;
    let clog = Clog::open(&directory.clog(), Cursor::default()).ok();
    let mark = clog.and_then(|clog| clog.newest_mark());
    // The clog and the store are what is left to tell a restored backup by.
    let is_restored = mark
        .is_some_and(|mark| present.flushed < mark.position || present.next_xid < mark.xmin)
        || (store.as_ref()).is_some_and(|store| present.flushed < store.checkpoint().position);
    let history = unfit.journal.map(|state| present.history(known, state));
    let keeps_xids = is_same_cluster && !is_restored && history != Some(History::StartsAgain);
    let is_same =
        keeps_xids && history != Some(History::HasOtherTables) && present.has_own_slot(known);

    let found = publication::find(sql, &last.binding.publication).await?;
    let comment = found.map(|found| found.withdrawn).unwrap_or_default();
    let journaled = unfit.journal.map(|state| state.masked.clone());
    let journaled = journaled.unwrap_or_default();
    let mut terms = Terms::new(&next.binding, &journaled);
    if let Some(noted) = unfit.noted {
        terms.add_coverage_of(noted);
    }
    let Terms {
        mut binding,
        mut masked,
    } = terms;
    if let Some(state) = unfit.journal {
        // The store may still have the values that a new mask hides.
        masked.tightened = (next.binding.mask_rules().carry_over(&state.masked)).tightened;
    }
    if !is_same {
        binding.changes.forget_publications();
        binding.changes.removed.clear();
        // A successor's coverage may be by other OIDs than this journal's.
        let old = (unfit.journal).filter(|_| present.publication != Claim::Anothers);
        namesakes::bind_masks(sql, &mut binding, &mut masked, old).await?;
    }
    let noted = unfit.noted.map(|noted| noted.binding.journal.number);
    binding.journal.advance(noted.unwrap_or_default());
    next.binding = binding;

    let number = last.binding.journal.number + 1;
    let has_past = directory.has_journal() || !is_same;
    // While the feed's files still count as those of the old journal.
    ownership::acquire(last, false, config, shutdown).await?;
    ownership::select_destination(directory, last, config)?;
    let witness = match present.publication {
        Claim::Anothers => None,
        _ => witness(directory, last, unfit.journal, config, shutdown).await?,
    };
    let tables = || unfit.journal.iter().flat_map(|state| state.tables.values());
    let names_of = |membership| {
        let those = tables().filter(|table| table.membership == membership);
        those.map(|table| table.fingerprint.name.clone()).collect()
    };
    let withdrawn = tables().filter_map(|table| {
        let restriction = comment.tables.get(&table.oid)?;
        Some((table.fingerprint.name.clone(), restriction.clone()))
    });
    let new = NewJournal {
        past: has_past.then_some(number),
        keeps_clog: keeps_xids && mark.is_some(),
        former_slot: unfit.former_slot,
        witness,
        tables: names_of(Membership::Published),
        left: names_of(Membership::Left),
        withdrawn: withdrawn.collect(),
        masked,
        takes_word: config.takes_word && has_sent_all(directory, unfit.journal)?,
        cause: match is_same {
            true => Cause::JournalLost,
            false => Cause::HistoryEnded,
        },
    };
    warn!("{why}, so a new journal begins");
    if !keeps_xids {
        warn!("LSNs and xids in records start again: consumers must not order or drop by them");
    }
    if !is_same_cluster && last.phase != Phase::Dropped {
        warn_of_slot_elsewhere(&last.binding);
    }
    if has_past {
        keep_manifest(&directory.past(number), last)?;
    }
    next.recovery = Some(Recovery::NewJournal(Box::new(new)));
    directory.save_manifest(&next)
}

pub fn warn_of_slot_elsewhere(former: &SourceBinding) {
    let (slot, system) = (&former.slot, &former.identity.system);
    warn!(
        "if cluster {system} still runs, slot {slot} keeps WAL there: \
         run SELECT pg_drop_replication_slot('{slot}'); on it"
    );
}

/// Makes `past` a dropped pipeline, which commands can read and which holds nothing.
fn keep_manifest(past: &DataDir, last: &Manifest) -> Result<()> {
    let mut manifest = Manifest::new(last.binding.clone(), Phase::Dropped, None);
    manifest.settings = last.settings.clone();
    (manifest.settings).retain(|name, _| !["source", "kafka", "store"].contains(&name.as_str()));
    past.path()
        .parent()
        .map_or(Ok(()), files::create_directory)?;
    files::create_directory(past.path())?;
    past.save_manifest(&manifest)
}

/// Finds out whether the store holds just what consumers do. Only then are its differences from the
/// source theirs too.
async fn witness(
    directory: &DataDir,
    last: &Manifest,
    state: Option<&JournalState>,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<Option<Witness>> {
    let has_both = last.has_feed && last.has_store && config.has_feed() && config.store.is_some();
    let is_kept = |name: &&str| last.settings.get(*name) == config.remembered.get(*name);
    let has_both = has_both && ["store", "index-prefix"].iter().all(is_kept);
    let has_letters = || Counts::load(&directory.dead_letters(), None).map(|it| it.total() > 0);
    if !has_both || has_letters()? || !directory.destinations().is_level()? {
        return Ok(None);
    }
    let Ok(Some(store)) = directory.stores().current().read_all() else {
        return Ok(None);
    };
    let attachment = store.attachment();
    if attachment.need.is_some() || !attachment.gaps.is_empty() {
        return Ok(None);
    }
    let (applied, fed) = (
        store.checkpoint(),
        feed::load_checkpoint(&directory.feed_checkpoint())?,
    );
    let whole = if state.is_some() {
        let Some(whole) = whole_tables(directory, applied.cursor.min(fed.cursor))? else {
            return Ok(None);
        };
        whole
    } else {
        let Some(handover) = succession::handover(last, config, shutdown).await? else {
            return Ok(None);
        };
        let landmark = handover.landmark;
        let is_level = applied.position.covers(landmark.last_commit)
            && applied.position <= fed.position.max(landmark.done.position)
            && (applied.changes_done, landmark.done.changes) == (0, 0);
        if !is_level {
            return Ok(None);
        }
        handover.tables.whole
    };
    Ok(Some(Witness {
        position: applied.position,
        unsettled: unsettled(&store, |oid| whole.contains_key(&oid)),
    }))
}

/// The tables that consumers are owed nothing of. `None` if a reader at `from` has changes left.
fn whole_tables(directory: &DataDir, from: Cursor) -> Result<Option<BTreeMap<TableOid, u64>>> {
    let journal = Journal::observe(&directory.journal())?;
    if from.batch < journal.start() || has_changes(Reader::new(journal.clone(), from)?)? {
        warn!("a stage had not read all of the old journal, so every table is sent again");
        return Ok(None);
    }
    let tally = Tally::at(&journal, Cursor::start_of(journal.tail().end))?;
    Ok(Some(tally.digests(|_| false).whole))
}

/// The operator can vouch only for the time since the journal's end.
fn has_sent_all(directory: &DataDir, state: Option<&JournalState>) -> Result<bool> {
    let Some(state) = state else {
        return Ok(false);
    };
    if !directory.destinations().is_level()? {
        return Ok(false);
    }
    let fed = feed::load_checkpoint(&directory.feed_checkpoint())?;
    let whole = whole_tables(directory, fed.cursor)?;
    Ok(whole.is_some_and(|whole| followed(state).all(|table| whole.contains_key(&table.oid))))
}

fn has_changes(mut reader: Reader) -> Result<bool> {
    while let Some((_, event)) = reader.next_event()? {
        if matches!(event, Event::Commit(commit) if commit.last.is_some()) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn unsettled(store: &Snapshot, is_whole: impl Fn(TableOid) -> bool) -> BTreeSet<TableName> {
    let present = store.tables().filter(|table| table.dropped.is_none());
    let unsettled = present.filter(|table| table.stale.is_some() || !is_whole(table.relation.oid));
    unsettled.map(|table| table.name().clone()).collect()
}

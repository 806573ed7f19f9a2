//! Begins a journal that follows an earlier one, with no copy, and tells each destination what it
//! has. `adoption` or `renewal` has decided on it.
//!
//! | if | consumers get |
//! | --- | --- |
//! | the slot has all that Kafka lacks | that, and the tables that were owed rows or altered |
//! | or else, the store has just what they have | what differs from the store |
//! | or else | every row, and a delete for each key that is gone |
//!
//! No stage runs until the manifest says that this is done, so after a kill it is done again.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::kafka_journal::{UNTIL_SHUTDOWN, call};
use super::{ownership, teardown};
use crate::capture::{self, Check, Continuity, SourceBinding};
use crate::clog::Clog;
use crate::datadir::{Cause, DataDir, Manifest, NewJournal, Phase, Recovery, Terms};
use crate::feed::{Handover, Inheritance, Prefix, Reached, Refill};
use crate::journal::{self, Cursor, Job, JournalState, Membership, TableState, Work};
use crate::postgres::{
    Candidate, Guard, Replication, Source, Sql, candidates, publication, slot, xacts,
};
use crate::replica::rebase_store;
use crate::row::TableOid;
use crate::runtime::{Shutdown, blocking, failpoint, files};
use crate::settings::Config;
use crate::types::{Error, Mark, Position, Result, Timestamp};

const PREPARED_INTERVAL: Duration = Duration::from_millis(200);

/// Where the new journal begins.
struct Start {
    position: Position,
    /// What Kafka has, if that is known to be of this history.
    handover: Option<Handover>,
    /// The slot has every commit that Kafka lacks.
    is_lossless: bool,
    /// As in `JournalName`.
    blind_until: Position,
}

/// Carries out the manifest's `NewJournal`, and says whether it had one.
pub async fn finish(directory: &DataDir, config: &Config, shutdown: &Shutdown) -> Result<bool> {
    let (Some(source), Some(mut manifest)) = (&config.source, directory.find_manifest()?) else {
        return Ok(false);
    };
    let Some(Recovery::NewJournal(new)) = manifest.recovery.clone() else {
        return Ok(false);
    };
    // The start is about to be refused, and `drop` would not remove a slot that is made here.
    if manifest.phase == Phase::Dropped && !config.settings.backfill.resync {
        return Ok(false);
    }
    manifest.binding.check_source(source).await?;
    let sql = Sql::connect(source).await?;
    let binding = &manifest.binding;
    // Another directory may have started since the decision, and must not be fenced in vain.
    slot::find_idle(&sql, &binding.slot).await?;
    set_aside(directory, &new)?;
    // Before `Check` looks at the comment, and so that the last directory halts if it comes back.
    let has_publication = note_terms(&sql, binding, &new).await?;
    let all = candidates(&sql).await?;
    if new.cause == Cause::HistoryEnded && binding.tables.is_some() {
        renumber_withdrawn(&sql, binding, &new, &all).await?;
    }
    let start = match has_publication && new.cause != Cause::HistoryEnded {
        true => at_old_slot(&sql, source, &manifest, &new, config, shutdown).await?,
        false => None,
    };
    let start = match start {
        Some(start) => start,
        None => at_new_slot(&sql, source, binding, &new, &all).await?,
    };
    let witness = new.witness.as_ref().filter(|_| !start.is_lossless);
    let witness = witness.filter(|_| config.store.is_some());

    let xmin = slot::oldest_xid(&sql, &binding.slot).await?;
    let mut mark = Mark {
        xmin: xmin.widen(xacts::snapshot_range(&sql).await?.end),
        position: start.position,
        time: Timestamp::now(),
    };
    if new.keeps_clog {
        let mut clog = Clog::open(&directory.clog(), Cursor::default())?;
        clog.forget_journal()?;
        // So that the source is asked about the xids in between.
        mark.xmin = (clog.newest_mark()).map_or(mark.xmin, |old| old.xmin.min(mark.xmin));
    }
    files::remove(&directory.journal())?;
    let (journal, mut builder) = journal::recover(&directory.journal(), u64::MAX)?;
    let masks = config.masks(binding, &new.masked);
    let has_left = |table: &&Candidate| {
        new.left.contains(&table.name)
            || (start.handover.iter()).any(|it| it.tables.left.contains(&table.oid))
    };
    let heir = capture::Heir {
        check: check(source, binding, config),
        masks: &masks,
        job: witness.map(|_| Job::new(Work::Repair, capture::MISSED_CHANGES)),
        left: all.iter().filter(has_left).collect(),
    };
    heir.begin(&sql, mark, &mut builder).await?;

    let state = builder.state();
    let shapes = Vec::from_iter(state.tables.values().filter_map(|it| it.shape.clone()));
    // Before any stage starts, or its checkpoint in the old journal would count as progress.
    let (store, is_repaired) = (config.store.clone(), witness.is_some());
    let (stores, id, stop) = (directory.stores(), binding.id.clone(), shutdown.clone());
    blocking(move || rebase_store(stores, store.as_ref(), &id, &shapes, is_repaired, &stop))
        .await?;
    if config.has_feed() {
        let inheritance = inheritance(&start, &new, witness.is_some(), state);
        ownership::select_destination(directory, &manifest, config)?;
        directory.destinations().inherit(inheritance)?;
        // By these the feed finds the topics of tables that have been dropped or renamed since.
        if let Some(handover) = start
            .handover
            .filter(|_| !directory.feed_receipts().exists())
        {
            let style = &config.settings.feed.style;
            handover.receipts(style).save(&directory.feed_receipts())?;
        }
    } else if !start.is_lossless {
        info!("the journal begins at {}", start.position);
    }
    journal.append_now(&mut builder)?;
    failpoint::hold("journal-renewed");
    manifest.binding.journal.blind_until = start.blind_until;
    directory.save_manifest(&manifest)?;
    teardown::end_recovery(directory, source)
        .await
        .map(|()| true)
}

fn check<'a>(source: &'a Source, binding: &'a SourceBinding, config: &Config) -> Check<'a> {
    Check {
        source,
        binding,
        logical_messages: config.settings.feed.logical_messages,
    }
}

fn set_aside(directory: &DataDir, new: &NewJournal) -> Result<()> {
    if let Some(past) = new.past.map(|number| directory.past(number)) {
        // What is in the old place after a kill is the new journal, or was made by a command.
        let rename = |from: &Path, to: &Path| -> Result<()> {
            match from.exists() {
                _ if to.exists() => return Ok(()),
                true => std::fs::rename(from, to)?,
                false => files::create_directory(to)?,
            }
            files::sync_parent(to).and(files::sync_parent(from))
        };
        rename(&directory.journal(), &past.journal())?;
        failpoint::hold("journal-set-aside");
        if !new.keeps_clog {
            rename(&directory.clog(), &past.clog())?;
        }
        // They name tables by OID, and changes by LSN.
        if new.cause == Cause::HistoryEnded && directory.dead_letters().exists() {
            rename(&directory.dead_letters(), &past.dead_letters())?;
        }
        info!("`pgwake audit` and `pgwake replay` read the old journal with --dir {past}");
    }
    if !new.keeps_clog {
        files::remove(&directory.clog())?;
    }
    files::remove(&directory.verified())
}

/// Says whether the publication exists.
async fn note_terms(sql: &Sql, binding: &SourceBinding, new: &NewJournal) -> Result<bool> {
    if binding.tables.is_some() {
        let terms = Terms::new(binding, &new.masked).to_json()?;
        (Guard::new(&binding.publication).note_terms(sql, &terms)).await?;
    }
    Ok(publication::find(sql, &binding.publication)
        .await?
        .is_some())
}

/// A dump brings the comment along, in which an OID may now be that of a table nobody asked for.
async fn renumber_withdrawn(
    sql: &Sql,
    binding: &SourceBinding,
    new: &NewJournal,
    all: &[Candidate],
) -> Result<()> {
    let found = publication::find(sql, &binding.publication).await?;
    let Some(mut found) = found.filter(|found| found.made_by_pgwake) else {
        return Ok(());
    };
    let renumbered = new.withdrawn.iter().filter_map(|(name, restriction)| {
        let table = all.iter().find(|table| table.name == *name)?;
        Some((table.oid, restriction.clone()))
    });
    found.withdrawn.tables = renumbered.collect();
    publication::set_comment(sql, &binding.publication, &found.withdrawn).await
}

/// What the feed of an earlier journal on this slot has left in Kafka. That feed is fenced first.
pub(super) async fn handover(
    manifest: &Manifest,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<Option<Handover>> {
    let Some(prefix) = ownership::prefix_of(config) else {
        return Ok(None);
    };
    let us = manifest.owner();
    let read = move |prefix: &Prefix, shutdown: &Shutdown| prefix.handover(&us, shutdown);
    call(&prefix, UNTIL_SHUTDOWN, shutdown, read).await
}

/// `None` if the slot cannot go on.
async fn at_old_slot(
    sql: &Sql,
    source: &Source,
    manifest: &Manifest,
    new: &NewJournal,
    config: &Config,
    shutdown: &Shutdown,
) -> Result<Option<Start>> {
    let binding = &manifest.binding;
    let slot = slot::find_idle(sql, &binding.slot).await?;
    let is_sound = |slot: &slot::Slot| slot.fits && !slot.lost && slot.confirmed > Position(0);
    let Some(confirmed) = slot.filter(is_sound).map(|slot| slot.confirmed) else {
        return Ok(None);
    };
    let mut handover = handover(manifest, config, shutdown).await?;
    if let Some(landmark) = handover.as_ref().map(|it| it.landmark) {
        let known = JournalState {
            position: landmark.done.position,
            server: landmark.server,
            last_commit: landmark.last_commit,
            witness: landmark.witness,
            ..JournalState::default()
        };
        let mut replication = Replication::connect(source).await?;
        let check = check(source, binding, config);
        match check.run(sql, &mut replication, &known).await? {
            Continuity::Broken(cause) if confirmed <= known.position => {
                warn!("Kafka's checkpoint is of no use: {cause}");
                handover = None;
            }
            _ => {}
        }
    }
    let stream_from = handover.as_ref().map(|it| it.landmark.stream_from);
    if stream_from.is_some_and(|from| confirmed <= from) {
        return Ok(Some(Start {
            position: confirmed,
            handover,
            is_lossless: true,
            blind_until: binding.journal.blind_until,
        }));
    }
    let applied = new.witness.as_ref().map(|witness| witness.position);
    Ok(Some(Start {
        position: confirmed.max(applied.unwrap_or_default()),
        handover,
        is_lossless: false,
        blind_until: outlast_prepared(sql, source).await?,
    }))
}

/// Waits until the transactions that are prepared now have ended, and returns a position after
/// that. The slot may be past their rows, which only a snapshot that sees them can bring.
async fn outlast_prepared(sql: &Sql, source: &Source) -> Result<Position> {
    let started = Instant::now();
    let mut open = xacts::prepared(sql).await?;
    if !open.is_empty() {
        info!(
            "waiting for {} prepared transactions: see pg_prepared_xacts",
            open.len()
        );
    }
    while !open.is_empty() {
        if started.elapsed() > source.snapshot_timeout {
            let cause = "prepared transactions did not end within --snapshot-timeout";
            return Err(Error::precondition(cause)
                .remedy("end them (see pg_prepared_xacts), and start again"));
        }
        tokio::time::sleep(PREPARED_INTERVAL).await;
        open = &open & &xacts::prepared(sql).await?;
    }
    Ok(xacts::wal_end(sql).await?.inserted)
}

async fn at_new_slot(
    sql: &Sql,
    source: &Source,
    binding: &SourceBinding,
    new: &NewJournal,
    all: &[Candidate],
) -> Result<Start> {
    let name = &binding.publication;
    let exists = publication::find(sql, name).await?.is_some();
    if !exists && binding.tables.is_none() {
        let cause = format!("publication {name} does not exist");
        return Err(Error::not_found(cause).remedy("create it on the source, and start again"));
    }
    slot::remove(sql, &binding.slot).await?;
    if !exists {
        // The schema watch adopts the others that the settings call for.
        let was_followed =
            |table: &&Candidate| new.tables.contains(&table.name) && table.obstacle().is_none();
        let tables = Vec::from_iter(all.iter().filter(was_followed).map(Candidate::entry));
        publication::create(sql, name, &tables, None).await?;
        note_terms(sql, binding, new).await?;
    }
    let mut replication = Replication::connect(source).await?;
    Ok(Start {
        position: (slot::create(&mut replication, &binding.slot, sql).await?).position,
        handover: None,
        is_lossless: false,
        blind_until: Position::default(),
    })
}

/// What the feed is told of its topics. It also says so in the log.
fn inheritance(
    start: &Start,
    new: &NewJournal,
    has_witness: bool,
    state: &JournalState,
) -> Inheritance {
    let those = |lacks: &dyn Fn(&TableState) -> bool| -> BTreeSet<TableOid> {
        let tables = state.tables.values();
        let published = tables.filter(|table| table.membership == Membership::Published);
        published.filter(|it| lacks(it)).map(|it| it.oid).collect()
    };
    let handover = start.handover.as_ref();
    let done = handover.map(|it| it.landmark.done);
    let at = start.position;
    let refill = match (handover, &new.witness) {
        (Some(handover), _) if start.is_lossless => {
            let whole = &handover.tables.whole;
            let owed = those(&|it| whole.get(&it.oid) != Some(&it.fingerprint.digest()));
            info!(
                "no change was lost: Kafka has the commits before {}, and the slot all others; \
                 {} tables were altered or unfinished, and are sent again",
                handover.landmark.done.position,
                owed.len()
            );
            Refill::Tables(owed)
        }
        (_, Some(witness)) if has_witness => {
            let from = witness.position;
            warn!(
                "the commits after the old journal's {from} may be lost; consumers get what differs"
            );
            Refill::Tables(those(&|it| {
                witness.unsettled.contains(&it.fingerprint.name)
            }))
        }
        _ if new.takes_word => {
            warn!("with --first-copy=false, consumers lack whatever was written before {at}");
            Refill::Tables(BTreeSet::new())
        }
        _ => {
            let from = handover.map_or(String::new(), |it| {
                format!(" from {}", it.landmark.stream_from)
            });
            warn!(
                "commits{from} up to {at} may be lost; \
                 consumers get every row again, and a delete for each key that is gone"
            );
            Refill::All
        }
    };
    Inheritance {
        has: done.map(|done| Reached {
            position: done.position,
            changes_done: done.changes,
        }),
        refill,
        encoding: handover.map(|it| it.encoding.clone()),
    }
}

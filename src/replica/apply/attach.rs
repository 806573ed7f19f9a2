//! Finds the store its place in the journal, whatever has become of either since they last met.
//!
//! | the store | the journal | it | and asks for |
//! | --- | --- | --- | --- |
//! | is empty | has the first copy | reads from the start | nothing |
//! | is empty | is trimmed, or began with no copy | joins at the end | all rows |
//! | has rows | is trimmed past it | joins at the end | the differences |
//! | either | went on with another store, or none | reads on | the differences |
//! | lacks a table, or old rows | any | reads on | all rows of those tables |
//!
//! A need is posted before it is stored. The scheduler reads the store's stale marks, and would
//! otherwise repair those tables for consumers too.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tracing::info;

use super::changes::RowWriter;
use super::events::Applier;
use super::tables::Tables;
use crate::journal::{
    Address, Cursor, Destination, Event, Extent, FillNeed, JoinPoint, Journal, JournalState,
    Membership, Op, Reader, TableState, Withdrawal,
};
use crate::replica::index::{IndexHandle, Snapshot, VersionIndex};
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{Attachment, Epoch, Fate, Gap, REBASED, Scope, Stamp};
use crate::row::TableOid;
use crate::runtime::{Shutdown, failpoint};
use crate::types::{Error, Lsn, Mark, Position, Result, Xid};

/// For how long one transaction undoes staged work.
const UNDO_TIME: Duration = Duration::from_millis(500);

const NEW: &str = "the store is new";
const TRIMMED: &str = "the store has missed changes that the journal no longer has";
const ABSENT: &str = "the journal went on without this store";
const LOST: &str = "the store lacks some of its rows";
const NO_OLD_ROWS: &str = "the store lacks the old rows for --full-rows";

/// How a journal's history begins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Beginning {
    FirstCopy,
    NoCopy,
}

impl Beginning {
    /// Reads on from the journal's start until that is known. `None` at its end.
    pub fn read(reader: &mut Reader) -> Result<Option<Self>> {
        while let Some((_, event)) = reader.next_event()? {
            match event {
                Event::Began { snapshot: None, .. } => return Ok(Some(Self::NoCopy)),
                Event::Began { .. } | Event::Copying { .. } | Event::Chunk(_) => {
                    return Ok(Some(Self::FirstCopy));
                }
                _ => {}
            }
        }
        Ok(None)
    }
}

/// Where the store goes on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    FromItsCheckpoint,
    /// It joins with no row that counts.
    Afresh,
    /// It joins with the rows that it had.
    PastAHole,
}

/// Leaves the store with a checkpoint that the journal can serve, and its need posted. It is
/// `Cancelled` by a shutdown.
pub fn attach(
    index: &IndexHandle,
    journal: &Journal,
    epoch: Epoch,
    shutdown: &Shutdown,
) -> Result<()> {
    let way = way(index, journal, shutdown)?;
    if way != Way::FromItsCheckpoint {
        withdraw_staged_work(index, shutdown)?;
    }
    let keeps_old_rows = index.writer.lock().keeps_old_rows;
    let store = index.snapshot(Scope::AllTables)?;
    let old = store.attachment().clone();
    let without_old_rows = match keeps_old_rows && !old.has_old_rows {
        true => store.tables_without_old_rows()?,
        false => BTreeSet::new(),
    };
    let mut new = Attachment {
        id: Some(old.id)
            .filter(|id| *id != 0)
            .unwrap_or_else(|| fastrand::u64(1..1 << 53)),
        epoch,
        has_old_rows: keeps_old_rows,
        ..old.clone()
    };
    // Beside a journal in Kafka, no job counts on one store's rows.
    let was_absent = old.epoch.turn != epoch.turn && !journal.is_copy();
    let is_wanting = was_absent || !without_old_rows.is_empty() || !old.unasked_gaps().is_empty();
    let end = match way {
        Way::FromItsCheckpoint => is_wanting.then(|| journal.join_point()).transpose()?,
        Way::Afresh | Way::PastAHole => Some(join_point(journal, shutdown, |_| true)?),
    };
    if let Some(end) = &end {
        let reason = match way {
            Way::Afresh => Some(NEW),
            Way::PastAHole => Some(TRIMMED),
            // No job runs during the first copy.
            Way::FromItsCheckpoint => (was_absent && end.state.is_copied()).then_some(ABSENT),
        };
        if let Some(reason) = reason {
            ask_for_all_tables(&mut new, &store, end, way, reason);
        }
        ask_for_the_rest(&mut new, end, without_old_rows);
    }
    drop(store);
    if let Some(need) = &mut new.need {
        if journal.is_copy() {
            need.extent = Extent::All;
        }
        let (count, reason) = (need.tables.len(), &need.reason);
        info!("{count} tables of the store wait to be filled: {reason}");
        journal.fills().post(Destination::Store, need);
    }
    if new == old && way == Way::FromItsCheckpoint {
        return Ok(());
    }
    failpoint::hold("store-attaching");
    index.write(|store| {
        store.set_attachment(new)?;
        if let Some(end) = end.as_ref().filter(|_| way != Way::FromItsCheckpoint) {
            join(store, end)?;
        }
        Tables::new(store).mark_awaited(store)
    })
}

fn stopped() -> Error {
    Error::cancelled("the store was about to attach")
}

/// Returns once the journal has grown past `end`.
fn await_growth(journal: &Journal, end: Address, shutdown: &Shutdown) -> Result<()> {
    let grown = shutdown.wait(journal.when(|tail| tail.end > end));
    grown.map(drop).ok_or_else(stopped)
}

fn way(index: &IndexHandle, journal: &Journal, shutdown: &Shutdown) -> Result<Way> {
    // A copy of a journal has no start until it has its first batch.
    await_growth(journal, Address::default(), shutdown)?;
    let checkpoint = index.checkpoint();
    match (journal.can_resume(checkpoint)?, checkpoint.position) {
        (true, Position(0)) => {}
        (true, _) => return Ok(Way::FromItsCheckpoint),
        (false, Position(0)) => return Ok(Way::Afresh),
        (false, _) => return Ok(Way::PastAHole),
    }
    let mut reader = Reader::new(journal.clone(), Cursor::default())?;
    loop {
        match Beginning::read(&mut reader)? {
            Some(Beginning::FirstCopy) => return Ok(Way::FromItsCheckpoint),
            Some(Beginning::NoCopy) => return Ok(Way::Afresh),
            None => shutdown.wait(reader.more()).ok_or_else(stopped)?,
        }
    }
}

/// The journal's end, once its history has begun and its state `is_ready`. A copy of a journal may
/// lack the start of a transaction, and must then first pass its end.
pub fn join_point(
    journal: &Journal,
    shutdown: &Shutdown,
    is_ready: impl Fn(&JournalState) -> bool,
) -> Result<JoinPoint> {
    loop {
        let end = journal.join_point()?;
        if end.state.is_copied() && is_ready(&end.state) && journal.can_resume(end.checkpoint)? {
            return Ok(end);
        }
        await_growth(journal, end.checkpoint.cursor.batch, shutdown)?;
    }
}

/// Undoes the work of every open transaction. Its outcome may lie in the hole.
fn withdraw_staged_work(index: &IndexHandle, shutdown: &Shutdown) -> Result<()> {
    let mut applier = Applier::new(&index.writer.lock());
    loop {
        shutdown.wait(index.outbox_has_room()).ok_or_else(stopped)?;
        applier.deadline = Instant::now() + UNDO_TIME;
        let flow = index.write(|store| applier.withdraw(store, Withdrawal::Gap))?;
        if flow.is_continue() {
            return Ok(());
        }
    }
}

fn published(state: &JournalState) -> impl Iterator<Item = &TableState> {
    let tables = state.tables.values();
    tables.filter(|table| table.membership == Membership::Published)
}

fn exists(state: &JournalState, oid: TableOid) -> bool {
    (state.tables.get(&oid)).is_some_and(|table| table.membership != Membership::Dropped)
}

fn ask_for_all_tables(
    attachment: &mut Attachment,
    store: &Snapshot,
    end: &JoinPoint,
    way: Way,
    reason: &str,
) {
    let kept = store.tables().filter(|table| table.dropped.is_none());
    let kept: BTreeSet<TableOid> = kept.map(|table| table.relation.oid).collect();
    for table in published(&end.state) {
        let gap = match way {
            Way::FromItsCheckpoint => Gap::Outdated,
            Way::PastAHole if kept.contains(&table.oid) => Gap::Outdated,
            Way::PastAHole | Way::Afresh => Gap::Unfilled,
        };
        attachment.add_gap(table.oid, gap);
    }
    // A comparison would pass a row that still holds a column which was excluded meanwhile.
    let has_missed_masks = published(&end.state).any(|table| {
        let is_missed = |ended| ended >= store.checkpoint().position;
        (table.exposure).is_some_and(|exposure| exposure.ended_at.is_none_or(is_missed))
    });
    let extent = match way {
        Way::Afresh => Extent::All,
        Way::PastAHole if has_missed_masks => Extent::All,
        Way::FromItsCheckpoint | Way::PastAHole => Extent::Differences,
    };
    attachment.add_need(end.need(extent, reason));
}

/// Asks for the gaps that are left, and for the old rows.
fn ask_for_the_rest(
    attachment: &mut Attachment,
    end: &JoinPoint,
    without_old_rows: BTreeSet<TableOid>,
) {
    let need = |tables, extent, reason: &str| FillNeed {
        // A table that has never been filled has zero for its last order.
        since: end.checkpoint.position.max(REBASED),
        tables,
        extent,
        reason: reason.into(),
    };
    let lost = attachment.unasked_gaps();
    let extent = attachment.extent_of(&lost);
    attachment.add_need(need(lost, extent, LOST));
    attachment.add_need(need(without_old_rows, Extent::All, NO_OLD_ROWS));
    if end.state.is_copied() {
        attachment.retain(|oid| exists(&end.state, oid));
        let published: BTreeSet<TableOid> = published(&end.state).map(|it| it.oid).collect();
        attachment.gaps.retain(|oid, _| published.contains(oid));
    }
}

/// Moves the store to the journal's end.
fn join(store: &mut VersionIndex, JoinPoint { checkpoint, state }: &JoinPoint) -> Result<()> {
    // A mark stays true at any later position. No read from before the join is right.
    let horizon = Mark {
        xmin: state.mark.xmin.max(store.horizon().xmin),
        position: checkpoint.position,
        time: state.mark.time,
    };
    store.add_mark(&horizon, state.unasked)?;
    store.set_horizon(horizon)?;
    store.set_checkpoint(*checkpoint)?;
    let stamp = Stamp {
        xid: Xid::FROZEN,
        staged_by: None,
        at: Lsn(checkpoint.position.0.saturating_sub(1)),
    };
    let mut tables = Tables::new(store);
    for (oid, target) in tables.iter() {
        if !exists(state, *oid) && store.table(target.id)?.dropped.is_none() {
            let mut writer = RowWriter {
                store,
                target,
                stamp,
                lsn: stamp.at,
                buffer: &mut Vec::new(),
            };
            writer.apply(Op::Dropped)?;
        }
    }
    tables.forget_expired(store);
    for table in state.tables.values() {
        let shape = table.shape.as_ref();
        if let Some(shape) = shape.filter(|_| store.attachment().hides(table.oid)) {
            tables.provide(store, shape, stamp)?;
        }
        tables.apply_state(store, table, false)?;
    }
    // Their first changes are behind the checkpoint, so each is read whole at its commit.
    for (xid, unfinished) in &state.unfinished {
        store.hide(*xid, |hidden| {
            hidden.redo = true;
            hidden.fate = match unfinished.prepared {
                Some(_) => Fate::Prepared,
                None => Fate::InProgress,
            };
        })?;
    }
    Ok(())
}

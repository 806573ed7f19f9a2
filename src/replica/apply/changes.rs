//! One change to versions: an insert adds one, a delete sets an xmax, an update does both.

use std::ops::ControlFlow;

use super::claim::{Claim, claim};
use super::stored::{Comparison, storable};
use super::tables::{Target, mark_stale};
use crate::dead_letter::Operation;
use crate::journal::Op;
use crate::replica::index::{Missing, Scan, VersionIndex};
use crate::replica::mvcc::{Cause, Dropped, Key, Stamp, Table, Version};
use crate::row::{Cell, Layout, Tuple, fill_unchanged, json, members, survives};
use crate::types::{Lsn, Position, Result, Xid};

/// What came of a change.
pub enum Applied {
    Done,
    /// It does not fit the store, and its transaction may yet abort.
    NeedsRedo,
    /// It needs a shipped row. Nothing has been written, so it can be given again.
    NeedsFetch(Missing),
}

/// What the source sent to identify a row.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Image {
    Old,
    /// Only the new row, whose key is the same.
    New,
}

/// How well a version matches the row that a change names. The best comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Match {
    Free,
    Held,
    FreeButDifferent,
    HeldAndDifferent,
}

/// Applies changes to one table under one stamp.
pub struct RowWriter<'a> {
    pub store: &'a mut VersionIndex,
    pub target: &'a Target,
    pub stamp: Stamp,
    /// The LSN of the change itself.
    pub lsn: Lsn,
    /// Reused for each row.
    pub buffer: &'a mut Vec<u8>,
}

/// Appends a cell's JSON, or nothing for an unchanged one. Says whether that JSON is exact.
fn write_cell(out: &mut Vec<u8>, layout: &Layout, cells: &[Cell<'_>], index: usize) -> bool {
    match cells[index] {
        Cell::Text(text) => {
            return json::write_value(out, &layout.relation.columns[index].ty, text);
        }
        Cell::Null => out.extend_from_slice(b"null"),
        Cell::Unchanged => {}
    }
    true
}

/// The reason of the stale mark for a value that the store cannot have right.
fn unsent(column: &str) -> String {
    format!("a value of column {column:?} was not sent, or does not fit the type in the catalog")
}

impl RowWriter<'_> {
    pub fn apply(&mut self, op: Op<'_>) -> Result<Applied> {
        let columns = self.target.layout.relation.columns.len();
        match op {
            Op::Message { .. } | Op::Origin { .. } | Op::Reshape => Ok(Applied::Done),
            Op::Declare => self.redo_open_transactions(),
            Op::Reconcile { row, rows, .. } => self.reconcile(&row.cells(columns)?, rows),
            Op::DeleteOlderThan(began) => self.end_all_before(began),
            Op::Dropped => {
                let table = self.store.table(self.target.id)?.clone();
                let Stamp { xid, at: lsn, .. } = self.stamp;
                self.store.save_table(Table {
                    replaced: true,
                    dropped: Some(Dropped { lsn, xid }),
                    stale: None,
                    ..table
                })?;
                self.end_all_before(Lsn(u64::MAX))
            }
            Op::Read(new) | Op::Insert(new) => {
                self.store
                    .change_statistics(self.target.id, |statistics| statistics.inserted += 1);
                let operation = match op {
                    Op::Insert(_) => Operation::Insert,
                    _ => Operation::Read,
                };
                let cells = new.cells(columns)?;
                // An update has moved it into a row filter. It may be in any leaf.
                if let Some(index) = cells.iter().position(|cell| *cell == Cell::Unchanged)
                    && let reason = unsent(&self.target.layout.relation.columns[index].name)
                    && let Applied::NeedsRedo = self.mismatch(Cause::Values, &reason)?
                {
                    return Ok(Applied::NeedsRedo);
                }
                self.insert(&cells, None, operation)
            }
            Op::Update { old, new } => self.update(old, new.cells(columns)?),
            Op::Delete(old) => match self.find(&old.cells(columns)?, Image::Old)? {
                Ok(None) if self.absence(&old.cells(columns)?)?.is_some() => Ok(Applied::Done),
                Ok(current) => self.end_current(current.as_ref()),
                Err(missing) => Ok(Applied::NeedsFetch(missing)),
            },
            Op::Truncate => self.end_all_before(Lsn(u64::MAX)),
        }
    }

    fn update<'t>(&mut self, old: Option<Tuple<'t>>, mut new: Vec<Cell<'t>>) -> Result<Applied> {
        // The source sends no old row while the key stays the same.
        let old = old.map(|old| old.cells(new.len())).transpose()?;
        let found = match &old {
            Some(old) => {
                fill_unchanged(&mut new, old);
                self.find(old, Image::Old)?
            }
            None => self.find(&new, Image::New)?,
        };
        let previous = match found {
            Ok(previous) => previous,
            Err(missing) => return Ok(Applied::NeedsFetch(missing)),
        };
        if previous.is_none()
            && let old = old.as_deref().unwrap_or(&new)
            && let Some(absence) = self.absence(old)?
        {
            return self.update_absent(&absence, old, &new);
        }
        if let Some(previous) = &previous
            && new.contains(&Cell::Unchanged)
            && let Some(missing) = self.store.missing_row(previous)?
        {
            return Ok(Applied::NeedsFetch(missing));
        }
        match self.end_current(previous.as_ref())? {
            Applied::Done => self.insert(&new, previous.as_ref(), Operation::Update),
            deferred => Ok(deferred),
        }
    }

    /// Adds a version. Unchanged TOAST values come from the `previous` one.
    pub(super) fn insert(
        &mut self,
        cells: &[Cell<'_>],
        previous: Option<&Version>,
        operation: Operation,
    ) -> Result<Applied> {
        let key = self.key(cells);
        let keeps_key = previous.is_some_and(|previous| previous.key == key);
        // A streamed row may meet a current version if the table is out of sync. The first copy
        // starts from nothing, and a repair has already ended the others.
        if operation != Operation::Read && !keeps_key && self.is_taken(&key)? {
            let reason = "the source wrote a row under a key that the store already has";
            if let Applied::NeedsRedo = self.mismatch(Cause::Rows, reason)? {
                return Ok(Applied::NeedsRedo);
            }
            self.end_holders(&key)?;
        }
        if let Some(highest) = self
            .target
            .highest_key
            .borrow_mut()
            .as_mut()
            .filter(|highest| **highest < key)
        {
            highest.clone_from(&key);
        }
        let layout = &self.target.layout;
        let previous = previous.filter(|_| cells.contains(&Cell::Unchanged));
        let previous_row = previous
            .map(|previous| self.target.row(self.store, previous))
            .transpose()?;
        let kept = previous_row.as_deref().map(members).transpose()?;
        let mut inexact = None;
        let mut keeps_texts = true;
        self.buffer.clear();
        layout.write_object(self.buffer, 0..cells.len(), |out, index| {
            let name = &layout.relation.columns[index].name;
            let start = out.len();
            let cause = match cells[index] {
                Cell::Unchanged if previous.is_some_and(|old| self.target.lacks(old, index)) => {
                    Some(Cause::Values)
                }
                Cell::Unchanged => {
                    let value = kept.as_ref().and_then(|kept| kept.get(name));
                    out.extend_from_slice(value.map_or("", |value| value.get()).as_bytes());
                    // The row is missing, or was when it was last updated.
                    value.is_none().then_some(Cause::Rows)
                }
                _ => (!write_cell(out, layout, cells, index)).then_some(Cause::Values),
            };
            if let Cell::Text(text) = cells[index] {
                keeps_texts &= survives(&layout.relation.columns[index].ty, text, &out[start..]);
            }
            if !matches!(inexact, Some((Cause::Values, _))) {
                inexact = cause.map(|cause| (cause, name)).or(inexact);
            }
        });
        let Some(row) = storable(self.buffer) else {
            return self.refuse(operation, cells);
        };
        if let Some((cause, column)) = inexact {
            if self.stamp.staged_by.is_some() {
                return Ok(Applied::NeedsRedo);
            }
            mark_stale(self.store, self.target.id, cause, &unsent(column))?;
        }
        if !keeps_texts && self.store.table(self.target.id)?.has_exact_texts {
            let table = self.store.table(self.target.id)?.clone();
            self.store.save_table(Table {
                has_exact_texts: false,
                ..table
            })?;
        }
        let id = self.store.insert(self.target.id, key, self.stamp, row)?;
        if self.store.keeps_old_rows {
            self.target.save_tuple(self.store, id, cells, previous)?;
        }
        Ok(Applied::Done)
    }

    /// Ends the versions under a key that the source has just given to a new row. Otherwise the
    /// next change to that key could end one of them, and leave the new row for good. A whole old
    /// row tells them apart, and its table's key may be newer than the change.
    fn end_holders(&mut self, key: &Key) -> Result<()> {
        if self.target.layout.relation.full_identity {
            return Ok(());
        }
        let mut holders = Vec::new();
        let scan = Scan::LiveByKey(self.target.id, key);
        self.store.visit(scan, |version| {
            holders.push(version);
            Ok(ControlFlow::Continue(()))
        })?;
        (holders.iter()).try_for_each(|holder| self.end(holder).map(drop))
    }

    /// Whether a current version has this key, though the source allows only one.
    fn is_taken(&self, key: &Key) -> Result<bool> {
        let Target {
            id,
            layout,
            highest_key,
            ..
        } = self.target;
        if layout.relation.key.is_empty() || layout.relation.deferrable {
            return Ok(false);
        }
        // Most keys ascend, and those cost no look-up.
        let mut highest = highest_key.borrow_mut();
        let highest = match &mut *highest {
            Some(highest) => highest,
            unknown => unknown.insert(
                self.store
                    .highest_live_key(*id)?
                    .unwrap_or(Key::Integer(i64::MIN)),
            ),
        };
        let mut is_taken = false;
        if key <= highest {
            self.store.visit(Scan::LiveByKey(*id, key), |version| {
                is_taken |= claim(&version, &self.stamp, self.store.hidden()) == Claim::Free;
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(is_taken)
    }

    fn key(&self, cells: &[Cell<'_>]) -> Key {
        Key::of_cells(&self.target.layout.relation, cells)
    }

    /// Handles a change that does not fit. A committed one is still applied as well as it can be,
    /// and the table is marked stale.
    pub(super) fn mismatch(&mut self, cause: Cause, reason: &str) -> Result<Applied> {
        match self.stamp.staged_by {
            Some(_) => Ok(Applied::NeedsRedo),
            None => mark_stale(self.store, self.target.id, cause, reason).map(|()| Applied::Done),
        }
    }

    /// Ends the version that `find` has found.
    fn end_current(&mut self, current: Option<&Version>) -> Result<Applied> {
        let Some(version) = current else {
            let reason = "the source changed a row that the store does not have";
            return self.mismatch(Cause::Rows, reason);
        };
        if self.store.keeps_old_rows {
            let is_in_doubt = self.target.is_in_doubt(self.store, version)?;
            self.store
                .note_ending(self.lsn, self.stamp.top(), version.id, is_in_doubt)?;
        }
        self.end(version)
    }

    /// The current version that `cells` identify. Where rows can share a key (no key at all, or a
    /// deferrable one), the source sends the whole old row, and an equal one is preferred.
    fn find(
        &mut self,
        cells: &[Cell<'_>],
        image: Image,
    ) -> Result<Result<Option<Version>, Missing>> {
        let layout = &self.target.layout;
        let table = self.target.id;
        let key = self.key(cells);
        let whole = image == Image::Old
            && (layout.relation.full_identity || layout.relation.key.is_empty());
        if whole {
            self.buffer.clear();
            layout.write_cells(self.buffer, 0..cells.len(), cells);
        } else if let Some(recent) = self
            .store
            .recent(table, &key)
            .filter(|recent| claim(recent, &self.stamp, self.store.hidden()) == Claim::Free)
        {
            return Ok(Ok(Some(recent)));
        }
        // Of equal rows, its own come first: an older one may be what another writer has deleted.
        let own = self
            .stamp
            .staged_by
            .filter(|_| whole)
            .map(|top| Scan::CreatedByWithKey(top, table, &key));
        let shares_keys = layout.relation.key.is_empty() || layout.relation.deferrable;
        let mut best: Option<(Match, Version)> = None;
        let mut missing = None;
        for scan in own
            .into_iter()
            .chain([Scan::LiveByKey(table, &key), Scan::EndedByKey(table, &key)])
        {
            self.store.visit(scan, |version| {
                let claim = claim(&version, &self.stamp, self.store.hidden());
                if claim == Claim::Unseen {
                    return Ok(ControlFlow::Continue(()));
                }
                let compare = || self.target.compare(self.store, &version, self.buffer);
                let differs = match whole.then(compare).transpose()? {
                    Some(Comparison::NeedsFetch(wanted)) if shares_keys => {
                        missing = Some(wanted);
                        return Ok(ControlFlow::Break(()));
                    }
                    // A unique key is enough, and worth no request.
                    None | Some(Comparison::Equal | Comparison::NeedsFetch(_)) => false,
                    Some(Comparison::Different) => true,
                };
                let rank = match (claim, differs) {
                    (Claim::Free, false) => Match::Free,
                    (_, false) => Match::Held,
                    (Claim::Free, true) => Match::FreeButDifferent,
                    (_, true) => Match::HeldAndDifferent,
                };
                if best.as_ref().is_none_or(|(best, _)| rank < *best) {
                    best = Some((rank, version));
                }
                Ok(if rank == Match::Free {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                })
            })?;
            if let Some(missing) = missing {
                return Ok(Err(missing));
            }
            if matches!(best, Some((Match::Free, _))) {
                break;
            }
        }
        Ok(Ok(best.map(|(_, version)| version)))
    }

    /// Sets a version's xmax, if the writer may.
    fn end(&mut self, version: &Version) -> Result<Applied> {
        match claim(version, &self.stamp, self.store.hidden()) {
            Claim::Unseen => return Ok(Applied::Done),
            Claim::Free => {}
            Claim::Held(_) if self.stamp.staged_by.is_some() => return Ok(Applied::NeedsRedo),
            // The committed writer wins.
            Claim::Held(holder) => self.store.hide(holder, |hidden| hidden.redo = true)?,
        }
        self.store
            .set_xmax(version, Some(self.stamp))
            .map(|_| Applied::Done)
    }

    /// Flags all staged work for redo. It was fitted to rows that a backfill is about to replace,
    /// and `DeleteOlderThan` could not tell its age.
    fn redo_open_transactions(&mut self) -> Result<Applied> {
        let open = self
            .store
            .hidden()
            .0
            .iter()
            .filter(|(_, hidden)| hidden.fate.is_open() && !hidden.redo);
        for top in open.map(|(top, _)| *top).collect::<Vec<Xid>>() {
            self.store.hide(top, |hidden| hidden.redo = true)?;
        }
        Ok(Applied::Done)
    }

    /// Makes the store have `rows` of this row. A keyed row is written anew even if it looks right,
    /// because a remote document may differ from what the version index says of it.
    fn reconcile(&mut self, cells: &[Cell<'_>], rows: u64) -> Result<Applied> {
        let layout = &self.target.layout;
        let table = self.target.id;
        let key = self.key(cells);
        let keyless = layout.relation.key.is_empty();
        self.buffer.clear();
        if keyless {
            layout.write_cells(self.buffer, 0..cells.len(), cells);
        }
        let mut kept = 0;
        let mut surplus = Vec::new();
        let mut missing = None;
        for scan in [Scan::LiveByKey(table, &key), Scan::EndedByKey(table, &key)] {
            self.store.visit(scan, |version| {
                if claim(&version, &self.stamp, self.store.hidden()) == Claim::Unseen {
                    return Ok(ControlFlow::Continue(()));
                }
                let compare = || self.target.compare(self.store, &version, self.buffer);
                match keyless.then(compare).transpose()? {
                    Some(Comparison::Equal) if kept < rows => kept += 1,
                    Some(Comparison::Equal) | None => surplus.push(version),
                    Some(Comparison::Different) => {}
                    Some(Comparison::NeedsFetch(wanted)) => missing = Some(wanted),
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
        if let Some(missing) = missing {
            return Ok(Applied::NeedsFetch(missing));
        }
        // A repair is committed, so none of these needs a redo.
        for version in &surplus {
            self.end(version)?;
        }
        for _ in kept..rows {
            self.insert(cells, None, Operation::Read)?;
        }
        Ok(Applied::Done)
    }

    /// Ends the current versions that took effect before `lsn`.
    fn end_all_before(&mut self, lsn: Lsn) -> Result<Applied> {
        let table = self.target.id;
        let revivable = self
            .store
            .hidden()
            .excluding(Position(u64::MAX))
            .into_iter()
            .map(|top| Scan::EndedByInTable(top, table));
        let mut outcome = Applied::Done;
        for scan in revivable.chain([Scan::Live(table)]) {
            self.store.change_each(scan, |store, version| {
                let mut writer = RowWriter {
                    store,
                    target: self.target,
                    stamp: self.stamp,
                    lsn: self.lsn,
                    buffer: self.buffer,
                };
                if version.xmin.at < lsn
                    && let Applied::NeedsRedo = writer.end(version)?
                {
                    outcome = Applied::NeedsRedo;
                }
                Ok(())
            })?;
        }
        Ok(outcome)
    }
}

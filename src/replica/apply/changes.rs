//! One change to versions: an insert adds one, a delete sets an xmax, an update does both.

use std::ops::ControlFlow;

use super::claim::{Claim, claim};
use super::tables::Target;
use crate::journal::Op;
use crate::replica::index::{Missing, Scan, Shape, Store};
use crate::replica::mvcc::{Key, Stamp, Table, Version, VersionId};
use crate::row::{Cell, Layout, Tuple, TupleWriter, fill_unchanged, json, members};
use crate::types::{Error, Lsn, Position, Result, Xid};

/// Why a change was not applied.
pub enum Deferred {
    /// It does not fit the store, and its transaction may yet abort.
    Redo,
    /// It needs a shipped row. Nothing has been written, so it can be given again.
    Fetch(Missing),
}

type Applied = Result<Result<(), Deferred>>;

pub struct Writing<'a> {
    pub store: &'a mut Store,
    pub target: &'a Target,
    pub stamp: Stamp,
    /// Of the change itself.
    pub lsn: Lsn,
    /// Reused for each row.
    pub buffer: &'a mut Vec<u8>,
}

/// Appends nothing for an unchanged cell. Says whether the JSON is exact.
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

impl Writing<'_> {
    pub fn apply(&mut self, op: Op<'_>) -> Applied {
        let columns = self.target.layout.relation.columns.len();
        match op {
            Op::Message { .. } | Op::Origin { .. } => Ok(Ok(())),
            Op::Declare => self.distrust_open_work(),
            Op::Reconcile { row, rows, .. } => self.mend(&row.cells(columns)?, rows),
            Op::DeleteOlderThan(began) => self.end_all_before(began),
            Op::Dropped => {
                let table = self.store.table(self.target.id)?.clone();
                self.store.save_table(Table {
                    replaced: true,
                    stale: None,
                    ..table
                })?;
                self.end_all_before(Lsn(u64::MAX))
            }
            Op::Read(new) | Op::Insert(new) => {
                self.store
                    .change_statistics(self.target.id, |statistics| statistics.inserted += 1);
                self.insert(&new.cells(columns)?, None, matches!(op, Op::Insert(_)))
            }
            Op::Update { old, new } => self.update(old, new.cells(columns)?),
            Op::Delete(old) => {
                let current = self.find(&old.cells(columns)?, true)?;
                self.end_current(current.as_ref())
            }
            Op::Truncate => self.end_all_before(Lsn(u64::MAX)),
        }
    }

    fn update<'t>(&mut self, old: Option<Tuple<'t>>, mut new: Vec<Cell<'t>>) -> Applied {
        // The source sends no old row while the key stays the same.
        let old = old.map(|old| old.cells(new.len())).transpose()?;
        if let Some(old) = &old {
            fill_unchanged(&mut new, old);
        }
        let previous = self.find(old.as_deref().unwrap_or(&new), old.is_some())?;
        if let Some(previous) = &previous
            && new.contains(&Cell::Unchanged)
            && let Some(missing) = self.store.missing_row(previous)?
        {
            return Ok(Err(Deferred::Fetch(missing)));
        }
        match self.end_current(previous.as_ref())? {
            Ok(()) => self.insert(&new, previous.as_ref(), true),
            Err(redo) => Ok(Err(redo)),
        }
    }

    /// Unchanged TOAST values come from the `previous` version. Only a row that `is_streamed` can
    /// meet another under its key: a copy starts from nothing, and a mend makes room.
    fn insert(
        &mut self,
        cells: &[Cell<'_>],
        previous: Option<&Version>,
        is_streamed: bool,
    ) -> Applied {
        let key = self.key(cells);
        let keeps_key = previous.is_some_and(|previous| previous.key == key);
        if is_streamed && !keeps_key && self.is_taken(&key)? {
            let reason = "the source wrote a row under a key that the store already has";
            if let Err(redo) = self.misfit(reason)? {
                return Ok(Err(redo));
            }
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
            .map(|previous| self.store.row(previous))
            .transpose()?;
        let kept = previous_row.as_deref().map(members).transpose()?;
        let mut inexact = None;
        self.buffer.clear();
        layout.write_object(self.buffer, 0..cells.len(), |out, index| {
            let name = &layout.relation.columns[index].name;
            let exact = match cells[index] {
                Cell::Unchanged => {
                    let value = kept.as_ref().and_then(|kept| kept.get(name));
                    value
                        .map(|value| out.extend_from_slice(value.get().as_bytes()))
                        .is_some()
                }
                _ => write_cell(out, layout, cells, index),
            };
            if !exact {
                inexact = Some(name);
            }
        });
        if let Some(column) = inexact {
            let reason = format!(
                "a value of column {column:?} was not sent, or does not fit the type in the catalog"
            );
            if let Err(redo) = self.misfit(&reason)? {
                return Ok(Err(redo));
            }
        }
        let row =
            str::from_utf8(self.buffer).map_err(|_| Error::halt("a value is not valid UTF-8"))?;
        let id = self.store.insert(self.target.id, key, self.stamp, row)?;
        if self.store.keeps_tuples {
            self.save_tuple(id, cells, previous)?;
        }
        Ok(Ok(()))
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

    fn save_tuple(
        &mut self,
        id: VersionId,
        cells: &[Cell<'_>],
        previous: Option<&Version>,
    ) -> Result<()> {
        let shape = Shape::of(&self.target.layout.relation);
        let old = previous
            .map(|previous| self.store.tuple(previous.id, shape))
            .transpose()?
            .flatten();
        let mut cells = cells.to_vec();
        if let Some((old, _)) = old.as_deref().and_then(Tuple::split) {
            let old = old.cells(cells.len())?;
            fill_unchanged(&mut cells, &old);
        }
        self.store
            .save_tuple(id, shape, TupleWriter::of(&cells).tuple())
    }

    fn key(&self, cells: &[Cell<'_>]) -> Key {
        Key::of_cells(&self.target.layout.relation, cells)
    }

    /// A committed change is applied as well as it can be, and the table is reported stale.
    fn misfit(&mut self, reason: &str) -> Applied {
        match self.stamp.staged_by {
            Some(_) => Ok(Err(Deferred::Redo)),
            None => self.target.doubt(self.store, reason).map(Ok),
        }
    }

    /// Ends the version that `find` has found.
    fn end_current(&mut self, current: Option<&Version>) -> Applied {
        let Some(version) = current else {
            return self.misfit("the source changed a row that the store does not have");
        };
        if self.store.keeps_tuples {
            self.store
                .note_ending(self.lsn, self.stamp.top(), version.id)?;
        }
        self.end(version)
    }

    /// Where rows can share a key (no key at all, or a deferrable one), the source sends
    /// the whole old row, and an equal one is preferred.
    fn find(&mut self, cells: &[Cell<'_>], is_old_row: bool) -> Result<Option<Version>> {
        let (layout, table, key) = (&self.target.layout, self.target.id, self.key(cells));
        let whole = is_old_row && (layout.relation.full_identity || layout.relation.key.is_empty());
        if whole {
            self.buffer.clear();
            layout.write_cells(self.buffer, 0..cells.len(), cells);
        } else if let Some(recent) = self
            .store
            .recent(table, &key)
            .filter(|recent| claim(recent, &self.stamp, self.store.hidden()) == Claim::Free)
        {
            return Ok(Some(recent));
        }
        // Of equal rows, its own come first: an older one may be what another writer has deleted.
        let own = self
            .stamp
            .staged_by
            .filter(|_| whole)
            .map(|top| Scan::CreatedByWithKey(top, table, &key));
        let mut best: Option<(u8, Version)> = None;
        for scan in own
            .into_iter()
            .chain([Scan::LiveByKey(table, &key), Scan::EndedByKey(table, &key)])
        {
            self.store.visit(scan, |version| {
                let held = match claim(&version, &self.stamp, self.store.hidden()) {
                    Claim::Unseen => return Ok(ControlFlow::Continue(())),
                    Claim::Free => 0,
                    Claim::Held(_) => 1,
                };
                let differs = whole && !self.store.has_row(&version, self.buffer)?;
                let rank = 2 * u8::from(differs) + held;
                if best.as_ref().is_none_or(|(best, _)| rank < *best) {
                    best = Some((rank, version));
                }
                Ok(if rank == 0 {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                })
            })?;
            if matches!(best, Some((0, _))) {
                break;
            }
        }
        Ok(best.map(|(_, version)| version))
    }

    fn end(&mut self, version: &Version) -> Applied {
        match claim(version, &self.stamp, self.store.hidden()) {
            Claim::Unseen => return Ok(Ok(())),
            Claim::Free => {}
            Claim::Held(_) if self.stamp.staged_by.is_some() => return Ok(Err(Deferred::Redo)),
            // The committed writer wins.
            Claim::Held(holder) => self.store.hide(holder, |hidden| hidden.redo = true)?,
        }
        self.store
            .set_xmax(version, Some(self.stamp))
            .map(|_| Ok(()))
    }

    /// What is staged was fitted to rows that are about to be mended, and a sweep could not tell its age.
    fn distrust_open_work(&mut self) -> Applied {
        let open = self
            .store
            .hidden()
            .0
            .iter()
            .filter(|(_, hidden)| hidden.fate.is_open() && !hidden.redo);
        for top in open.map(|(top, _)| *top).collect::<Vec<Xid>>() {
            self.store.hide(top, |hidden| hidden.redo = true)?;
        }
        Ok(Ok(()))
    }

    /// A keyed row is written anew even if it looks right: a cluster's document may not be what its index here says.
    fn mend(&mut self, cells: &[Cell<'_>], rows: u64) -> Applied {
        let (layout, table, key) = (&self.target.layout, self.target.id, self.key(cells));
        let keyless = layout.relation.key.is_empty();
        self.buffer.clear();
        if keyless {
            layout.write_cells(self.buffer, 0..cells.len(), cells);
        }
        let (mut kept, mut surplus) = (0, Vec::new());
        for scan in [Scan::LiveByKey(table, &key), Scan::EndedByKey(table, &key)] {
            self.store.visit(scan, |version| {
                let is_current = claim(&version, &self.stamp, self.store.hidden()) != Claim::Unseen;
                if is_current && (!keyless || self.store.has_row(&version, self.buffer)?) {
                    if keyless && kept < rows {
                        kept += 1
                    } else {
                        surplus.push(version)
                    }
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
        // A mend is committed, so none of these asks for a redo.
        surplus
            .iter()
            .try_for_each(|version| self.end(version).map(drop))?;
        (kept..rows)
            .try_for_each(|_| self.insert(cells, None, false).map(drop))
            .map(Ok)
    }

    /// Ends the current versions that took effect before `lsn`.
    fn end_all_before(&mut self, lsn: Lsn) -> Applied {
        let table = self.target.id;
        let revivable = self
            .store
            .hidden()
            .excluding(Position(u64::MAX))
            .into_iter()
            .map(|top| Scan::EndedByInTable(top, table));
        let mut outcome = Ok(());
        for scan in revivable.chain([Scan::Live(table)]) {
            self.store.change_each(scan, |store, version| {
                let mut writing = Writing {
                    store,
                    target: self.target,
                    stamp: self.stamp,
                    lsn: self.lsn,
                    buffer: self.buffer,
                };
                if version.xmin.at < lsn
                    && let Err(redo) = writing.end(version)?
                {
                    outcome = Err(redo);
                }
                Ok(())
            })?;
        }
        Ok(outcome)
    }
}

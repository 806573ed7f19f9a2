//! Rows that the store cannot hold, and the later changes to a row that was skipped.

use super::changes::{Applied, RowWriter};
use super::stored::ROW_BYTES_MAX;
use crate::dead_letter::{
    Absence, Operation, Refusal, RowId, columns_where, is_not_utf8, not_utf8,
};
use crate::replica::mvcc::{Cause, Key};
use crate::row::Cell;
use crate::types::{Error, Result, Stage};

/// A table's stale mark, which is stored.
const CHANGED: &str = "a row that was skipped has changed, and the change lacks a value";

impl RowWriter<'_> {
    /// For a row in the buffer that is not `storable`. Only a committed change halts: one that is
    /// staged may yet abort.
    #[cold]
    pub(super) fn refuse(&self, operation: Operation, cells: &[Cell<'_>]) -> Result<Applied> {
        if self.stamp.staged_by.is_some() {
            return Ok(Applied::NeedsRedo);
        }
        let (relation, bytes) = (&self.target.layout.relation, self.buffer.len());
        let (error, faulty) = if bytes > ROW_BYTES_MAX {
            let cause = format!("its JSON has {bytes} bytes, and SQLite takes {ROW_BYTES_MAX}");
            let faulty = columns_where(cells, |value| value.len() > ROW_BYTES_MAX);
            (Error::too_large(cause), faulty)
        } else {
            let faulty = columns_where(cells, is_not_utf8);
            (not_utf8(relation, &faulty), faulty)
        };
        let passed = self.store.letters.pass(&Refusal {
            stage: Stage::Apply,
            relation,
            operation,
            lsn: Some(self.lsn),
            xid: Some(self.stamp.top()),
            cells,
            faulty,
            error,
        });
        passed.map(|()| Applied::Done)
    }

    /// Why the store lacks the row that a change names, if it does so on purpose.
    pub(super) fn absence(&self, old: &[Cell<'_>]) -> Result<Option<Absence>> {
        if self.stamp.staged_by.is_some() {
            return Ok(None);
        }
        let relation = &self.target.layout.relation;
        let row = || RowId::of_cells(relation, old);
        (self.store.letters).absence(relation.oid, Some(self.lsn), row)
    }

    /// Updates a row that is absent. Without its unchanged TOAST values it stays so, and a repair
    /// fetches it, unless one of those is the very value for which it was refused.
    pub(super) fn update_absent(
        &mut self,
        absence: &Absence,
        old: &[Cell<'_>],
        new: &[Cell<'_>],
    ) -> Result<Applied> {
        if !new.contains(&Cell::Unchanged) {
            return self.insert(new, None, Operation::Update);
        }
        let relation = &self.target.layout.relation;
        if Key::of_cells(relation, old) != Key::of_cells(relation, new) {
            (self.store.letters).follow_key(absence, relation, new, self.lsn)?;
        }
        match absence.outlasts(relation, new) {
            true => Ok(Applied::Done),
            false => self.mismatch(Cause::Rows, CHANGED),
        }
    }
}

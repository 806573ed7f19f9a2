//! The writer's handling of rows, which is all that depends on where they are kept.
//!
//! Every new row goes into `pgwake_documents`. An inline row stays there. An external one leaves
//! once it is shipped, and only its digest stays; each write to its version is queued in the
//! outbox, in the same transaction.

use super::catalog::Placement;
use super::fetch::{digest, local_row, lost};
use super::pending::Write;
use super::prefetch::{Missing, Prefetched};
use super::write::VersionIndex;
use crate::replica::format::v1::{Digest, WriteKind};
use crate::replica::mvcc::{Fate, Key, Projector, Table, Version};
use crate::types::{Result, Xid};

/// What a queued write counts for, beside its row.
const WRITE_BYTES: u64 = 300;

impl VersionIndex {
    pub(super) fn add_row(&mut self, version: &Version, row: &str) -> Result<()> {
        let pending = self.pending.get_mut();
        pending.add_document(&self.db, version.id, row)?;
        match self.catalog.placement {
            Placement::Inline => Ok(()),
            Placement::External => {
                pending.add_digest(version.id, Digest::of(row.as_bytes()));
                self.queue(WriteKind::Create, version, None, row.len())
            }
        }
    }

    /// Passes on that a version, as it was `found`, has `changed` its xmax or key.
    pub(super) fn change_row(&mut self, found: &Version, changed: &Version) -> Result<()> {
        match self.placement() {
            Placement::Inline => Ok(()),
            Placement::External => {
                let cleared = found.xmax.filter(|_| changed.xmax.is_none());
                self.queue(WriteKind::Change, changed, cleared.map(|xmax| xmax.xid), 0)
            }
        }
    }

    /// It must be in the same transaction as `unlink`, or a kill would leave the row for ever.
    pub(super) fn remove_row(&mut self, version: &Version) -> Result<()> {
        self.pending.get_mut().write_documents(&self.db)?;
        let size_query = match self.placement() {
            Placement::Inline => "SELECT octet_length(row) FROM pgwake_documents WHERE id = ?",
            Placement::External => {
                // The xmax of a version that never counted may not have been shipped.
                let has_counted = matches!(self.hidden().fate(&version.xmin), Fate::Committed(_));
                let expected = version.xmax.filter(|_| has_counted).map(|xmax| xmax.xid);
                self.queue(WriteKind::Remove, version, expected, 0)?;
                "DELETE FROM pgwake_digests WHERE id = ? RETURNING bytes"
            }
        };
        let id = [version.id.0];
        let bytes: i64 = self
            .db
            .prepare_cached(size_query)?
            .query_row(id, |row| row.get(0))?;
        self.change_statistics(version.table, |statistics| statistics.bytes -= bytes);
        self.execute("DELETE FROM pgwake_documents WHERE id = ?", id)?;
        self.execute("DELETE FROM pgwake_tuples WHERE id = ?", id)?;
        self.count_in_shape(version, -1)
    }

    /// Adds a write to the outbox of an external store.
    pub fn queue(
        &mut self,
        kind: WriteKind,
        version: &Version,
        expected_xmax: Option<Xid>,
        row_bytes: usize,
    ) -> Result<()> {
        self.catalog.outbox_end += WRITE_BYTES + row_bytes as u64;
        let write = Write {
            sequence: self.catalog.outbox_end,
            kind,
            version: version.clone(),
            expected_xmax,
        };
        self.pending.get_mut().queue(&self.db, write)
    }

    /// Whether the version's stored row is `row`. It never needs a shipped row.
    pub fn has_row(&self, version: &Version, row: &[u8]) -> Result<bool> {
        self.pending.borrow_mut().write_documents(&self.db)?;
        Ok(match self.placement() {
            Placement::Inline => self.row(version)?.as_bytes() == row,
            Placement::External => digest(&self.db, version.id)? == Digest::of(row),
        })
    }

    /// Whether the version's row is `row` once it is projected. `None` until its digest has been
    /// fetched, if the row is shipped.
    pub fn reads_as(
        &self,
        projector: &mut Projector,
        version: &Version,
        row: &[u8],
    ) -> Result<Option<bool>> {
        if self.missing_row(version)?.is_none() {
            let stored = self.row(version)?;
            return Ok(Some(projector.row(version.id, &stored)?.as_bytes() == row));
        }
        let fetched = self
            .prefetched
            .digest(self.table(version.table)?, version.id)?;
        Ok(fetched.map(|digest| digest == Digest::of(row)))
    }

    /// What must be fetched before `row` can answer.
    pub fn missing_row(&self, version: &Version) -> Result<Option<Missing>> {
        if self.placement() == Placement::Inline || self.prefetched.has_row(version.id) {
            return Ok(None);
        }
        self.pending.borrow_mut().write_documents(&self.db)?;
        let sql = "SELECT 1 FROM pgwake_documents WHERE id = ?";
        let is_local = self.db.prepare_cached(sql)?.exists([version.id.0])?;
        Ok((!is_local).then(|| Missing::Row(version.clone())))
    }

    /// The version's row. Ask `missing_row` first, or a shipped one is reported as lost.
    pub fn row(&self, version: &Version) -> Result<String> {
        if let Some(row) = self.prefetched.row(version.id) {
            return Ok(row.into());
        }
        self.pending.borrow_mut().write_documents(&self.db)?;
        local_row(&self.db, version.id)?.ok_or_else(|| lost(version.id))
    }

    /// What must be fetched before `key_under` can answer for a table that is to be like this.
    pub fn missing_keys(&self, table: &Table) -> Option<Missing> {
        let is_at_hand = self.placement() == Placement::Inline
            || self.prefetched.has_keys(table, self.catalog.last_id);
        (!is_at_hand).then(|| Missing::Keys(Box::new(table.clone())))
    }

    /// The key that a version has once it is projected. Ask `missing_keys` first.
    pub fn key_under(&self, projector: &mut Projector, version: &Version) -> Result<Key> {
        match self.prefetched.key(version.id)? {
            Some(key) => Ok(key),
            None => projector.key(version.id, &self.row(version)?),
        }
    }

    /// Takes what has been prefetched, to add to it with no lock held, or to free it.
    pub fn take_prefetched(&mut self) -> Prefetched {
        std::mem::take(&mut self.prefetched)
    }

    pub fn set_prefetched(&mut self, prefetched: Prefetched) {
        self.prefetched = prefetched;
    }
}

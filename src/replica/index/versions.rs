//! The writer's reading and writing of versions.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::outbox::{self, Digest, Kind};
use super::prefetch::{Missing, Prefetched};
use super::remote::{local_row, lost};
use super::scan::{self, Scan};
use super::write::Store;
use crate::replica::mvcc::{Fate, Key, Stamp, TableId, Version, VersionId};
use crate::row::Relation;
use crate::types::Result;

impl Store {
    pub fn visit(
        &self,
        scan: Scan<'_>,
        mut each: impl FnMut(Version) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let Scan::LiveByKey(table, key) = scan else {
            self.pending.borrow_mut().write_all(&self.db)?;
            return scan::visit(&self.db, scan, None, each);
        };
        let mut flow = ControlFlow::Continue(());
        scan::visit(&self.db, scan, None, |version| {
            each(version).inspect(|next| flow = *next)
        })?;
        // Collected, because `each` may have the documents written.
        let newer: Vec<Version> = if flow.is_break() {
            Vec::new()
        } else {
            self.pending.borrow().live_by_key(table, key).collect()
        };
        for version in newer {
            if each(version)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// A live version with this key that SQLite need not be asked for.
    pub fn recent(&self, table: TableId, key: &Key) -> Option<Version> {
        self.pending.borrow().live_by_key(table, key).next()
    }

    pub fn highest_live_key(&self, table: TableId) -> Result<Option<Key>> {
        self.pending.borrow_mut().write_all(&self.db)?;
        let query = "SELECT max(key) FROM pgwake_live WHERE table_id = ?";
        Ok(self
            .db
            .prepare_cached(query)?
            .query_row([table.0], |row| row.get(0))?)
    }

    pub fn page(&self, scan: Scan<'_>, after: Option<&Version>) -> Result<Vec<Version>> {
        self.pending.borrow_mut().write_all(&self.db)?;
        scan::page(&self.db, scan, after)
    }

    /// Visits a whole scan a page at a time, so that `each` may write.
    pub fn change_each(
        &mut self,
        scan: Scan<'_>,
        mut each: impl FnMut(&mut Self, &Version) -> Result<()>,
    ) -> Result<()> {
        let mut page = self.page(scan, None)?;
        while !page.is_empty() {
            for version in &page {
                each(self, version)?;
            }
            page = self.page(scan, page.last())?;
        }
        Ok(())
    }

    pub fn take_prefetched(&mut self) -> Prefetched {
        std::mem::take(&mut self.prefetched)
    }

    pub fn set_prefetched(&mut self, prefetched: Prefetched) {
        self.prefetched = prefetched;
    }

    /// What must be fetched before `row` can answer.
    pub fn missing_row(&self, version: &Version) -> Result<Option<Missing>> {
        if !self.is_index() || self.prefetched.has_row(version.id) {
            return Ok(None);
        }
        self.pending.borrow_mut().write_documents(&self.db)?;
        let sql = "SELECT 1 FROM pgwake_documents WHERE id = ?";
        let is_local = self.db.prepare_cached(sql)?.exists([version.id.0])?;
        Ok((!is_local).then(|| Missing::Row(version.clone())))
    }

    pub fn row(&self, version: &Version) -> Result<String> {
        if let Some(row) = self.prefetched.row(version.id) {
            return Ok(row.into());
        }
        self.pending.borrow_mut().write_documents(&self.db)?;
        local_row(&self.db, version)?.ok_or_else(|| lost(version))
    }

    /// What must be fetched before `key_under` can answer for this table.
    pub fn missing_keys(&self, table: TableId, relation: &Arc<Relation>) -> Option<Missing> {
        let is_at_hand = !self.is_index()
            || self
                .prefetched
                .has_keys(table, relation, self.catalog.last_id);
        (!is_at_hand).then(|| Missing::Keys(table, relation.clone()))
    }

    /// The key that a version has under `relation`.
    pub fn key_under(&self, relation: &Relation, version: &Version) -> Result<Key> {
        match self.prefetched.key(version.id)? {
            Some(key) => Ok(key),
            None => Key::of_row(relation, &self.row(version)?),
        }
    }

    pub fn has_row(&self, version: &Version, row: &[u8]) -> Result<bool> {
        self.pending.borrow_mut().write_documents(&self.db)?;
        Ok(if self.is_index() {
            outbox::digest(&self.db, version.id)? == Digest::of(row)
        } else {
            self.row(version)?.as_bytes() == row
        })
    }

    pub fn insert(
        &mut self,
        table: TableId,
        key: Key,
        xmin: Stamp,
        row: &str,
    ) -> Result<VersionId> {
        self.catalog.last_id.0 += 1;
        let id = self.catalog.last_id;
        self.pending.get_mut().add_document(&self.db, id, row)?;
        self.change_statistics(table, |statistics| {
            statistics.bytes += row.len() as i64;
            statistics.changed += 1;
        });
        let version = Version {
            id,
            table,
            key,
            xmin,
            xmax: None,
        };
        if self.is_index() {
            self.pending
                .get_mut()
                .digests
                .push((id, Digest::of(row.as_bytes())));
            self.queue(Kind::Create, &version, None, row.len())?;
        }
        self.link(version).map(|()| id)
    }

    /// Gives a version another xmax or key, if it is still as it was found. Says whether it was.
    pub fn replace(&mut self, found: &Version, changed: &Version) -> Result<bool> {
        let unchanged = self.unlink(found)?;
        if unchanged {
            self.link(changed.clone())?;
            let cleared = found.xmax.filter(|_| changed.xmax.is_none());
            self.queue(Kind::Change, changed, cleared.map(|xmax| xmax.xid), 0)?;
        }
        Ok(unchanged)
    }

    pub fn set_xmax(&mut self, found: &Version, xmax: Option<Stamp>) -> Result<bool> {
        self.replace(
            found,
            &Version {
                xmax,
                ..found.clone()
            },
        )
    }

    /// Removes a version, if it is still as it was found. Says whether it was.
    pub fn remove(&mut self, found: &Version) -> Result<bool> {
        let unchanged = self.unlink(found)?;
        if unchanged {
            self.remove_document(found)?;
        }
        Ok(unchanged)
    }

    /// In the same transaction as `unlink`, or a kill would leave it behind for ever.
    pub(super) fn remove_document(&mut self, version: &Version) -> Result<()> {
        self.pending.get_mut().write_documents(&self.db)?;
        let bytes: i64 = if self.is_index() {
            // The xmax of a version that never counted may not have been shipped, so there only the xmin is checked.
            let counted = matches!(self.hidden().fate(&version.xmin), Fate::Committed(_));
            self.queue(
                Kind::Remove,
                version,
                version.xmax.filter(|_| counted).map(|xmax| xmax.xid),
                0,
            )?;
            self.db
                .prepare_cached("DELETE FROM pgwake_digests WHERE id = ? RETURNING bytes")?
                .query_row([version.id.0], |row| row.get(0))?
        } else {
            self.db
                .prepare_cached("SELECT octet_length(row) FROM pgwake_documents WHERE id = ?")?
                .query_row([version.id.0], |row| row.get(0))?
        };
        self.change_statistics(version.table, |statistics| statistics.bytes -= bytes);
        self.execute("DELETE FROM pgwake_documents WHERE id = ?", [version.id.0])?;
        self.execute("DELETE FROM pgwake_tuples WHERE id = ?", [version.id.0])
            .map(drop)
    }

    pub(super) fn link(&mut self, version: Version) -> Result<()> {
        self.count(&version, 1);
        self.pending.get_mut().link(&self.db, version)
    }

    /// The id fixes the xmin, so only the xmax and the key can have changed.
    pub(super) fn unlink(&mut self, version: &Version) -> Result<bool> {
        let Version {
            id: VersionId(id),
            table: TableId(table),
            key,
            xmax,
            ..
        } = version;
        let found = match xmax {
            None if self.pending.get_mut().unlink_live(version) => true,
            None => self.execute(
                "DELETE FROM pgwake_live WHERE table_id = ? AND key = ? AND id = ?",
                (table, key, id),
            )?,
            Some(xmax) => {
                self.pending.get_mut().write_ended(&self.db)?;
                let sql = "DELETE FROM pgwake_ended WHERE table_id = ? AND xmax_at = ? AND id = ? AND +xmax = ? AND +key = ?";
                self.execute(sql, (table, xmax.at.0, id, xmax.xid.0, key))?
            }
        };
        self.count(version, -i64::from(found));
        Ok(found)
    }

    fn count(&mut self, version: &Version, change: i64) {
        self.change_statistics(version.table, |statistics| {
            *if version.xmax.is_some() {
                &mut statistics.ended
            } else {
                &mut statistics.live
            } += change
        });
    }
}

//! The writer's reading and writing of versions.

use std::ops::ControlFlow;

use super::scan::{self, Scan};
use super::write::VersionIndex;
use crate::replica::mvcc::{Key, Stamp, TableId, Version, VersionId};
use crate::types::Result;

impl VersionIndex {
    /// Visits a scan's versions, those of the open transaction included.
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

    /// The next versions of a scan. Empty at its end.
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

    /// Adds a live version.
    pub fn insert(
        &mut self,
        table: TableId,
        key: Key,
        xmin: Stamp,
        row: &str,
    ) -> Result<VersionId> {
        self.catalog.last_id.0 += 1;
        let id = self.catalog.last_id;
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
        self.add_row(&version, row)?;
        self.link(version).map(|()| id)
    }

    /// Gives a version another xmax or key, if it is still as it was found. Says whether it was.
    pub fn replace(&mut self, found: &Version, changed: &Version) -> Result<bool> {
        let unchanged = self.unlink(found)?;
        if unchanged {
            self.link(changed.clone())?;
            self.change_row(found, changed)?;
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
            self.remove_row(found)?;
        }
        Ok(unchanged)
    }

    /// A version as it is now, if it is still there under the same key.
    pub fn present(&self, version: &Version) -> Result<Option<Version>> {
        let mut present = None;
        self.visit(Scan::History(version.table, Some(&version.key)), |each| {
            present = present
                .take()
                .or(Some(each).filter(|it| it.id == version.id));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(present)
    }

    /// Removes a `present` version that a server has refused. Its xmax may not have been shipped,
    /// so the removal expects none.
    pub fn take_back(&mut self, version: &Version) -> Result<()> {
        self.unlink(version)?;
        self.remove_row(&Version {
            xmax: None,
            ..version.clone()
        })
    }

    /// Enters a version in the live or the ended table.
    pub(super) fn link(&mut self, version: Version) -> Result<()> {
        self.count(&version, 1);
        self.pending.get_mut().link(&self.db, version)
    }

    /// Takes a version out of its table if it is still as it was found, and says whether it was.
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
                let sql = "DELETE FROM pgwake_ended WHERE table_id = ? AND xmax_at = ? AND id = ?
                           AND +xmax = ? AND +key = ?";
                self.execute(sql, (table, xmax.at.0, id, xmax.xid.0, key))?
            }
        };
        if found {
            self.count(version, -1);
        }
        Ok(found)
    }

    fn count(&mut self, version: &Version, change: i64) {
        self.change_statistics(version.table, |statistics| match version.xmax {
            Some(_) => statistics.ended += change,
            None => statistics.live += change,
        });
    }
}

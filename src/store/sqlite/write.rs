//! The store's one writer. Apply and vacuum take turns at it, a transaction at a time.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::path::Path;

use rusqlite::{Connection, OptionalExtension, Params, params};

use super::catalog::{self, Catalog};
use super::scan::{self, Scan};
use super::{schema, views};
use crate::base::{Context, Fault, Mark, Result, Timestamp, Xid};
use crate::journal::Checkpoint;
use crate::store::{Fate, Hidden, HiddenList, Key, Stamp, Table, TableId, Version, VersionId};

pub struct Store {
    db: Connection,
    catalog: Catalog,
    /// Tables whose counts have changed in this transaction.
    counted: BTreeSet<TableId>,
}

impl Store {
    pub fn open(path: &Path) -> Result<Self> {
        let db = schema::open_for_writing(path)?;
        Ok(Self { catalog: Catalog::load(&db)?, db, counted: BTreeSet::new() })
    }

    /// Every write goes through here. Readers see all of `work`, durably, or none of it.
    pub fn transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.execute("BEGIN IMMEDIATE", []).context(|| "cannot write the store")?;
        let outcome =
            work(self).and_then(|value| self.commit().map(|()| value).context(|| "cannot write the store"));
        if outcome.is_err() {
            // SQLite may have rolled back by itself. Either way, memory must match the file again.
            let _ = self.db.execute_batch("ROLLBACK");
            self.counted.clear();
            self.catalog = Catalog::load(&self.db)?;
        }
        outcome
    }

    fn commit(&mut self) -> Result<()> {
        for id in std::mem::take(&mut self.counted) {
            let table = self.table(id)?;
            self.execute(
                "UPDATE pgwake_tables SET live = ?, ended = ? WHERE id = ?",
                [table.live, table.ended, id.0],
            )?;
        }
        self.execute("COMMIT", []).map(drop)
    }

    /// Says whether a row was changed.
    fn execute(&self, sql: &str, parameters: impl Params) -> Result<bool> {
        Ok(self.db.prepare_cached(sql)?.execute(parameters)? > 0)
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.catalog.checkpoint
    }

    pub fn set_checkpoint(&mut self, checkpoint: Checkpoint) -> Result<()> {
        self.catalog.checkpoint = checkpoint;
        let Checkpoint { cursor, changes_done, position } = checkpoint;
        let sql =
            "UPDATE pgwake_state SET position = ?, journal_batch = ?, journal_offset = ?, changes_done = ?";
        self.execute(sql, (position.0, cursor.batch.0, cursor.offset, changes_done)).map(drop)
    }

    pub fn add_mark(&mut self, mark: &Mark) -> Result<()> {
        let sql = "INSERT INTO pgwake_marks (xmin, position, time) VALUES (?, ?, ?)";
        self.execute(sql, (mark.xmin.0, mark.position.0, mark.time.0)).map(drop)
    }

    /// The newest applied mark taken by `time`, or the horizon if that is newer.
    pub fn newest_mark_by(&self, time: Timestamp) -> Result<Mark> {
        let sql = "SELECT xmin, position, time FROM pgwake_marks WHERE time <= ? ORDER BY id DESC LIMIT 1";
        Ok(self.db.query_row(sql, [time.0], catalog::mark).optional()?.unwrap_or(self.catalog.horizon))
    }

    pub fn horizon(&self) -> Mark {
        self.catalog.horizon
    }

    pub fn set_horizon(&mut self, horizon: Mark) -> Result<()> {
        self.catalog.horizon = horizon;
        let sql = "UPDATE pgwake_state SET horizon_xmin = ?, horizon_position = ?, horizon_time = ?";
        self.execute(sql, (horizon.xmin.0, horizon.position.0, horizon.time.0))?;
        self.execute(
            "DELETE FROM pgwake_marks WHERE position <= ? AND xmin <= ?",
            (horizon.position.0, horizon.xmin.0),
        )
        .map(drop)
    }

    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.catalog.tables.values()
    }

    pub fn table(&self, id: TableId) -> Result<&Table> {
        self.catalog
            .tables
            .get(&id)
            .ok_or_else(|| Fault::halt(format!("the store has lost its table {}", id.0)))
    }

    pub fn unused_table_id(&self) -> TableId {
        TableId(self.catalog.tables.last_key_value().map_or(1, |(id, _)| id.0 + 1))
    }

    /// Adds or changes a table, with its views.
    pub fn save_table(&mut self, table: Table) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO pgwake_tables VALUES (?, ?, ?, ?)";
        self.execute(sql, (table.id.0, serde_json::to_string(&table)?, table.live, table.ended))?;
        let same_views = |old: &Table| old.relation == table.relation && old.replaced == table.replaced;
        if !self.catalog.tables.get(&table.id).is_some_and(same_views) {
            views::replace(&self.db, &table)
                .context(|| format!("cannot create the view of {}", table.name()))?;
        }
        self.catalog.tables.insert(table.id, table);
        Ok(())
    }

    pub fn hidden(&self) -> &HiddenList {
        &self.catalog.hidden
    }

    /// Changes the fate or the redo flag of a staged transaction, listing it first if need be.
    pub fn hide(&mut self, top: Xid, change: impl FnOnce(&mut Hidden)) -> Result<()> {
        let hidden = self.catalog.hidden.0.entry(top).or_insert_with(Hidden::new);
        change(hidden);
        let (fate, redo) = (hidden.fate, hidden.redo);
        self.write_hidden(top, top, fate, redo)
    }

    pub fn hide_aborted_subxid(&mut self, top: Xid, subxid: Xid) -> Result<()> {
        match self.catalog.hidden.0.get_mut(&top).map(|hidden| hidden.aborted_subxids.insert(subxid)) {
            Some(true) => self.write_hidden(subxid, top, Fate::Aborted, false),
            _ => Ok(()),
        }
    }

    fn write_hidden(&self, xid: Xid, top: Xid, fate: Fate, redo: bool) -> Result<()> {
        let commit_lsn = if let Fate::Committed(lsn) = fate { Some(lsn.0) } else { None };
        let sql = "INSERT OR REPLACE INTO pgwake_hidden VALUES (?, ?, ?, ?, ?)";
        self.execute(sql, (xid.0, top.0, fate.name(), commit_lsn, redo)).map(drop)
    }

    /// Takes a transaction and its savepoints off the list. Any staged work that it still has then counts.
    pub fn unhide(&mut self, top: Xid) -> Result<()> {
        let subxids = self.catalog.hidden.0.remove(&top).map(|hidden| hidden.aborted_subxids);
        for xid in subxids.into_iter().flatten().chain([top]) {
            self.execute("DELETE FROM pgwake_hidden WHERE xid = ?", [xid.0])?;
        }
        Ok(())
    }

    pub fn visit(&self, scan: Scan<'_>, each: impl FnMut(Version) -> Result<ControlFlow<()>>) -> Result<()> {
        scan::visit(&self.db, scan, None, each)
    }

    pub fn page(&self, scan: Scan<'_>, after: Option<&Version>) -> Result<Vec<Version>> {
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

    pub fn row(&self, id: VersionId) -> Result<String> {
        scan::row(&self.db, id)
    }

    pub fn insert(&mut self, table: TableId, key: Key, xmin: Stamp, row: &str) -> Result<()> {
        self.execute("INSERT INTO pgwake_documents (row) VALUES (?)", [row])?;
        self.link(&Version { id: VersionId(self.db.last_insert_rowid()), table, key, xmin, xmax: None })
    }

    /// Gives a version another xmax or key, if it is still as it was found. Says whether it was.
    pub fn replace(&mut self, found: &Version, changed: &Version) -> Result<bool> {
        let unchanged = self.unlink(found)?;
        if unchanged {
            self.link(changed)?;
        }
        Ok(unchanged)
    }

    pub fn set_xmax(&mut self, found: &Version, xmax: Option<Stamp>) -> Result<bool> {
        self.replace(found, &Version { xmax, ..found.clone() })
    }

    /// Removes a version, if it is still as it was found. Says whether it was.
    pub fn remove(&mut self, found: &Version) -> Result<bool> {
        Ok(self.unlink(found)? && self.execute("DELETE FROM pgwake_documents WHERE id = ?", [found.id.0])?)
    }

    fn link(&mut self, version: &Version) -> Result<()> {
        let Version { id: VersionId(id), table: TableId(table), key, xmin, xmax } = version;
        let top = |stamp: &Stamp| stamp.staged_by.map(|top| top.0);
        match xmax {
            None => self.execute(
                "INSERT INTO pgwake_live VALUES (?, ?, ?, ?, ?, ?)",
                params![table, key, id, xmin.xid.0, top(xmin), xmin.at.0],
            ),
            Some(xmax) => self.execute(
                "INSERT INTO pgwake_ended VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                params![table, xmax.at.0, id, key, xmin.xid.0, top(xmin), xmin.at.0, xmax.xid.0, top(xmax)],
            ),
        }?;
        self.count(version, 1);
        Ok(())
    }

    /// The id fixes the xmin, so only the xmax and the key can have changed.
    fn unlink(&mut self, version: &Version) -> Result<bool> {
        let Version { id: VersionId(id), table: TableId(table), key, xmax, .. } = version;
        let found = match xmax {
            None => self.execute("DELETE FROM pgwake_live WHERE table_id = ? AND key = ? AND id = ?", (table, key, id)),
            Some(xmax) => self.execute(
                "DELETE FROM pgwake_ended WHERE table_id = ? AND xmax_at = ? AND id = ? AND +xmax = ? AND +key = ?",
                (table, xmax.at.0, id, xmax.xid.0, key),
            ),
        }?;
        self.count(version, -i64::from(found));
        Ok(found)
    }

    fn count(&mut self, version: &Version, change: i64) {
        if let Some(table) = self.catalog.tables.get_mut(&version.table) {
            *if version.xmax.is_some() { &mut table.ended } else { &mut table.live } += change;
            self.counted.insert(version.table);
        }
    }
}

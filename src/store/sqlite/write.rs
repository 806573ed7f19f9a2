//! The store's one writer. Apply and vacuum take turns at it, a transaction at a time.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, Params, params};

use super::catalog::Catalog;
use super::outbox::{self, Digest, Kind};
use super::remote::{Remote, local_row, lost};
use super::scan::{self, Scan};
use super::{schema, views};
use crate::base::{Context, Fault, Mark, Result, Xid, XidSnapshot, files};
use crate::journal::Checkpoint;
use crate::store::{Fate, Hidden, HiddenList, Key, Stamp, Statistics, Table, TableId, Version, VersionId};

pub struct Store {
    pub(super) db: Connection,
    /// Whether versions are kept in Postgres's own text as well.
    pub keeps_tuples: bool,
    pub(super) catalog: Catalog,
    remote: Option<Arc<dyn Remote>>,
    /// Tables whose counts have changed in this transaction.
    counted: BTreeSet<TableId>,
}

impl Store {
    pub fn open(path: &Path, keeps_tuples: bool) -> Result<Self> {
        let db = schema::open_for_writing(path)?;
        Ok(Self { catalog: Catalog::load(&db)?, db, keeps_tuples, remote: None, counted: BTreeSet::new() })
    }

    pub fn is_index(&self) -> bool {
        self.catalog.sequence.is_some()
    }

    /// Says where the documents are. A store that has any cannot change its mind.
    pub fn keep_documents_in(&mut self, remote: Option<Arc<dyn Remote>>) -> Result<()> {
        if self.is_index() != remote.is_some() {
            if self.checkpoint() != Checkpoint::default() {
                return Err(Fault::halt("the store was filled under another kind of --store").remedy("leave --store as it was, or delete store.sqlite* to have the new one built from the journal"));
            }
            self.catalog.sequence = remote.as_ref().map(|_| 0);
            self.transaction(|store| {
                store.execute("UPDATE pgwake_state SET sequence = ?", [store.catalog.sequence])
            })?;
        }
        self.remote = remote;
        Ok(())
    }

    /// Puts a closed store in the place of another. A log that is left beside the new file would corrupt it.
    pub fn move_into_place(new: &Path, old: &Path) -> Result<()> {
        // Folding the log in first keeps the old store whole if we die in between. A damaged one cannot be.
        if old.exists()
            && let Ok(db) = Connection::open(old)
        {
            let _ = db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        }
        for suffix in ["-wal", "-shm"] {
            let mut path = old.as_os_str().to_owned();
            path.push(suffix);
            files::remove(Path::new(&path))?;
        }
        files::sync_parent(old)?;
        std::fs::rename(new, old)?;
        files::sync_parent(old)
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
                "UPDATE pgwake_tables SET statistics = ? WHERE id = ?",
                (serde_json::to_string(&table.statistics)?, id.0),
            )?;
        }
        if let Some(sequence) = self.catalog.sequence {
            self.execute("UPDATE pgwake_state SET sequence = ?1 WHERE sequence <> ?1", [sequence])?;
        }
        self.execute("COMMIT", []).map(drop)
    }

    /// Says whether a row was changed.
    pub(super) fn execute(&self, sql: &str, parameters: impl Params) -> Result<bool> {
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

    /// The history begins here, so the horizon does.
    pub fn begin(&mut self, mark: Mark, snapshot: Option<&XidSnapshot>) -> Result<()> {
        self.execute("UPDATE pgwake_state SET first_snapshot = ?", [snapshot.map(XidSnapshot::to_string)])?;
        for id in self.tables().map(|table| table.id).collect::<Vec<TableId>>() {
            self.change_statistics(id, |statistics| statistics.frozen = mark.xmin);
        }
        self.set_horizon(mark)
    }

    pub fn add_mark(&mut self, mark: &Mark, unasked: Xid) -> Result<()> {
        self.execute("UPDATE pgwake_state SET unasked_xid = ?", [unasked.0])?;
        let sql = "INSERT INTO pgwake_marks (xmin, position, time) VALUES (?, ?, ?)";
        self.execute(sql, (mark.xmin.0, mark.position.0, mark.time.0)).map(drop)
    }

    pub fn horizon(&self) -> Mark {
        self.catalog.horizon
    }

    pub fn set_horizon(&mut self, horizon: Mark) -> Result<()> {
        self.catalog.horizon = horizon;
        let sql = "UPDATE pgwake_state SET horizon_xmin = ?, horizon_position = ?, horizon_time = ?";
        self.execute(sql, (horizon.xmin.0, horizon.position.0, horizon.time.0))?;
        self.execute("DELETE FROM pgwake_endings WHERE top < ?", [horizon.xmin.0])?;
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
        let sql = "INSERT OR REPLACE INTO pgwake_tables VALUES (?, ?, ?)";
        self.execute(
            sql,
            (table.id.0, serde_json::to_string(&table)?, serde_json::to_string(&table.statistics)?),
        )?;
        let same_views = |old: &Table| old.relation == table.relation && old.replaced == table.replaced;
        if !self.is_index() && !self.catalog.tables.get(&table.id).is_some_and(same_views) {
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
        let commit_lsn = if let Fate::Committed(lsn) = hidden.fate { Some(lsn.0) } else { None };
        let values = (top.0, hidden.fate.name(), commit_lsn, hidden.redo, !hidden.aborted_subxids.is_empty());
        self.execute("INSERT OR REPLACE INTO pgwake_hidden VALUES (?, ?, ?, ?, ?)", values).map(drop)
    }

    pub fn hide_aborted_subxid(&mut self, top: Xid, subxid: Xid) -> Result<()> {
        self.hide(top, |hidden| _ = hidden.aborted_subxids.insert(subxid))?;
        self.execute("INSERT OR IGNORE INTO pgwake_savepoints VALUES (?, ?)", [top.0, subxid.0]).map(drop)
    }

    /// Takes a transaction and its savepoints off the list. Any staged work that it still has then counts.
    pub fn unhide(&mut self, top: Xid) -> Result<()> {
        self.catalog.hidden.0.remove(&top);
        self.execute("DELETE FROM pgwake_savepoints WHERE top = ?", [top.0])?;
        self.execute("DELETE FROM pgwake_hidden WHERE xid = ?", [top.0]).map(drop)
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

    pub fn row(&self, version: &Version) -> Result<String> {
        let fetch = |remote: &Arc<dyn Remote>| {
            remote.rows(&[version]).map(|mut rows| rows.pop().flatten()).transpose()
        };
        local_row(&self.db, version)
            .transpose()
            .or_else(|| fetch(self.remote.as_ref()?))
            .unwrap_or_else(|| Err(lost(version)))
    }

    pub fn has_row(&self, version: &Version, row: &[u8]) -> Result<bool> {
        Ok(if self.is_index() {
            outbox::digest(&self.db, version.id)? == Digest::of(row)
        } else {
            self.row(version)?.as_bytes() == row
        })
    }

    pub fn insert(&mut self, table: TableId, key: Key, xmin: Stamp, row: &str) -> Result<VersionId> {
        self.execute("INSERT INTO pgwake_documents (row) VALUES (?)", [row])?;
        let id = VersionId(self.db.last_insert_rowid());
        self.change_statistics(table, |statistics| {
            statistics.bytes += row.len() as i64;
            statistics.changed += 1;
        });
        let version = Version { id, table, key, xmin, xmax: None };
        if self.is_index() {
            self.save_digest(id, Digest::of(row.as_bytes()))?;
            self.queue(Kind::Create, &version, None, row.len())?;
        }
        self.link(&version).map(|()| id)
    }

    /// Gives a version another xmax or key, if it is still as it was found. Says whether it was.
    pub fn replace(&mut self, found: &Version, changed: &Version) -> Result<bool> {
        let unchanged = self.unlink(found)?;
        if unchanged {
            self.link(changed)?;
            let cleared = found.xmax.filter(|_| changed.xmax.is_none());
            self.queue(Kind::Change, changed, cleared.map(|xmax| xmax.xid), 0)?;
        }
        Ok(unchanged)
    }

    pub fn set_xmax(&mut self, found: &Version, xmax: Option<Stamp>) -> Result<bool> {
        self.replace(found, &Version { xmax, ..found.clone() })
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
        let bytes: i64 = if self.is_index() {
            // The xmax of a version that never counted may not have been shipped, so there only the xmin is checked.
            let counted = matches!(self.hidden().fate(&version.xmin), Fate::Committed(_));
            self.queue(Kind::Remove, version, version.xmax.filter(|_| counted).map(|xmax| xmax.xid), 0)?;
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
        self.execute("DELETE FROM pgwake_tuples WHERE id = ?", [version.id.0]).map(drop)
    }

    pub(super) fn link(&mut self, version: &Version) -> Result<()> {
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
    pub(super) fn unlink(&mut self, version: &Version) -> Result<bool> {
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
        self.change_statistics(version.table, |statistics| {
            *if version.xmax.is_some() { &mut statistics.ended } else { &mut statistics.live } += change
        });
    }

    /// They are written at the commit.
    pub fn change_statistics(&mut self, id: TableId, change: impl FnOnce(&mut Statistics)) {
        if let Some(table) = self.catalog.tables.get_mut(&id) {
            change(&mut table.statistics);
            self.counted.insert(id);
        }
    }
}

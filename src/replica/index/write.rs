//! The store's one writer. Apply and vacuum take turns at it, a transaction at a time.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::Path;

use rusqlite::{Connection, Params};

use super::catalog::Catalog;
use super::pending::Pending;
use super::prefetch::Prefetched;
use super::{schema, views};
use crate::journal::Checkpoint;
use crate::replica::mvcc::{Fate, Hidden, HiddenList, Scope, Statistics, Table, TableId};
use crate::runtime::files;
use crate::types::{Context, Error, Mark, Result, Xid, XidSnapshot};

pub struct Store {
    pub(super) db: Connection,
    /// Whether versions are kept in Postgres's own text as well.
    pub keeps_tuples: bool,
    pub(super) catalog: Catalog,
    pub(super) pending: RefCell<Pending>,
    pub(super) prefetched: Prefetched,
    /// Tables whose counts have changed in this transaction.
    counted: BTreeSet<TableId>,
}

impl Store {
    pub fn open(path: &Path, keeps_tuples: bool) -> Result<Self> {
        let db = schema::open_for_writing(path)?;
        Ok(Self {
            catalog: Catalog::load(&db, Scope::AllTables)?,
            db,
            keeps_tuples,
            pending: RefCell::default(),
            prefetched: Prefetched::default(),
            counted: BTreeSet::new(),
        })
    }

    pub fn is_index(&self) -> bool {
        self.catalog.sequence.is_some()
    }

    /// Says where the documents are. A store that has any cannot change its mind.
    pub fn keep_documents_in(&mut self, is_remote: bool) -> Result<()> {
        if self.is_index() != is_remote {
            if self.checkpoint() != Checkpoint::default() {
                return Err(Error::halt("the store was filled under another kind of --store").remedy("leave --store as it was, or delete store.sqlite* to have the new one built from the journal"));
            }
            self.catalog.sequence = is_remote.then_some(0);
            self.transaction(|_| Ok(()))?;
        }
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
        self.execute("BEGIN IMMEDIATE", [])
            .context(|| "cannot write the store")?;
        let outcome = work(self).and_then(|value| {
            self.commit()
                .map(|()| value)
                .context(|| "cannot write the store")
        });
        if outcome.is_err() {
            // SQLite may have rolled back by itself. Either way, memory must match the file again.
            let _ = self.db.execute_batch("ROLLBACK");
            self.counted.clear();
            self.pending.take();
            self.catalog = Catalog::load(&self.db, Scope::AllTables)?;
        }
        outcome
    }

    fn commit(&mut self) -> Result<()> {
        self.pending.get_mut().write_all(&self.db)?;
        for id in std::mem::take(&mut self.counted) {
            let table = self.table(id)?;
            self.execute(
                "UPDATE pgwake_tables SET statistics = ? WHERE id = ?",
                (serde_json::to_string(&table.statistics)?, id.0),
            )?;
        }
        let sql = "UPDATE pgwake_state SET sequence = ?1, last_id = ?2 WHERE sequence IS NOT ?1 OR last_id <> ?2";
        self.execute(sql, (self.catalog.sequence, self.catalog.last_id.0))?;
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
        let Checkpoint {
            cursor,
            changes_done,
            position,
        } = checkpoint;
        let sql = "UPDATE pgwake_state SET position = ?, journal_batch = ?, journal_offset = ?, changes_done = ?";
        self.execute(
            sql,
            (position.0, cursor.batch.0, cursor.offset, changes_done),
        )
        .map(drop)
    }

    /// The history begins here, so the horizon does.
    pub fn begin(&mut self, mark: Mark, snapshot: Option<&XidSnapshot>) -> Result<()> {
        self.execute(
            "UPDATE pgwake_state SET first_snapshot = ?",
            [snapshot.map(XidSnapshot::to_string)],
        )?;
        for id in self
            .tables()
            .map(|table| table.id)
            .collect::<Vec<TableId>>()
        {
            self.change_statistics(id, |statistics| statistics.frozen = mark.xmin);
        }
        self.set_horizon(mark)
    }

    pub fn add_mark(&mut self, mark: &Mark, unasked: Xid) -> Result<()> {
        self.execute("UPDATE pgwake_state SET unasked_xid = ?", [unasked.0])?;
        let sql = "INSERT INTO pgwake_marks (xmin, position, time) VALUES (?, ?, ?)";
        self.execute(sql, (mark.xmin.0, mark.position.0, mark.time.0))
            .map(drop)
    }

    pub fn horizon(&self) -> Mark {
        self.catalog.horizon
    }

    pub fn set_horizon(&mut self, horizon: Mark) -> Result<()> {
        self.catalog.horizon = horizon;
        let sql =
            "UPDATE pgwake_state SET horizon_xmin = ?, horizon_position = ?, horizon_time = ?";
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
            .ok_or_else(|| Error::halt(format!("the store has lost its table {}", id.0)))
    }

    pub fn unused_table_id(&self) -> TableId {
        TableId(
            self.catalog
                .tables
                .last_key_value()
                .map_or(1, |(id, _)| id.0 + 1),
        )
    }

    /// Adds or changes a table, with its views.
    pub fn save_table(&mut self, table: Table) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO pgwake_tables VALUES (?, ?, ?)";
        self.execute(
            sql,
            (
                table.id.0,
                serde_json::to_string(&table)?,
                serde_json::to_string(&table.statistics)?,
            ),
        )?;
        let same_views =
            |old: &Table| old.relation == table.relation && old.replaced == table.replaced;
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
        let commit_lsn = if let Fate::Committed(lsn) = hidden.fate {
            Some(lsn.0)
        } else {
            None
        };
        let values = (
            top.0,
            hidden.fate.name(),
            commit_lsn,
            hidden.redo,
            !hidden.aborted_subxids.is_empty(),
        );
        self.execute(
            "INSERT OR REPLACE INTO pgwake_hidden VALUES (?, ?, ?, ?, ?)",
            values,
        )
        .map(drop)
    }

    pub fn hide_aborted_subxid(&mut self, top: Xid, subxid: Xid) -> Result<()> {
        self.hide(top, |hidden| _ = hidden.aborted_subxids.insert(subxid))?;
        self.execute(
            "INSERT OR IGNORE INTO pgwake_savepoints VALUES (?, ?)",
            [top.0, subxid.0],
        )
        .map(drop)
    }

    /// Takes a transaction and its savepoints off the list. Any staged work that it still has then counts.
    pub fn unhide(&mut self, top: Xid) -> Result<()> {
        self.catalog.hidden.0.remove(&top);
        self.execute("DELETE FROM pgwake_savepoints WHERE top = ?", [top.0])?;
        self.execute("DELETE FROM pgwake_hidden WHERE xid = ?", [top.0])
            .map(drop)
    }

    /// They are written at the commit.
    pub fn change_statistics(&mut self, id: TableId, change: impl FnOnce(&mut Statistics)) {
        if let Some(table) = self.catalog.tables.get_mut(&id) {
            change(&mut table.statistics);
            self.counted.insert(id);
        }
    }
}

//! The index's one writer, with its transactions and its small tables. `versions`, `rows`,
//! `shapes`, `outbox` and `old_rows` have the rest of its methods.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, Params};

use super::catalog::{self, Catalog, Placement};
use super::pending::Pending;
use super::prefetch::Prefetched;
use super::schema;
use crate::dead_letter::Letters;
use crate::journal::Checkpoint;
use crate::replica::format::{v1, v2};
use crate::replica::mvcc::{Hidden, HiddenList, Scope, Statistics, Table, TableId};
use crate::runtime::files;
use crate::types::{Context, Error, Mark, Result, Xid, XidSnapshot};

thread_local! {
    /// Whether this thread is inside `VersionIndex::transaction`.
    static IS_WRITING: Cell<bool> = const { Cell::new(false) };
}

/// For a document store to call before each request. Inside a transaction, an outage of its server
/// would keep the writer's lock from all who need it.
pub fn assert_not_writing() {
    assert!(
        !IS_WRITING.get(),
        "a network call under the index's writer lock"
    );
}

/// The connection that writes, and the catalog as it has written it.
pub struct VersionIndex {
    pub(super) db: Connection,
    /// Whether versions are kept in Postgres's own text as well.
    pub keeps_old_rows: bool,
    /// Of the rows that its writers have been told to skip.
    pub letters: Letters,
    pub(super) catalog: Catalog,
    pub(super) pending: RefCell<Pending>,
    pub(super) prefetched: Prefetched,
    /// Tables whose counts have changed in this transaction.
    counted: BTreeSet<TableId>,
    /// Whether the schema is known to be up to date. The first write sees to that.
    is_migrated: bool,
}

impl VersionIndex {
    pub fn open(path: &Path, keeps_old_rows: bool) -> Result<Self> {
        let db = schema::open_for_writing(path)?;
        Ok(Self {
            catalog: Catalog::load(&db, Scope::AllTables)?,
            db,
            keeps_old_rows,
            letters: Letters::default(),
            pending: RefCell::default(),
            prefetched: Prefetched::default(),
            counted: BTreeSet::new(),
            is_migrated: false,
        })
    }

    pub fn placement(&self) -> Placement {
        self.catalog.placement
    }

    /// Says where the rows are to be kept. Once anything is applied, it cannot change.
    pub fn set_placement(&mut self, placement: Placement) -> Result<()> {
        if placement == self.placement() {
            return Ok(());
        }
        if self.checkpoint() != Checkpoint::default() {
            let cause = "the store was filled under another kind of --store";
            return Err(Error::precondition(cause)
                .remedy("leave --store as in the last run; only `pgwake run` replaces a store"));
        }
        self.catalog.placement = placement;
        self.catalog.outbox_end = 0;
        self.transaction(|_| Ok(()))
    }

    /// Moves all that a closed store's log has into its file, unless that is missing or damaged.
    pub fn empty_log(path: &Path) -> Result<()> {
        let checkpoint = || {
            let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            db.busy_timeout(Duration::from_secs(30))?;
            db.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0))
        };
        match checkpoint() {
            Ok(true) => Err(Error::precondition("a reader has a transaction open on it")
                .remedy("let that end, and try again")),
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DiskFull) => {
                Err(error.into())
            }
            Ok(false) | Err(_) => Ok(()),
        }
    }

    /// Puts a closed store in the place of another. The old one's log must go first: beside the new
    /// file, it would corrupt it.
    pub fn move_into_place(new: &Path, old: &Path) -> Result<()> {
        // A checkpoint keeps the old store whole if we die in between. It fails on a damaged one.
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
        if !self.is_migrated {
            if schema::migrate(&self.db)? {
                self.catalog.tables = catalog::tables(&self.db, Scope::AllTables)?;
            }
            self.is_migrated = true;
        }
        self.execute("BEGIN IMMEDIATE", [])
            .context(|| "cannot write the store")?;
        let was_writing = IS_WRITING.replace(true);
        let outcome = work(self);
        IS_WRITING.set(was_writing);
        let outcome = outcome.and_then(|value| {
            self.commit()
                .map(|()| value)
                .context(|| "cannot write the store")
        });
        if outcome.is_err() {
            self.roll_back()?;
        }
        outcome
    }

    /// Makes memory match the file again. If that fails, it must be repeated before any write.
    pub fn roll_back(&mut self) -> Result<()> {
        // SQLite may have rolled back by itself.
        let _ = self.db.execute_batch("ROLLBACK");
        self.counted.clear();
        self.pending.take();
        self.catalog = Catalog::load(&self.db, Scope::AllTables)?;
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.pending.get_mut().write_all(&self.db)?;
        for id in std::mem::take(&mut self.counted) {
            let table = self.table(id)?;
            self.execute(
                "UPDATE pgwake_tables SET statistics = ? WHERE id = ?",
                (statistics_json(table)?, id.0),
            )?;
        }
        let sql = "UPDATE pgwake_state SET sequence = ?1, last_id = ?2
                   WHERE sequence IS NOT ?1 OR last_id <> ?2";
        self.execute(
            sql,
            (self.catalog.stored_sequence(), self.catalog.last_id.0),
        )?;
        self.execute("COMMIT", []).map(drop)
    }

    /// Runs a statement, and says whether it changed a row.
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
        let sql = "UPDATE pgwake_state
                   SET position = ?, journal_batch = ?, journal_offset = ?, changes_done = ?";
        self.execute(
            sql,
            (position.0, cursor.batch.0, cursor.offset, changes_done),
        )
        .map(drop)
    }

    /// Records where the history begins, which is the first horizon.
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

    /// Records a mark that the horizon may move to. No xid from `unasked` on had ended by it.
    pub fn add_mark(&mut self, mark: &Mark, unasked: Xid) -> Result<()> {
        self.execute("UPDATE pgwake_state SET unasked_xid = ?", [unasked.0])?;
        let sql = "INSERT INTO pgwake_marks (xmin, position, time) VALUES (?, ?, ?)";
        // One that was sampled just before a join must not take the horizon back.
        let position = mark.position.max(self.horizon().position);
        self.execute(sql, (mark.xmin.0, position.0, mark.time.0))
            .map(drop)
    }

    pub fn horizon(&self) -> Mark {
        self.catalog.horizon
    }

    /// Stores the horizon, and forgets the marks and endings behind it.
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
            .ok_or_else(|| schema::damaged(format!("the store has lost its table {}", id.0)))
    }

    pub fn unused_table_id(&self) -> TableId {
        TableId(self.catalog.last_table_id().0 + 1)
    }

    /// Keeps the ids up to `last` from new tables. A reader or a late request may still have one.
    pub fn reserve_table_ids(&mut self, last: TableId) -> Result<()> {
        let last = last.max(self.catalog.reserved_table_id);
        self.catalog.reserved_table_id = last;
        let sql = "UPDATE pgwake_state SET reserved_table_id = ?";
        self.execute(sql, [last.0]).map(drop)
    }

    /// Takes out a dropped table that has no version left. Its views went when it was dropped.
    pub fn remove_table(&mut self, id: TableId) -> Result<()> {
        self.reserve_table_ids(id)?;
        self.catalog.tables.remove(&id);
        self.counted.remove(&id);
        for part in ["shapes", "projected", "members", "labels"] {
            let sql = format!("DELETE FROM pgwake_{part} WHERE table_id = ?");
            self.execute(&sql, [id.0])?;
        }
        self.execute("DELETE FROM pgwake_tables WHERE id = ?", [id.0])
            .map(drop)
    }

    /// Adds or changes a table, with its views.
    pub fn save_table(&mut self, table: Table) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO pgwake_tables VALUES (?, ?, ?)";
        let definition = serde_json::to_string(&v2::TableDefinition::from(&table))?;
        self.execute(sql, (table.id.0, definition, statistics_json(&table)?))?;
        let same_views =
            |old: &Table| old.shapes().eq(table.shapes()) && old.replaced == table.replaced;
        let has_views = self.has_views(table.relation.oid);
        if has_views && !self.catalog.tables.get(&table.id).is_some_and(same_views) {
            self.replace_views(&table)?;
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
        let (state, commit_lsn) = v1::Fate::from(hidden.fate).to_columns();
        let values = (
            top.0,
            state,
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

    /// Takes a transaction and its savepoints off the list. Staged work that it still has then
    /// counts as committed.
    pub fn unhide(&mut self, top: Xid) -> Result<()> {
        self.catalog.hidden.0.remove(&top);
        self.execute("DELETE FROM pgwake_savepoints WHERE top = ?", [top.0])?;
        self.execute("DELETE FROM pgwake_hidden WHERE xid = ?", [top.0])
            .map(drop)
    }

    /// Changes a table's statistics in memory. They are written at the commit.
    pub fn change_statistics(&mut self, id: TableId, change: impl FnOnce(&mut Statistics)) {
        if let Some(table) = self.catalog.tables.get_mut(&id) {
            change(&mut table.statistics);
            self.counted.insert(id);
        }
    }
}

fn statistics_json(table: &Table) -> Result<String> {
    Ok(serde_json::to_string(&v1::Statistics::from(
        table.statistics,
    ))?)
}

//! The index as apply, vacuum and the shipper share it.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::FairMutex;
use tokio::sync::watch;

use super::reader::Reader;
use super::snapshot::Snapshot;
use super::write::VersionIndex;
use super::{schema, space};
use crate::journal::Checkpoint;
use crate::replica::maintenance::{Action, Maintenance, Step, StoreSnapshot};
use crate::replica::mvcc::{Scope, TableId, Version};
use crate::runtime::files;
use crate::types::{Error, Mark, Result, Timestamp, Xid};

/// Truncating is not worth a longer wait for the writer.
const TRUNCATE_LOCK_TIMEOUT: Duration = Duration::from_secs(5);

/// An open index: its writer behind a lock, and connections for snapshots.
pub struct IndexHandle {
    /// Dropped first: only a writer that closes last checkpoints the log into the file.
    reader: Reader,
    /// Fair, so that apply with a backlog cannot starve vacuum. No other lock is taken under it,
    /// and no server is waited for.
    pub writer: FairMutex<VersionIndex>,
    pub path: PathBuf,
    /// Whether the outbox is over its limit, as of the last `write`.
    is_backed_up: watch::Sender<bool>,
}

impl IndexHandle {
    pub fn open(path: &Path, keeps_old_rows: bool) -> Result<Self> {
        files::remove(&space::scratch_path(path))?;
        let store = VersionIndex::open(path, keeps_old_rows)?;
        Ok(Self {
            is_backed_up: watch::Sender::new(store.is_backed_up()?),
            reader: Reader::new(path),
            writer: FairMutex::new(store),
            path: path.into(),
        })
    }

    pub fn snapshot(&self, scope: Scope) -> Result<Snapshot> {
        Snapshot::take(&self.reader, scope)?.ok_or_else(|| schema::gone(&self.path))
    }

    /// The checkpoint that is committed. It waits for an open transaction.
    pub fn checkpoint(&self) -> Checkpoint {
        self.writer.lock().checkpoint()
    }

    /// Runs `work` as one transaction, under the lock.
    pub fn write<T>(&self, work: impl FnOnce(&mut VersionIndex) -> Result<T>) -> Result<T> {
        let mut store = self.writer.lock();
        let done = store.transaction(work)?;
        let is_backed_up = store.is_backed_up()?;
        self.is_backed_up
            .send_if_modified(|known| std::mem::replace(known, is_backed_up) != is_backed_up);
        Ok(done)
    }

    /// Where temporary files go.
    pub fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("."))
    }

    /// Whether the outbox is over its limit.
    pub fn is_backed_up(&self) -> bool {
        *self.is_backed_up.borrow()
    }

    /// Resolves once the outbox is within its limit, which may be at once.
    pub async fn outbox_has_room(&self) {
        // The channel cannot close, since `self` has its sender.
        _ = self.is_backed_up.subscribe().wait_for(|full| !full).await;
    }

    /// Resolves once the outbox is over its limit, which may be at once.
    pub async fn outbox_is_full(&self) {
        _ = self.is_backed_up.subscribe().wait_for(|full| *full).await;
    }
}

impl Maintenance for IndexHandle {
    fn store_snapshot(&self, scope: Scope) -> Result<impl StoreSnapshot> {
        self.snapshot(scope)
    }

    fn set_horizon(&self, horizon: Mark) -> Result<()> {
        self.write(|store| {
            // The mark is gone if the store has joined the journal, or begun anew, since vacuum
            // chose it.
            let sql = "SELECT 1 FROM pgwake_marks WHERE xmin = ? AND position = ?";
            let mark = (horizon.xmin.0, horizon.position.0);
            let is_there = store.db.prepare_cached(sql)?.exists(mark)?;
            match is_there {
                true => store.set_horizon(horizon),
                false => Err(Error::cancelled("vacuum was interrupted")),
            }
        })
    }

    fn act(&self, found: &[(Version, Action)], show: impl Fn(Step)) -> Result<Vec<bool>> {
        self.write(|store| {
            show(Step::IndexEntries);
            let unlink = |(version, action): &(Version, Action)| match action {
                Action::Remove => store.unlink(version),
                Action::ClearXmax => store.set_xmax(version, None),
            };
            let done = found.iter().map(unlink).collect::<Result<Vec<bool>>>()?;
            show(Step::Versions);
            let mut removed: Vec<&Version> = found
                .iter()
                .zip(&done)
                .filter(|((_, action), done)| **done && *action == Action::Remove)
                .map(|((version, _), _)| version)
                .collect();
            // In the order of the file.
            removed.sort_unstable_by_key(|version| version.id);
            removed
                .into_iter()
                .try_for_each(|version| store.remove_row(version))?;
            Ok(done)
        })
    }

    fn forget(&self, tops: &[Xid]) -> Result<()> {
        self.write(|store| tops.iter().try_for_each(|top| store.unhide(*top)))
    }

    fn remove_tables(&self, tables: &[TableId]) -> Result<()> {
        self.write(|store| tables.iter().try_for_each(|id| store.remove_table(*id)))
    }

    fn freeze(&self, tables: &[TableId], xmin: Xid, vacuumed: Option<Timestamp>) -> Result<()> {
        self.write(|store| {
            for table in tables {
                store.change_statistics(*table, |statistics| {
                    statistics.frozen = statistics.frozen.max(xmin);
                    if vacuumed.is_some() {
                        statistics.vacuumed = vacuumed;
                        statistics.inserted = 0;
                    }
                });
                store.forget_shapes(*table)?;
            }
            Ok(())
        })
    }

    fn truncate(&self, may_continue: impl Fn() -> bool) -> Result<u64> {
        let mut freed = 0;
        while may_continue()
            && let Some(store) = self.writer.try_lock_for(TRUNCATE_LOCK_TIMEOUT)
        {
            match space::truncate_some(&store.db, freed)? {
                0 => break,
                bytes => freed += bytes,
            }
        }
        Ok(freed)
    }

    fn analyze(&self) -> Result<()> {
        self.write(|store| {
            store
                .db
                .execute_batch("PRAGMA analysis_limit = 1000; ANALYZE")?;
            for id in store
                .tables()
                .map(|table| table.id)
                .collect::<Vec<TableId>>()
            {
                store.change_statistics(id, |statistics| statistics.changed = 0);
            }
            Ok(())
        })
    }

    fn rewrite(&self, show: impl Fn(u64, u64) -> ControlFlow<()> + Sync) -> Result<u64> {
        space::rewrite(&mut self.writer.lock().db, &self.path, show)
    }
}

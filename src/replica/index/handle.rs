//! The store as apply and vacuum share it: one writer, at which they take fair turns.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::FairMutex;

use super::reader::Reader;
use super::snapshot::Snapshot;
use super::write::Store;
use super::{schema, space};
use crate::replica::{Action, Maintenance, Scope, Step, StoreSnapshot, TableId, Version};
use crate::runtime::files;
use crate::types::{Mark, Result, Timestamp, Xid};

/// Truncating is not worth a longer wait for the writer.
const TRUNCATE_PATIENCE: Duration = Duration::from_secs(5);

pub struct StoreHandle {
    /// Dropped first: only a writer that closes last folds the log into the file.
    reader: Reader,
    pub writer: FairMutex<Store>,
    pub path: PathBuf,
}

impl StoreHandle {
    pub fn open(path: &Path, keeps_tuples: bool) -> Result<Self> {
        files::remove(&space::scratch_path(path))?;
        Ok(Self {
            reader: Reader::new(path),
            writer: FairMutex::new(Store::open(path, keeps_tuples)?),
            path: path.into(),
        })
    }

    pub fn snapshot(&self, scope: Scope) -> Result<Snapshot> {
        Snapshot::take(&self.reader, scope)?.ok_or_else(|| schema::gone(&self.path))
    }

    pub fn write<T>(&self, work: impl FnOnce(&mut Store) -> Result<T>) -> Result<T> {
        self.writer.lock().transaction(work)
    }
}

impl Maintenance for StoreHandle {
    fn store_snapshot(&self, scope: Scope) -> Result<impl StoreSnapshot> {
        self.snapshot(scope)
    }

    fn set_horizon(&self, horizon: Mark) -> Result<()> {
        self.write(|store| store.set_horizon(horizon))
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
                .try_for_each(|version| store.remove_document(version))?;
            Ok(done)
        })
    }

    fn forget(&self, tops: &[Xid]) -> Result<()> {
        self.write(|store| tops.iter().try_for_each(|top| store.unhide(*top)))
    }

    fn freeze(&self, tables: &[TableId], xmin: Xid, vacuumed: Option<Timestamp>) -> Result<()> {
        self.write(|store| {
            for table in tables {
                store.change_statistics(*table, |statistics| {
                    statistics.frozen = statistics.frozen.max(xmin);
                    if vacuumed.is_some() {
                        (statistics.vacuumed, statistics.inserted) = (vacuumed, 0);
                    }
                });
            }
            Ok(())
        })
    }

    fn truncate(&self, go_on: impl Fn() -> bool) -> Result<u64> {
        let mut freed = 0;
        while go_on()
            && let Some(store) = self.writer.try_lock_for(TRUNCATE_PATIENCE)
        {
            match space::truncate_some(&store.db, freed > 0)? {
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

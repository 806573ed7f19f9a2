//! A stand-in for the server of an external store.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::history::History;
use crate::journal::Progress;
use crate::replica::apply;
use crate::replica::index::{IndexHandle, Placement, RowSource, VersionIndex};
use crate::replica::mvcc::{Scope, Version, VersionId};
use crate::runtime::{Shutdown, join};
use crate::types::Result;

/// Keeps the shipped rows in memory.
pub struct Server {
    pub index: Arc<IndexHandle>,
    pub rows: Mutex<BTreeMap<VersionId, String>>,
    /// How many rows each request asked for.
    pub requests: Mutex<Vec<usize>>,
}

impl Server {
    /// Makes the index an external one. Nothing may have been applied.
    pub fn of(history: &History) -> Arc<Self> {
        let index = history.index.clone();
        let placed = index.writer.lock().set_placement(Placement::External);
        placed.unwrap();
        Arc::new(Self {
            index,
            rows: Mutex::default(),
            requests: Mutex::default(),
        })
    }

    /// Runs the apply stage, with `meanwhile` beside it, until it has read all.
    pub fn follow(
        self: &Arc<Self>,
        history: &mut History,
        meanwhile: impl FnOnce(&Progress),
    ) -> Result<()> {
        history.flush();
        let History { journal, index, .. } = &*history;
        let source: Arc<dyn RowSource> = self.clone();
        let progress = Progress::new(index.checkpoint());
        let shutdown = Shutdown::default();
        let follow = || apply::follow(index, &source, journal, &progress, None, &shutdown);
        std::thread::scope(|scope| {
            let stage = scope.spawn(|| shutdown.request_on_failure(follow));
            meanwhile(&progress);
            let has_read = progress.when(|now| now.has_read(journal.tail().end));
            shutdown.wait_at_most(Duration::from_secs(120), has_read);
            shutdown.request();
            join(stage)
        })
    }

    /// Takes all rows out of the index's file.
    pub fn ship(&self) {
        let snapshot = self.index.snapshot(Scope::NoTable).unwrap();
        for queued in snapshot.queued(0, u64::MAX).unwrap() {
            let row = queued.row.map(|(row, _)| (queued.write.version.id, row));
            self.rows.lock().extend(row);
        }
        let clear = |store: &mut VersionIndex| {
            store.clear_outbox(snapshot.outbox_end(), snapshot.last_id())
        };
        self.index.write(clear).unwrap();
    }
}

impl RowSource for Server {
    fn rows(&self, versions: &[&Version]) -> Result<Vec<Option<String>>> {
        assert!(
            !self.index.writer.is_locked(),
            "a request under the writer's lock"
        );
        self.requests.lock().push(versions.len());
        // As the shipper may at any such moment.
        self.ship();
        let rows = self.rows.lock();
        Ok(versions
            .iter()
            .map(|version| rows.get(&version.id).cloned())
            .collect())
    }
}

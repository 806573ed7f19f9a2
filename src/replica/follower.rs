//! The replica as the rest of the pipeline sees it, wherever its documents are.

use std::path::{Path, PathBuf};

use super::apply;
use super::config::{Documents, StoreConfig};
use super::documents::opensearch::{OpenSearch, Shipped, Shipper};
use super::index::{FileOnly, RowSource, Snapshot, StoreHandle};
use super::maintenance::{Maintenance, StoreSnapshot};
use super::mvcc::Scope;
use crate::journal::{Journal, Progress};
use crate::row::TableOid;
use crate::runtime::{Shutdown, join};
use crate::types::{Position, Result};

/// An open store.
pub struct Replica {
    store: StoreHandle,
    /// How far the version index is.
    applied: Progress,
    /// How far readers see.
    visible: Progress,
    shipper: Option<Shipper>,
    shipped_path: PathBuf,
}

impl Replica {
    pub fn open(path: &Path, shipped_path: PathBuf, full_rows: bool) -> Result<Self> {
        let store = StoreHandle::open(path, full_rows)?;
        let applied = Progress::new(store.writer.lock().checkpoint());
        let visible = match store.writer.lock().is_index() {
            true => Progress::new(Shipper::load_checkpoint(&shipped_path)?),
            false => applied.clone(),
        };
        Ok(Self {
            store,
            applied,
            visible,
            shipper: None,
            shipped_path,
        })
    }

    /// Says where the documents are, which whoever writes must do first. With a `shutdown`, a
    /// server that is away is waited for until then.
    pub fn connect(
        &mut self,
        config: &StoreConfig,
        pipeline_id: &str,
        shutdown: Option<&Shutdown>,
    ) -> Result<()> {
        self.shipper = match config {
            StoreConfig::Sqlite => None,
            StoreConfig::OpenSearch(access) => Some(Shipper::new(
                OpenSearch::new(access, pipeline_id, shutdown)?,
                self.shipped_path.clone(),
            )?),
        };
        self.store
            .writer
            .lock()
            .keep_documents_in(self.shipper.is_some())?;
        self.visible = self
            .shipper
            .as_ref()
            .map_or(&self.applied, |shipper| &shipper.progress)
            .clone();
        Ok(())
    }

    /// Apply's progress as readers see it.
    pub fn progress(&self) -> &Progress {
        &self.visible
    }

    /// Apply's progress in the version index itself, where the old rows are.
    pub fn applied(&self) -> &Progress {
        &self.applied
    }

    /// The position at which the store's own readers are, if that holds the horizon back.
    pub fn held_at(&self) -> Option<Position> {
        self.shipper
            .as_ref()
            .map(|shipper| shipper.progress.durable().position)
    }

    /// It takes no lock that apply holds.
    pub fn snapshot(&self, scope: Scope) -> Result<Snapshot> {
        let mut snapshot = self.store.snapshot(scope)?;
        snapshot.remote = self
            .shipper
            .as_ref()
            .map(|shipper| shipper.cluster.clone() as _);
        Ok(snapshot)
    }

    /// What vacuum works on.
    pub fn maintenance(&self) -> impl Maintenance + '_ {
        Shipped {
            local: &self.store,
            shipper: self.shipper.as_ref(),
        }
    }

    /// Removes the documents of a table that pgwake did not write. It blocks.
    pub fn remove_strays(&self, documents: &Documents, oid: TableOid) -> Result<()> {
        let Some(cluster) = &documents.0 else {
            return Ok(());
        };
        let table = self
            .store
            .snapshot(Scope::Table(oid))?
            .tables()
            .next()
            .map(|table| table.id);
        let Some(table) = table else { return Ok(()) };
        cluster.remove_strays(table, |id| self.store.writer.lock().has_written(id))
    }

    /// The apply stage. It returns at `until`, at a shutdown, or with an error.
    pub fn follow(
        &self,
        journal: &Journal,
        until: Option<Position>,
        shutdown: &Shutdown,
    ) -> Result<()> {
        let rows: std::sync::Arc<dyn RowSource> = match &self.shipper {
            Some(shipper) => shipper.cluster.clone(),
            None => std::sync::Arc::new(FileOnly),
        };
        let apply = || apply::follow(&self.store, &rows, journal, &self.applied, until, shutdown);
        let Some(shipper) = &self.shipper else {
            return apply();
        };
        let both = || {
            shipper.ship(&self.store)?;
            std::thread::scope(|scope| {
                let ship = || shipper.follow(&self.store, &self.applied, shutdown);
                let shipping = scope.spawn(move || shutdown.request_on_failure(ship));
                shutdown.request_on_failure(apply).and(join(shipping))
            })
        };
        // Waiting for the cluster ends only at a shutdown.
        both().or_else(|error| {
            if error.is_retryable() {
                Ok(())
            } else {
                Err(error)
            }
        })
    }
}

//! OpenSearch as a `DocumentStore`.

use std::sync::Arc;

use parking_lot::Mutex;

use super::access::Access;
use super::cluster::{OpenSearch, Recorded};
use super::ship::Session;
use super::{losses, search};
use crate::journal::Checkpoint;
use crate::replica::documents::published::Published;
use crate::replica::documents::store::Expunction;
use crate::replica::documents::store::{Connector, DocumentStore, Effort, Role};
use crate::replica::index::{IndexHandle, Placement, RowSource, Snapshot};
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{Location, Table, TableId, Version, View};
use crate::row::Relation;
use crate::types::Result;

struct OpenSearchStore {
    cluster: OpenSearch,
    /// Held for a whole round, and taken before the index's writer lock. `None` until the cluster
    /// has been read, and again after any error.
    session: Mutex<Option<Session>>,
}

impl Connector for Access {
    fn describe(&self) -> String {
        self.urls_without_password()
    }

    fn location(&self) -> Option<Location> {
        Some(Location {
            urls: self.describe(),
            prefix: self.prefix.clone(),
        })
    }

    fn connect(&self, pipeline_id: &str, role: Role<'_>) -> Result<Arc<dyn DocumentStore>> {
        Ok(Arc::new(OpenSearchStore {
            cluster: OpenSearch::new(self, pipeline_id, role)?,
            session: Mutex::default(),
        }))
    }

    fn diagnose(&self, pipeline_id: &str) -> Option<(&'static str, Result<String>)> {
        let check = || {
            let cluster = OpenSearch::new(self, pipeline_id, Role::Command)?;
            cluster.check_prefix_is_free()?;
            let health = cluster.health()?;
            Ok(format!(
                "{} answers, and its health is {health}",
                self.describe()
            ))
        };
        Some(("opensearch", check()))
    }
}

impl RowSource for OpenSearchStore {
    fn rows(&self, versions: &[&Version]) -> Result<Vec<Option<String>>> {
        search::rows(&self.cluster, versions)
    }
}

impl DocumentStore for OpenSearchStore {
    fn placement(&self) -> Placement {
        Placement::External
    }

    fn check_is_free(&self) -> Result<()> {
        self.cluster.check_prefix_is_free()
    }

    /// It reads the state, which needs no right beyond the prefix's own indexes.
    fn ping(&self) -> Result<()> {
        self.cluster.read_state().map(drop)
    }

    fn has_documents_of(&self, index: &Snapshot) -> Result<bool> {
        let Some(Recorded { state, .. }) = self.cluster.read_state()? else {
            return Ok(false);
        };
        Ok(state.pipeline_id == self.cluster.names.pipeline_id
            && match state.attachment.id {
                // The first release gave a pipeline one store.
                0 => state.checkpoint != Checkpoint::default() && index.location().is_none(),
                id => id == index.attachment().id,
            })
    }

    fn write_off_losses(&self, index: &IndexHandle, published: &Published) -> Result<()> {
        let mut kept = self.session.lock();
        *kept = None;
        let write_off = || losses::write_off(&self.cluster, index, published);
        self.cluster.client.retry(write_off)
    }

    fn publish(&self, index: &IndexHandle, published: &Published) -> Result<()> {
        let mut kept = self.session.lock();
        self.cluster.client.retry(|| {
            let mut session = match kept.take() {
                Some(session) => session,
                None => Session::open(&self.cluster, index, published)?,
            };
            session.round(&self.cluster, index, published)?;
            *kept = Some(session);
            Ok(())
        })
    }

    fn refill(&self, index: &IndexHandle) -> Result<Effort> {
        let mut kept = self.session.lock();
        // Without a session, or after an error, a round must come first.
        let Some(mut session) = kept.take() else {
            return Ok(Effort::Idle);
        };
        match session.step(&self.cluster, index) {
            Err(error) if error.is_retryable() => Ok(Effort::Idle),
            done => done.inspect(|_| *kept = Some(session)),
        }
    }

    fn visible_rows(
        &self,
        index: &Snapshot,
        table: &Table,
        shape: &Arc<Relation>,
        view: &View,
        each: &mut dyn FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        search::visible_rows(&self.cluster, table, shape, index.hidden(), view, each)
    }

    fn remove_strays(&self, index: &IndexHandle, table: TableId) -> Result<()> {
        let is_ours = |id| index.writer.lock().has_written(id);
        search::remove_strays(&self.cluster, table, is_ours)
    }

    fn expunge(&self, progress: &mut Expunction) -> Result<bool> {
        super::expunge::step(&self.cluster, progress)
    }

    fn compact(&self) -> Result<()> {
        let OpenSearch { client, names, .. } = &self.cluster;
        for step in ["_forcemerge?only_expunge_deletes=true", "_refresh"] {
            client.on_all_shards(&format!("{}*/{step}", names.stem()), None)?;
        }
        Ok(())
    }
}

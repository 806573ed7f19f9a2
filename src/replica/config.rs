//! Which store a pipeline has, and a reader's way to its rows.

use std::sync::Arc;

use super::documents::inline::Inline;
use super::documents::opensearch::Access;
use super::documents::{Connector, DocumentStore, Role};
use super::index::{Placement, Snapshot};
use super::mvcc::{Location, Table, View};
use crate::row::Relation;
use crate::types::{Error, Result};

/// Where the rows are kept. The version index is always SQLite.
#[derive(Clone)]
pub enum StoreConfig {
    Sqlite,
    OpenSearch(Access),
}

impl StoreConfig {
    /// The one place that tells the stores apart.
    pub(super) fn connector(&self) -> &dyn Connector {
        match self {
            Self::Sqlite => &Inline,
            Self::OpenSearch(access) => access,
        }
    }

    /// The value of `--store`, without secrets.
    pub fn describe(&self) -> String {
        self.connector().describe()
    }

    /// `None` for rows that stay in the index's file.
    pub fn location(&self) -> Option<Location> {
        self.connector().location()
    }

    /// Whether this is the place that `index` has shipped its rows to. It asks the server.
    pub(super) fn has_documents_of(&self, index: &Snapshot, pipeline_id: &str) -> Result<bool> {
        let store = self.connector().connect(pipeline_id, Role::Command)?;
        store.has_documents_of(index)
    }

    /// The place that the former `store` has its rows in.
    pub fn of_former(self, store: &Snapshot) -> Result<Self> {
        let Some(location) = store.location() else {
            return Ok(self);
        };
        let given = match &self {
            Self::Sqlite => None,
            Self::OpenSearch(access) => Some(access),
        };
        Access::to_former(given, location).map(Self::OpenSearch)
    }

    /// Refuses a place that holds another pipeline's rows.
    pub fn check_is_free(&self, pipeline_id: &str) -> Result<()> {
        let store = self.connector().connect(pipeline_id, Role::Command)?;
        store.check_is_free()
    }

    /// Whether this place holds that pipeline's rows: it is refused to a stranger, and not to it.
    pub fn belongs_to(&self, pipeline_id: &str) -> Result<bool> {
        match self.check_is_free("") {
            Err(error) if !error.is_retryable() => Ok(self.check_is_free(pipeline_id).is_ok()),
            free => free.map(|()| false),
        }
    }

    /// For `doctor`: the name of the check and its result, if the store has a server.
    pub fn diagnose(&self, pipeline_id: &str) -> Option<(&'static str, Result<String>)> {
        self.connector().diagnose(pipeline_id)
    }
}

/// A reader's way to the rows. Unlike apply, it does not wait for a server that is away.
#[derive(Clone)]
pub struct Documents(pub(super) Arc<dyn DocumentStore>);

impl Documents {
    pub fn open(config: &StoreConfig, pipeline_id: &str) -> Result<Self> {
        let store = config.connector().connect(pipeline_id, Role::Reader)?;
        Ok(Self(store))
    }

    /// Those that `store` indexes. `config` is asked only if they are not in its own file.
    pub fn of(
        store: &Snapshot,
        config: impl FnOnce() -> Result<StoreConfig>,
        pipeline_id: &str,
    ) -> Result<Self> {
        let config = match store.placement() {
            Placement::Inline => StoreConfig::Sqlite,
            Placement::External => config()?,
        };
        let documents = Self::open(&config, pipeline_id)?;
        if documents.0.placement() != store.placement() {
            let error = Error::invalid_input("the rows are in OpenSearch");
            return Err(error.remedy("pass --store with its URL"));
        }
        Ok(documents)
    }

    /// Whether they are on a server, which is behind the version index.
    pub fn is_remote(&self) -> bool {
        self.0.placement() == Placement::External
    }

    /// Fails if their server is away. It blocks.
    pub fn ping(&self) -> Result<()> {
        self.0.ping()
    }

    /// Lets `store` read its rows.
    pub fn attach(&self, mut store: Snapshot) -> Snapshot {
        store.read_rows_from(self.0.clone());
        store
    }

    /// A table's rows under `view`, found the way that applications find them. The caller has
    /// pinned the horizon.
    pub fn visible_rows(
        &self,
        store: &Snapshot,
        table: &Table,
        shape: &Arc<Relation>,
        view: &View,
        mut each: impl FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        self.0.visible_rows(store, table, shape, view, &mut each)
    }
}

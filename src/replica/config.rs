//! Which store a pipeline has, and a reader's way to its documents.

use std::sync::Arc;

use super::documents::opensearch::{Access, OpenSearch};
use super::index::Snapshot;
use crate::types::{Error, Result};

/// Where the documents are kept. The version index is always SQLite.
#[derive(Clone)]
pub enum StoreConfig {
    Sqlite,
    OpenSearch(Access),
}

impl StoreConfig {
    /// The value of `--store`, without secrets.
    pub fn describe(&self) -> String {
        match self {
            Self::Sqlite => "sqlite".into(),
            Self::OpenSearch(access) => access.describe(),
        }
    }

    /// Refuses a place that holds another pipeline's documents.
    pub fn check_is_free(&self, pipeline_id: &str) -> Result<()> {
        match self {
            Self::Sqlite => Ok(()),
            Self::OpenSearch(access) => {
                OpenSearch::new(access, pipeline_id, None)?.check_prefix_is_free()
            }
        }
    }

    /// For `doctor`: the name of the check and its result, if the store has a server.
    pub fn diagnose(&self, pipeline_id: &str) -> Option<(&'static str, Result<String>)> {
        let Self::OpenSearch(access) = self else {
            return None;
        };
        let check = || {
            let cluster = OpenSearch::new(access, pipeline_id, None)?;
            cluster.check_prefix_is_free()?;
            Ok(format!(
                "{} answers, and its health is {}",
                access.describe(),
                cluster.health()?
            ))
        };
        Some(("opensearch", check()))
    }
}

/// A reader's way to the documents. Unlike apply, it does not wait for a server that is away.
#[derive(Clone)]
pub struct Documents(pub Option<Arc<OpenSearch>>);

impl Documents {
    pub fn open(config: &StoreConfig, pipeline_id: &str) -> Result<Self> {
        let StoreConfig::OpenSearch(access) = config else {
            return Ok(Self(None));
        };
        let mut access = access.clone();
        access.template = None;
        Ok(Self(Some(Arc::new(OpenSearch::new(
            &access,
            pipeline_id,
            None,
        )?))))
    }

    /// Those that `store` indexes. `config` is asked only if they are not in its own file.
    pub fn of(
        store: &Snapshot,
        config: impl FnOnce() -> Result<StoreConfig>,
        pipeline_id: &str,
    ) -> Result<Self> {
        if store.sequence().is_none() {
            return Ok(Self(None));
        }
        match config()? {
            StoreConfig::Sqlite => {
                Err(Error::halt("the rows are in OpenSearch").remedy("pass --store with its URL"))
            }
            config => Self::open(&config, pipeline_id),
        }
    }

    /// Whether they are on a server, which is behind the version index.
    pub fn is_remote(&self) -> bool {
        self.0.is_some()
    }

    /// Fails if their server is away. It blocks.
    pub fn ping(&self) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), |cluster| cluster.ping())
    }

    /// Lets `store` read its rows.
    pub fn attach(&self, mut store: Snapshot) -> Snapshot {
        store.remote = self.0.clone().map(|cluster| cluster as _);
        store
    }
}

//! The settings that say where the replica is.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::persistence::Persistence;
use super::values::duration;
use crate::datadir::DataDir;
use crate::replica::opensearch::{Access, Credentials, check_prefix};
use crate::replica::{Documents, Snapshot, StoreConfig};
use crate::types::Result;

/// The store, and how to log in to it.
#[derive(Args)]
pub struct StoreSettings {
    /// Where the replica is kept: sqlite, none, or the URLs of OpenSearch nodes
    // A plain string, because clap would quote a value that fails to parse, password and all.
    #[arg(long, default_value = "sqlite", value_name = "sqlite|none|URL,…")]
    #[arg(add = Persistence::Redacted)]
    store: String,
    /// The password of the URL's user. It is never remembered
    #[arg(long, value_name = "PASSWORD", add = Persistence::Secret)]
    store_password: Option<String>,
    /// An API key, in its encoded form. It is never remembered
    #[arg(long, value_name = "KEY", add = Persistence::Secret)]
    store_api_key: Option<String>,
    /// The authority that signs the nodes' certificates [default: the system's]
    #[arg(long, value_name = "FILE")]
    store_ca: Option<PathBuf>,
    /// Aliases are named <prefix>.<schema>.<table>
    #[arg(long, default_value = "pgwake", value_parser = check_prefix, value_name = "PREFIX")]
    index_prefix: String,
    /// Your own settings and fields for the indexes, as JSON
    #[arg(long, value_name = "FILE")]
    index_template: Option<PathBuf>,
    /// Move the aliases at most this often
    #[arg(long, default_value = "500ms", value_parser = duration, value_name = "DURATION")]
    index_refresh: Duration,
}

impl StoreSettings {
    /// `None` for `--store none`.
    pub fn config(&self) -> Result<Option<StoreConfig>> {
        Ok(match self.store.as_str() {
            "none" => None,
            "sqlite" => Some(StoreConfig::Sqlite),
            urls => Some(StoreConfig::OpenSearch(self.opensearch(urls)?)),
        })
    }

    /// For a command on a store that exists, whatever a later run said.
    pub fn existing(&self) -> Result<StoreConfig> {
        Ok(self.config()?.unwrap_or(StoreConfig::Sqlite))
    }

    fn opensearch(&self, urls: &str) -> Result<Access> {
        let credentials = Credentials {
            password: self.store_password.as_deref(),
            api_key: self.store_api_key.as_deref(),
        };
        let mut access = Access::new(urls, &credentials, &self.index_prefix)?;
        access.authority = self.store_ca.clone();
        access.template = self.index_template.clone();
        access.refresh = self.index_refresh;
        Ok(access)
    }

    /// The documents that `store` indexes.
    pub fn documents(&self, directory: &DataDir, store: &Snapshot) -> Result<Documents> {
        Documents::of(store, || self.existing(), &directory.manifest()?.binding.id)
    }

    /// Lets `store` read its rows, wherever they are. A former store's are not where the settings
    /// say.
    pub fn connect(
        &self,
        directory: &DataDir,
        store: Snapshot,
        is_former: bool,
    ) -> Result<Snapshot> {
        let config = || match is_former {
            true => self.existing()?.of_former(&store),
            false => self.existing(),
        };
        let documents = Documents::of(&store, config, &directory.manifest()?.binding.id)?;
        Ok(documents.attach(store))
    }
}

//! The flags that say where the replica is.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::values::duration;
use crate::pipeline::Directory;
use crate::replica::opensearch::{Access, Credentials, check_prefix};
use crate::replica::{Documents, Snapshot, StoreConfig};
use crate::types::Result;

#[derive(Args)]
pub struct StoreArguments {
    /// Where the replica is kept: sqlite, none, or the URLs of OpenSearch nodes
    // A plain string, because clap would quote a value that fails to parse, password and all.
    #[arg(long, default_value = "sqlite", value_name = "sqlite|none|URL,…")]
    store: String,
    /// The password of the URL's user. It is never remembered
    #[arg(long, value_name = "PASSWORD")]
    store_password: Option<String>,
    /// An API key, in its encoded form. It is never remembered
    #[arg(long, value_name = "KEY")]
    store_api_key: Option<String>,
    /// The authority that signs the nodes' certificates [default: the system's]
    #[arg(long, value_name = "FILE")]
    store_ca: Option<PathBuf>,
    /// Aliases are named <prefix>.<schema>.<table>
    #[arg(long, default_value = "pgwake", value_parser = check_prefix, value_name = "PREFIX")]
    index_prefix: String,
    /// Your own settings and fields for new indexes, as JSON
    #[arg(long, value_name = "FILE")]
    index_template: Option<PathBuf>,
    /// Move the aliases at most this often
    #[arg(long, default_value = "500ms", value_parser = duration, value_name = "DURATION")]
    index_refresh: Duration,
}

impl StoreArguments {
    pub fn is_none(&self) -> bool {
        self.store == "none"
    }

    pub fn config(&self) -> Result<StoreConfig> {
        if self.is_none() || self.store == "sqlite" {
            return Ok(StoreConfig::Sqlite);
        }
        let credentials = Credentials {
            password: self.store_password.as_deref(),
            api_key: self.store_api_key.as_deref(),
        };
        let mut access = Access::new(&self.store, &credentials, &self.index_prefix)?;
        (access.authority, access.template, access.refresh) = (
            self.store_ca.clone(),
            self.index_template.clone(),
            self.index_refresh,
        );
        Ok(StoreConfig::OpenSearch(access))
    }

    pub fn documents(&self, directory: &Directory, store: &Snapshot) -> Result<Documents> {
        Documents::of(store, || self.config(), &directory.manifest()?.binding.id)
    }

    /// Lets `store` read its rows, wherever they are.
    pub fn connect(&self, directory: &Directory, store: Snapshot) -> Result<Snapshot> {
        Ok(self.documents(directory, &store)?.attach(store))
    }
}

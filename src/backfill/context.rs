//! What mending needs of the pipeline around it.

use std::path::PathBuf;
use std::sync::Arc;

use indicatif::ProgressBar;

use super::status::BackfillStatus;
use crate::capture::{Masks, SourceBinding};
use crate::journal::Journal;
use crate::postgres::{Guard, Source, Sql};
use crate::row::TableOid;
use crate::types::{Position, Result};
use crate::verify::{Compared, Comparison, StoreSide};

pub trait ReplicaAccess: StoreSide {
    /// Whether the store is in this process.
    fn has_store(&self) -> bool;
    /// Fails if the store is away or stalled, so that the source is not read for nothing.
    async fn check_store(&self) -> Result<()>;
    /// The tables that the store has as stale; none until apply has come to `position`.
    fn stale_tables(&self, position: Position) -> Result<Vec<(TableOid, String)>>;
    /// Removes what others have put into the store behind its own index.
    async fn remove_strays(&self, oid: TableOid) -> Result<()>;
}

pub struct Context<S> {
    pub source: Source,
    pub binding: SourceBinding,
    pub masks: Masks,
    pub guard: Arc<Guard>,
    pub journal: Journal,
    /// Where temporary files go.
    pub scratch: PathBuf,
    pub board: BackfillStatus,
    pub replica_access: S,
}

impl<S: ReplicaAccess> Context<S> {
    /// Compares a table with the store, at so many rows a second. After a fault `sql` must be dropped.
    pub(super) async fn compare(
        &self,
        sql: &Sql,
        oid: TableOid,
        rate: Option<u32>,
    ) -> Result<Compared> {
        self.replica_access.check_store().await?;
        let comparison = Comparison {
            sql,
            publication: &self.binding.publication,
            oid,
            masks: &self.masks,
            store: &self.replica_access,
            scratch: &self.scratch,
            rate,
            bar: ProgressBar::hidden(),
        };
        comparison.run().await
    }
}

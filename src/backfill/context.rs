//! What backfills, repairs and scheduled verifications need of the pipeline around them.

use std::path::PathBuf;
use std::sync::Arc;

use indicatif::ProgressBar;

use super::consumers::Consumers;
use super::status::BackfillStatus;
use crate::capture::{Masks, SourceBinding};
use crate::dead_letter::Letters;
use crate::feed::TopicNames;
use crate::journal::{Audience, Destination, Journal, JournalTopic};
use crate::postgres::{Guard, Source, Sql};
use crate::replica::{Scope, Snapshot};
use crate::row::TableOid;
use crate::types::{Error, Position, Result};
use crate::verify::{Compared, Comparison, StoreSide};

/// The store, as the jobs see it. No method may take the store's lock on the caller's thread: apply
/// can hold it while its cluster is away.
pub trait ReplicaAccess: StoreSide {
    /// Whether the store is in this process.
    fn has_store(&self) -> bool;
    /// Fails if the store is away or stalled, so that the source is not read for nothing.
    async fn check_store(&self) -> Result<()>;
    /// Fails while a reader in `audience` is far behind. More rows for it would fill the journal,
    /// and so stall capture.
    fn check_lag(&self, audience: Audience) -> Result<()>;
    /// Whether its stage in this process is paused or halted.
    fn is_stopped(&self, destination: Destination) -> bool;
    /// The store as it is now, with its rows.
    fn snapshot(&self, scope: Scope) -> Result<Snapshot>;
    /// The tables that the store has marked stale, each with the reason. None until apply has
    /// reached `position`, since an earlier mark may have been repaired since.
    fn stale_tables(&self, position: Position) -> Result<Vec<(TableOid, String)>>;
    /// Removes a table's documents that others have put into the store behind its own index.
    async fn remove_strays(&self, oid: TableOid) -> Result<()>;
}

/// What the scheduler's thread and the scheduled verification's share.
pub struct Context<S> {
    pub source: Source,
    pub binding: SourceBinding,
    pub masks: Masks,
    pub guard: Arc<Guard>,
    pub letters: Letters,
    pub journal: Journal,
    /// Set if the journal is in Kafka, so that its readers may be in other processes.
    pub journal_topic: Option<JournalTopic>,
    /// Where temporary files go.
    pub scratch: PathBuf,
    /// Where the scheduler publishes the stale tables.
    pub status: BackfillStatus,
    pub consumers: Consumers,
    pub topics: TopicNames,
    /// `--backfill-rate`, in rows a second.
    pub rate: Option<u32>,
    pub replica_access: S,
}

impl<S: ReplicaAccess> Context<S> {
    /// Fails if the store has just found that it lacks the table's rows. Until its fill is ordered,
    /// they would be taken for rows that consumers lack.
    pub(super) fn check_store_is_whole(&self, oid: TableOid) -> Result<()> {
        match self.journal.fills().has_need(Destination::Store, oid) {
            true => Err(Error::busy("the store has asked to be filled")),
            false => Ok(()),
        }
    }

    /// Compares a table with the store, at up to `rate` rows a second. After an error `sql` must be
    /// dropped, which gives up its snapshot.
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
            shape: None,
            masks: &self.masks.without_row_limit(),
            store: &self.replica_access,
            scratch: &self.scratch,
            rate,
            bar: ProgressBar::hidden(),
        };
        comparison.run().await
    }
}

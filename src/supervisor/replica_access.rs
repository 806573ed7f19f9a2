//! What backfill and the scheduled verification see of the replica in their own process.

use std::time::Duration;

use crate::backfill::ReplicaAccess;
use crate::datadir::Pin;
use crate::journal::{Audience, Destination, Journal, Progress};
use crate::replica::{Documents, Scope, Snapshot, StoreConfig, StoreSnapshot, View};
use crate::row::TableOid;
use crate::runtime::blocking;
use crate::settings::Config;
use crate::state::{Pipeline, Readers};
use crate::types::{Error, ErrorKind, Position, Result, Stage, XidSnapshot};
use crate::verify::{ReplicaTable, StoreSide};

/// For how long apply may be stalled before a table is read for it, and after. The catalog is not
/// polled meanwhile.
const STALL_BEFORE_READING: Duration = Duration::from_secs(3);
const STALL_AFTER_READING: Duration = Duration::from_secs(30);

/// How far behind a destination may be when a fill journals more rows for it.
const LAG_BYTES_MAX: u64 = 256 << 20;

/// The running pipeline's replica. Nothing here takes the store's writer lock on the caller's
/// thread, so a slow apply cannot hold the catalog poll up.
pub struct LocalReplica {
    pipeline: Pipeline,
    documents: Documents,
    lag_bytes_max: u64,
}

impl LocalReplica {
    pub fn new(pipeline: &Pipeline, config: &Config, pipeline_id: &str) -> Result<Self> {
        let store = config.store.as_ref().unwrap_or(&StoreConfig::Sqlite);
        Ok(Self {
            pipeline: pipeline.clone(),
            documents: Documents::open(store, pipeline_id)?,
            lag_bytes_max: LAG_BYTES_MAX.min(config.retention().bytes_max / 2),
        })
    }

    /// Awaits something that needs apply, for as long as apply advances.
    async fn unless_stalled<T>(
        &self,
        limit: Duration,
        wait: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let wait = async { wait.await.map_err(as_busy) };
        let Some(replica) = &self.pipeline.state.replica else {
            return wait.await;
        };
        let stalled = async {
            loop {
                let seen = replica.progress().reached();
                let moved = replica.progress().when(|now| now.reached != seen);
                if tokio::time::timeout(limit, moved).await.is_err() {
                    return Error::busy("the store is not advancing");
                }
            }
        };
        tokio::select! {
            biased;
            done = wait => done,
            error = stalled => Err(error),
        }
    }
}

/// A paused or halted stage is, to a job, a reason to let its snapshot go and come back later.
fn as_busy(error: Error) -> Error {
    match error.kind {
        ErrorKind::Precondition => error.with_kind(ErrorKind::Busy),
        _ => error,
    }
}

impl StoreSide for LocalReplica {
    fn pin(&self) -> impl Sized {
        Pin::new(&self.pipeline.state.directory, "verify")
    }

    async fn replica(&self, oid: TableOid, snapshot: &XidSnapshot) -> Result<ReplicaTable> {
        let applied = self.pipeline.catch_up(None, Readers::ClogAndApply);
        self.unless_stalled(STALL_AFTER_READING, applied).await?;
        Ok(ReplicaTable {
            store: self.pipeline.state.snapshot(Scope::Table(oid))?,
            documents: self.documents.clone(),
            oid,
            view: View::Snapshot(snapshot.clone()),
        })
    }

    async fn seen_up_to(&self, snapshot: &XidSnapshot) -> Result<Position> {
        let state = &self.pipeline.state;
        self.pipeline
            .read_up_to(state.journal.tail(), Readers::Clog)
            .await
            .map_err(as_busy)?;
        state.clog.lock().seen_up_to(snapshot)
    }

    fn journal(&self) -> Result<Journal> {
        Ok(self.pipeline.state.journal.clone())
    }
}

impl ReplicaAccess for LocalReplica {
    fn has_store(&self) -> bool {
        self.pipeline.state.replica.is_some()
    }

    async fn check_store(&self) -> Result<()> {
        let tail = self.pipeline.state.journal.tail();
        let applied = self.pipeline.read_up_to(tail, Readers::ClogAndApply);
        self.unless_stalled(STALL_BEFORE_READING, applied).await?;
        let documents = self.documents.clone();
        match blocking(move || documents.ping()).await {
            Err(error) if error.is_retryable() => Err(Error::busy(error.cause)),
            answer => answer,
        }
    }

    fn check_lag(&self, audience: Audience) -> Result<()> {
        let state = &self.pipeline.state;
        let store = state.replica.as_ref().map(|replica| replica.progress());
        let readers = [
            (Destination::Feed, state.feed_progress.as_ref()),
            (Destination::Store, store),
        ];
        let end = state.journal.tail().end;
        let is_behind = |(destination, progress): &(Destination, Option<&Progress>)| {
            let read = progress.map_or(end, |progress| progress.reached().cursor.batch);
            destination.is_among(audience) && end.0.saturating_sub(read.0) > self.lag_bytes_max
        };
        match readers.into_iter().find(is_behind) {
            Some((destination, _)) => Err(Error::busy(format!("the {destination} is behind"))),
            None => Ok(()),
        }
    }

    fn is_stopped(&self, destination: Destination) -> bool {
        let stage = match destination {
            Destination::Feed => Stage::Feed,
            Destination::Store => Stage::Apply,
        };
        self.pipeline.state.stages.obstacle(stage).is_some()
    }

    fn snapshot(&self, scope: Scope) -> Result<Snapshot> {
        Ok(self.documents.attach(self.pipeline.state.snapshot(scope)?))
    }

    fn stale_tables(&self, position: Position) -> Result<Vec<(TableOid, String)>> {
        let Some(replica) = &self.pipeline.state.replica else {
            return Ok(Vec::new());
        };
        let store = replica.snapshot(Scope::StaleTables)?;
        let tables = store
            .tables()
            .filter(|_| store.checkpoint().position >= position)
            // A repair would send consumers the rows that only the store lacks.
            .filter(|table| store.attachment().awaits(table.relation.oid).is_none());
        Ok(tables
            .filter_map(|table| Some((table.relation.oid, table.stale_reason()?.into())))
            .collect())
    }

    async fn remove_strays(&self, oid: TableOid) -> Result<()> {
        let state = self.pipeline.state.clone();
        let documents = self.documents.clone();
        blocking(move || match &state.replica {
            Some(replica) => replica.remove_strays(&documents, oid),
            None => Ok(()),
        })
        .await
    }
}

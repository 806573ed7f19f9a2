//! The threads that backfill, repair and verify on a schedule, and what they see of the other stages.
//!
//! Nothing here takes the store's lock on those threads: apply may hold it while its cluster is away.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::config::Config;
use super::pins::Pin;
use super::serve::Server;
use super::threads::Threads;
use crate::backfill::{BackfillScheduler, Context, Incoming, ReplicaAccess};
use crate::capture::{Insertion, Masks, SourceBinding};
use crate::journal::{Journal, TableState};
use crate::postgres::{Guard, Source};
use crate::replica::{Documents, StoreConfig};
use crate::replica::{Scope, StoreSnapshot, View};
use crate::row::TableOid;
use crate::runtime::blocking;
use crate::types::{Error, Position, Result, XidSnapshot};
use crate::verify::{ReplicaTable, StoreSide};

/// For how long apply may stand still before a table is read for it, and after. The catalog is not
/// polled meanwhile.
const STALL_BEFORE_READING: Duration = Duration::from_secs(3);
const STALL_AFTER_READING: Duration = Duration::from_secs(30);

struct Pipeline {
    server: Server,
    /// Unlike apply's, this client does not wait for a cluster that is away.
    documents: Documents,
}

impl Pipeline {
    /// Waits for something that needs apply, for as long as apply advances.
    async fn unless_stalled(
        &self,
        patience: Duration,
        wait: impl Future<Output = ()>,
    ) -> Result<()> {
        let started = Instant::now();
        let mut wait = std::pin::pin!(wait);
        while tokio::time::timeout(patience / 4, &mut wait).await.is_err() {
            let mut apply = self
                .server
                .stages
                .readers()
                .filter(|(name, _)| *name == "apply");
            if apply.any(|(_, progress)| progress.still_for().min(started.elapsed()) > patience) {
                return Err(Error::busy("the store is not advancing"));
            }
        }
        Ok(())
    }
}

impl StoreSide for Pipeline {
    fn pin(&self) -> impl Sized {
        Pin::new(&self.server.stages.directory, "verify")
    }

    async fn replica(&self, oid: TableOid, snapshot: &XidSnapshot) -> Result<ReplicaTable> {
        self.unless_stalled(STALL_AFTER_READING, async {
            _ = self.server.wait(None, &["feed"]).await
        })
        .await?;
        let store = self.server.stages.snapshot(Scope::Table(oid))?;
        Ok(ReplicaTable {
            store,
            documents: self.documents.clone(),
            oid,
            view: View::Snapshot(snapshot.clone()),
        })
    }

    async fn seen_up_to(&self, snapshot: &XidSnapshot) -> Result<Position> {
        let stages = &self.server.stages;
        self.server
            .read_up_to(stages.journal.tail(), &["feed", "apply"])
            .await;
        stages.clog.0.lock().seen_up_to(snapshot)
    }

    fn journal(&self) -> Result<Journal> {
        Ok(self.server.stages.journal.clone())
    }
}

impl ReplicaAccess for Pipeline {
    fn has_store(&self) -> bool {
        self.server.stages.store.is_some()
    }

    async fn check_store(&self) -> Result<()> {
        let tail = self.server.stages.journal.tail();
        self.unless_stalled(
            STALL_BEFORE_READING,
            self.server.read_up_to(tail, &["feed"]),
        )
        .await?;
        let cluster = self.documents.clone();
        match blocking(move || cluster.ping()).await {
            Err(error) if error.is_retryable() => Err(Error::busy(error.cause)),
            answer => answer,
        }
    }

    fn stale_tables(&self, position: Position) -> Result<Vec<(TableOid, String)>> {
        let Some(store) = &self.server.stages.store else {
            return Ok(Vec::new());
        };
        let store = store.snapshot(Scope::StaleTables)?;
        let tables = store
            .tables()
            .filter(|_| store.checkpoint().position >= position);
        Ok(tables
            .filter_map(|table| Some((table.relation.oid, table.stale.clone()?)))
            .collect())
    }

    async fn remove_strays(&self, oid: TableOid) -> Result<()> {
        let cluster = self.documents.clone();
        let stages = self.server.stages.clone();
        blocking(move || {
            stages
                .store
                .iter()
                .try_for_each(|store| store.remove_strays(&cluster, oid))
        })
        .await
    }
}

pub struct Mending {
    pub server: Server,
    pub incoming: Incoming,
}

/// What those threads share with capture.
pub struct FromCapture<'a> {
    pub source: &'a Source,
    pub binding: &'a SourceBinding,
    pub masks: Masks,
    pub guard: Arc<Guard>,
    pub tracked: BTreeMap<TableOid, TableState>,
    pub insertions: mpsc::Sender<Insertion>,
}

impl Mending {
    pub fn spawn(
        self,
        threads: &mut Threads,
        config: &Config,
        capture: FromCapture<'_>,
    ) -> Result<()> {
        let FromCapture {
            source,
            binding,
            masks,
            guard,
            tracked,
            insertions,
        } = capture;
        let stages = self.server.stages.clone();
        let documents = Documents::open(
            config.store.as_ref().unwrap_or(&StoreConfig::Sqlite),
            &binding.id,
        )?;
        let orders = self.server.orders.clone();
        let context = Arc::new(Context {
            source: source.clone(),
            binding: binding.clone(),
            masks,
            guard,
            journal: stages.journal.clone(),
            scratch: stages.directory.path().into(),
            board: stages.board.clone(),
            replica_access: Pipeline {
                server: self.server,
                documents,
            },
        });
        // A thread of its own: it must not hold a snapshot open while a backfill keeps the thread busy.
        if let Some((schedule, orders)) = config.verify.clone().zip(orders) {
            let context = context.clone();
            let shutdown = stages.shutdown.clone();
            threads.spawn("verify", move || {
                shutdown.run_until(async {
                    let Err(error) = schedule.follow(&*context, &orders).await;
                    error
                })
            })?;
        }
        let policy = (config.on_schema_change, config.schema_poll);
        let is_shared = config.journal_topic.is_some();
        threads.spawn("backfill", move || {
            stages.shutdown.run_until(async {
                let error =
                    BackfillScheduler::new(&*context, tracked, insertions, policy, is_shared)
                        .follow(self.incoming)
                        .await;
                // So that `status` shows the table as stale.
                let applied = context.replica_access.server.wait(None, &["feed"]);
                let _ = tokio::time::timeout(Duration::from_secs(5), applied).await;
                error
            })
        })
    }
}

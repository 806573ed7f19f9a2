//! Verifies every table now and then, inside `run`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::{info, warn};

use super::context::{Context, ReplicaAccess};
use super::requests::{BackfillHandle, BackfillRequest};
use super::status::Verification;
use crate::postgres::{Sql, fingerprints};
use crate::row::TableOid;
use crate::runtime::{Backoff, files};
use crate::types::{Error, Result, Timestamp};
use crate::verify::Counts;

const VERSION: u32 = 1;
const ATTEMPTS: usize = 4;

#[derive(Clone, Debug)]
pub struct Schedule {
    /// From the end of one verification to the start of the next, across restarts.
    pub interval: Duration,
    pub repairs: bool,
    /// Rows a second.
    pub rate: Option<u32>,
    /// Where the last result is kept.
    pub path: PathBuf,
}

impl Verification {
    pub fn load(path: &Path) -> Result<Option<Self>> {
        files::load(path, VERSION)
    }
}

impl Schedule {
    /// Returns only if its file cannot be used.
    pub async fn follow(
        &self,
        context: &Context<impl ReplicaAccess>,
        orders: &BackfillHandle,
    ) -> Result<std::convert::Infallible> {
        let last = Verification::load(&self.path)?
            .map(|last| last.finished)
            .unwrap_or_default();
        let mut pause = self.interval.saturating_sub(last.age());
        loop {
            tokio::time::sleep(pause).await;
            pause = match self.verify(context, orders).await {
                Ok(verification) => {
                    files::save(&self.path, VERSION, &verification)?;
                    self.interval
                }
                Err(error) => {
                    warn!("cannot verify now: {error}");
                    self.interval.min(Duration::from_secs(60))
                }
            };
        }
    }

    async fn verify(
        &self,
        context: &Context<impl ReplicaAccess>,
        orders: &BackfillHandle,
    ) -> Result<Verification> {
        let tables = fingerprints::observe(
            &Sql::connect(&context.source).await?,
            &context.binding.publication,
        )
        .await?;
        let (mut verification, mut connection) = (Verification::default(), None);
        for (oid, table) in tables {
            let name = table.fingerprint.name;
            let verified = async {
                orders
                    .give(BackfillRequest::Settle(Some(name.clone())))
                    .await?;
                let counts = self.table(context, &mut connection, oid).await?;
                verification.counts.add(counts);
                if counts.differences() > 0 {
                    warn!(
                        "{name} differs from the source: {} missing, {} extra, {} different",
                        counts.missing, counts.extra, counts.different
                    );
                    if self.repairs {
                        orders.give(BackfillRequest::Repair(name.clone())).await?;
                    }
                }
                Ok::<(), Error>(())
            };
            if let Err(error) = verified.await {
                warn!("cannot verify {name}: {error}");
                verification.failed += 1;
            }
        }
        info!(
            "verified {} rows, of which {} differ",
            verification.counts.rows,
            verification.counts.differences()
        );
        Ok(Verification {
            finished: Timestamp::now(),
            ..verification
        })
    }

    /// After a fault the connection is dropped, which gives up its snapshot.
    async fn table(
        &self,
        context: &Context<impl ReplicaAccess>,
        connection: &mut Option<Sql>,
        oid: TableOid,
    ) -> Result<Counts> {
        let (mut backoff, mut attempts) = (Backoff::default(), 0);
        loop {
            let sql = Sql::reuse(connection, &context.source).await?;
            attempts += 1;
            match context.compare(&sql, oid, self.rate).await {
                Ok(compared) => {
                    *connection = Some(sql);
                    return compared.report("", |_| Ok(()));
                }
                Err(error) if !error.is_retryable() || attempts == ATTEMPTS => return Err(error),
                Err(_) => drop(sql),
            }
            tokio::time::sleep(backoff.next_pause()).await;
        }
    }
}

//! The loop that verifies every table, saves the result, and sleeps.

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

use tracing::{info, warn};

use super::verification::Verification;
use crate::backfill::context::{Context, ReplicaAccess};
use crate::backfill::requests::{BackfillHandle, BackfillRequest};
use crate::postgres::Sql;
use crate::row::TableOid;
use crate::runtime::{Retry, RetryLimit, Shutdown};
use crate::types::{Result, TableName, Timestamp};
use crate::verify::Counts;

/// For one table, each under a new snapshot.
const ATTEMPTS: u32 = 4;
/// A pass that could not begin is tried again after this, or after the interval if that is shorter.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);

/// When and how the tables are verified.
#[derive(Clone, Debug)]
pub struct Schedule {
    /// From the end of one verification to the start of the next, across restarts.
    pub interval: Duration,
    /// Whether a table that differs is repaired.
    pub repairs: bool,
    /// The most rows that are read in a second.
    pub rate: Option<u32>,
    /// Where the last result is kept.
    pub path: PathBuf,
}

impl Schedule {
    /// Runs until it is dropped. Returns if its file cannot be used, and with `Cancelled` if the
    /// scheduler has ended: a pass that is cut short is not saved.
    pub async fn follow(
        &self,
        context: &Context<impl ReplicaAccess>,
        scheduler: &BackfillHandle,
    ) -> Result<Infallible> {
        let last = Verification::load(&self.path)?.unwrap_or_default();
        let mut pause = self.interval.saturating_sub(last.finished.age());
        loop {
            tokio::time::sleep(pause).await;
            let pass = Pass {
                schedule: self,
                context,
                scheduler,
                connection: None,
                totals: Verification::default(),
            };
            pause = match pass.run().await {
                Ok(verification) => {
                    verification.save(&self.path)?;
                    self.interval
                }
                Err(error) if error.is_cancelled() => return Err(error),
                Err(error) => {
                    warn!("cannot verify now: {error}");
                    self.interval.min(PAUSE_AFTER_FAILURE)
                }
            };
        }
    }
}

/// One verification of all tables.
struct Pass<'a, S> {
    schedule: &'a Schedule,
    context: &'a Context<S>,
    scheduler: &'a BackfillHandle,
    connection: Option<Sql>,
    totals: Verification,
}

impl<S: ReplicaAccess> Pass<'_, S> {
    async fn run(mut self) -> Result<Verification> {
        let sql = Sql::connect(&self.context.source).await?;
        let tables = self.context.binding.observe(&sql).await?;
        drop(sql);
        for (oid, table) in tables {
            let name = &table.fingerprint.name;
            match self.verify(oid, name).await {
                Ok(()) => {}
                Err(error) if error.is_cancelled() => return Err(error),
                Err(error) => {
                    warn!("cannot verify {name}: {error}");
                    self.totals.failed += 1;
                }
            }
        }
        let counts = self.totals.counts;
        info!(
            "verified {} rows, of which {} differ",
            counts.rows,
            counts.differences()
        );
        self.totals.finished = Timestamp::now();
        Ok(self.totals)
    }

    async fn verify(&mut self, oid: TableOid, name: &TableName) -> Result<()> {
        let settle = BackfillRequest::SettleStore(Some(name.clone()));
        self.scheduler.submit(settle).await?;
        let counts = self.compare(oid).await?;
        self.totals.counts.add(counts);
        if counts.differences() > 0 {
            warn!(
                "{name} differs from the source: {} missing, {} extra, {} different",
                counts.missing, counts.extra, counts.different
            );
            if self.schedule.repairs {
                let repair = BackfillRequest::Repair(name.clone());
                self.scheduler.submit(repair).await?;
            }
        }
        Ok(())
    }

    /// After an error the connection is dropped, which gives up its snapshot.
    async fn compare(&mut self, oid: TableOid) -> Result<Counts> {
        let attempt = async |_: &mut Retry| {
            let sql = Sql::reuse(&mut self.connection, &self.context.source).await?;
            let compared = self.context.compare(&sql, oid, self.schedule.rate).await?;
            self.connection = Some(sql);
            Ok(compared)
        };
        // A shutdown drops this future, so the retries need no signal of their own.
        let compared = Retry::new(RetryLimit::Attempts(ATTEMPTS))
            .run_async(&Shutdown::default(), attempt, |_, _| {})
            .await?;
        compared.report("", |_| Ok(()))
    }
}

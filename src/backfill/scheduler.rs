//! Takes orders, polls the catalog, and gives the tables' jobs a step each in turn.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::{debug, info, warn};

use super::change::Means;
use super::context::{Context, ReplicaAccess};
use super::injector::{JournalInjector, event, job_done};
use super::poll::{Tables, dropped};
use super::requests::{Answer, BackfillRequest, Incoming};
use super::status::Backfill;
use super::work::{Step, Worker};
use crate::capture::Insertion;
use crate::journal::{Job, Membership, TableState, Work};
use crate::postgres::{Sql, xacts};
use crate::row::TableOid;
use crate::runtime::{Backoff, failpoint};
use crate::types::{Context as _, Error, Result, TableName};

/// A job that has failed so often in a row is reported as failed, though it is still tried.
const ATTEMPTS: u32 = 8;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);
const PAUSE_FOR_WRITERS: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Policy {
    /// Mark the table stale, and copy it again
    Backfill,
    /// Mark it stale, and wait for `pgwake backfill`
    Report,
    /// Mark it stale, and stop
    Halt,
}

/// Why a job is not getting on.
#[derive(Default)]
struct Delay {
    until: Option<Instant>,
    backoff: Backoff,
    attempts: u32,
    failure: Option<Error>,
    /// A lock or a store that is in its way.
    waits_for: Option<String>,
    /// Those that were open when the job was first looked at, and still are.
    writers: Option<Vec<String>>,
    /// `--on-schema-change` keeps it from being done.
    is_held: bool,
}

pub struct BackfillScheduler<'a, S> {
    context: &'a Context<S>,
    policy: Policy,
    interval: Duration,
    injector: JournalInjector,
    tables: Tables,
    delays: BTreeMap<TableOid, Delay>,
    /// Not yet looked at.
    orders: Vec<(BackfillRequest, Answer)>,
    waiting: Vec<(Option<TableOid>, Answer)>,
    poll_due: Instant,
    last_stepped: TableOid,
    sql: Option<Sql>,
    /// Open only while there are jobs.
    reader: Option<Sql>,
}

impl<'a, S: ReplicaAccess> BackfillScheduler<'a, S> {
    pub fn new(
        context: &'a Context<S>,
        tracked: BTreeMap<TableOid, TableState>,
        insertions: mpsc::Sender<Insertion>,
        (policy, interval): (Policy, Duration),
        is_shared: bool,
    ) -> Self {
        Self {
            context,
            policy,
            interval,
            injector: JournalInjector {
                insertions,
                journal: context.journal.clone(),
                // Apply's doubts from before this position are passed over: they may have been mended since.
                position: Cell::new(context.journal.tail().position),
            },
            tables: Tables::new(
                tracked,
                Means {
                    has_store: is_shared || context.replica_access.has_store(),
                    holds: policy != Policy::Backfill,
                },
            ),
            delays: BTreeMap::new(),
            orders: Vec::new(),
            waiting: Vec::new(),
            poll_due: Instant::now(),
            last_stepped: TableOid(0),
            sql: None,
            reader: None,
        }
    }

    /// Returns only to halt the pipeline for a schema change.
    pub async fn follow(mut self, mut incoming: Incoming) -> Error {
        let mut backoff = Backoff::default();
        loop {
            self.orders.retain(|(_, answer)| !answer.is_closed());
            self.orders
                .extend(std::iter::from_fn(|| incoming.try_recv().ok()));
            let next = match self.turn().await {
                Ok(()) => {
                    backoff = Backoff::default();
                    if let Some(error) = self.reason_to_halt() {
                        return error;
                    }
                    self.answer();
                    self.runnable()
                        .map(|(_, until)| until.unwrap_or_else(Instant::now))
                        .fold(self.poll_due, Instant::min)
                }
                Err(error) if error.is_retryable() => {
                    debug!("cannot poll the catalog: {}", error.cause);
                    Instant::now() + backoff.next_pause()
                }
                Err(error) => {
                    warn!("cannot poll the catalog: {error}");
                    self.orders
                        .drain(..)
                        .for_each(|(_, answer)| _ = answer.send(Err(error.clone())));
                    Instant::now() + PAUSE_AFTER_FAILURE
                }
            };
            *self.context.board.backfills.lock() = self
                .tables
                .tracked
                .values()
                .filter_map(|table| self.describe(table))
                .collect();
            if let Ok(Some(order)) = tokio::time::timeout_at(next.into(), incoming.recv()).await {
                self.orders.push(order);
            }
        }
    }

    /// The connection is kept unless it fails.
    async fn turn(&mut self) -> Result<()> {
        let sql = Sql::reuse(&mut self.sql, &self.context.source).await?;
        if !self.orders.is_empty() || Instant::now() >= self.poll_due {
            self.poll(&sql, None).await?;
        }
        while let Some((order, _)) = self.orders.last() {
            let taken = self.take(order.clone(), &sql).await?;
            match (taken, self.orders.pop()) {
                (Ok(table), Some((_, answer))) => self.waiting.push((table, answer)),
                (Err(refusal), Some((_, answer))) => _ = answer.send(Err(refusal)),
                (_, None) => {}
            }
        }
        let due: Vec<TableOid> = self
            .runnable()
            .filter(|(_, until)| until.is_none_or(|until| until <= Instant::now()))
            .map(|(oid, _)| oid)
            .collect();
        match due
            .iter()
            .find(|oid| **oid > self.last_stepped)
            .or(due.first())
        {
            Some(&oid) => {
                self.last_stepped = oid;
                if let Err(error) = self.step(oid, &sql).await {
                    self.fail(oid, error);
                    return Ok(());
                }
            }
            None => self.reader = None,
        }
        self.sql = Some(sql);
        Ok(())
    }

    /// Polling takes at most a twentieth of the time, however many tables there are.
    async fn poll(&mut self, sql: &Sql, ending: Option<TableOid>) -> Result<()> {
        let (started, before) = (Instant::now(), self.injector.position.get());
        self.tables
            .poll(self.context, &self.injector, sql, ending)
            .await?;
        let has_written = self.injector.position.get() != before;
        if has_written {
            self.delays.clear();
        }
        self.poll_due = Instant::now()
            + if has_written {
                self.interval
            } else {
                self.interval.max(started.elapsed() * 20)
            };
        Ok(())
    }

    /// The table to wait for, or the order's refusal.
    async fn take(
        &mut self,
        order: BackfillRequest,
        sql: &Sql,
    ) -> Result<Result<Option<TableOid>>> {
        let mut tables: Vec<&TableState> = self.tables.tracked.values().collect();
        tables.sort_by_key(|table| table.membership != Membership::Published);
        let find = |name: &TableName| {
            name.find(&tables, |table| &table.fingerprint.name)
                .map(|table| (*table).clone())
        };
        let (name, job) = match &order {
            BackfillRequest::Settle(name) => {
                // Its cause may have been mended just now.
                self.delays.retain(|_, delay| delay.failure.is_none());
                return Ok(Ok(name
                    .as_ref()
                    .map(|name| find(name).map_or(TableOid(0), |table| table.oid))));
            }
            BackfillRequest::Backfill(name) => (
                name,
                Job::new(Work::Backfill(None), "it is being backfilled"),
            ),
            BackfillRequest::Repair(name) => {
                (name, Job::new(Work::Repair, "verify found differences"))
            }
        };
        let Some(mut table) = find(name) else {
            return Ok(Err(name.unknown(
                "what is followed",
                tables.iter().map(|table| &table.fingerprint.name),
            )));
        };
        match (table.membership, job.work) {
            (Membership::Published, _) => {
                // One that is under way goes on, so that giving the command again after a kill loses nothing.
                let under_way = table.job.clone().filter(|old| old.work != Work::Repair);
                let awaits_writers = table.job.is_some_and(|old| old.awaits_writers);
                table.job = Some(Job {
                    is_schema_change: false,
                    awaits_writers,
                    ..under_way.unwrap_or(job)
                });
                self.injector
                    .write(sql, Vec::new(), vec![event(&table)])
                    .await?;
            }
            (_, Work::Repair) => {
                _ = self
                    .injector
                    .write(
                        sql,
                        vec![dropped(table.oid, &table.fingerprint.name)],
                        Vec::new(),
                    )
                    .await?
            }
            _ => {
                return Ok(Err(Error::halt(format!(
                    "{name} cannot be backfilled: {}",
                    table.stale().unwrap_or_default()
                ))
                .remedy(
                    "give it a replica identity, and add it with ALTER PUBLICATION",
                )));
            }
        }
        let oid = table.oid;
        self.delays.remove(&oid);
        self.tables.tracked.insert(oid, table);
        Ok(Ok(Some(oid)))
    }

    /// The tables that have a job to do, each with when it may be tried.
    fn runnable(&self) -> impl Iterator<Item = (TableOid, Option<Instant>)> {
        let jobs = self
            .tables
            .tracked
            .values()
            .filter(|table| table.job.is_some())
            .map(|table| (table.oid, self.delays.get(&table.oid)));
        jobs.filter(|(_, delay)| !delay.is_some_and(|delay| delay.is_held))
            .map(|(oid, delay)| (oid, delay.and_then(|delay| delay.until)))
    }

    async fn step(&mut self, oid: TableOid, sql: &Sql) -> Result<()> {
        let Some((table, job)) = self
            .tables
            .tracked
            .get(&oid)
            .and_then(|table| Some((table.clone(), table.job.clone()?)))
        else {
            return Ok(());
        };
        let delay = self.delays.entry(oid).or_default();
        if job.awaits_writers {
            let open = xacts::writers(sql).await?;
            let writers = delay.writers.get_or_insert_with(|| open.clone());
            writers.retain(|xid| open.contains(xid));
            if !writers.is_empty() {
                delay.until = Some(Instant::now() + PAUSE_FOR_WRITERS);
                return Ok(());
            }
        }
        failpoint::note(
            "jobs",
            format_args!("{}: {}", table.fingerprint.name, job.reason),
        );
        let generation = self.tables.generation(oid);
        let reader = Sql::reuse(&mut self.reader, &self.context.source).await?;
        let step = if job.is_schema_change && self.policy != Policy::Backfill {
            let may_be_harmless =
                job.work == Work::Repair && self.context.replica_access.has_store();
            if !may_be_harmless
                || self
                    .context
                    .compare(&reader, oid, None)
                    .await?
                    .found
                    .is_some()
            {
                delay.is_held = true;
                return Ok(());
            }
            Step::Last(Vec::new())
        } else {
            Worker {
                context: self.context,
                injector: &self.injector,
                reader: &reader,
                sql,
            }
            .step(&table, job.work)
            .await?
        };
        self.reader = Some(reader);
        self.delays.remove(&oid);
        let table = match step {
            Step::Taken(table) => table,
            Step::Last(changes) => {
                failpoint::hold("job-ending");
                self.poll(sql, Some(oid)).await?;
                let is_as_it_was = |now: &&TableState| {
                    now.job == table.job && !now.fingerprint.is_altered_from(&table.fingerprint)
                };
                let unchanged = self.tables.tracked.get(&oid).filter(is_as_it_was);
                let Some(now) = unchanged.filter(|_| self.tables.generation(oid) == generation)
                else {
                    return Ok(());
                };
                self.injector.write(sql, changes, job_done(now)).await?;
                failpoint::hold("job-ended");
                let table = TableState {
                    job: None,
                    ..now.clone()
                };
                info!("{} is level with the source again", table.fingerprint.name);
                table
            }
        };
        self.tables.tracked.insert(oid, table);
        Ok(())
    }

    fn fail(&mut self, oid: TableOid, error: Error) {
        let Some(name) = self
            .tables
            .tracked
            .get(&oid)
            .map(|table| &table.fingerprint.name)
        else {
            return;
        };
        let delay = self.delays.entry(oid).or_default();
        if error.is_busy() {
            delay.until = Some(Instant::now() + delay.backoff.next_pause());
            if delay.waits_for.replace(error.cause.clone()).is_none() {
                info!("the backfill of {name} waits: {}", error.cause);
            }
            return;
        }
        delay.attempts += 1;
        // The table may have been altered or dropped.
        self.poll_due = Instant::now();
        let has_failed = delay.attempts >= if error.is_retryable() { ATTEMPTS } else { 2 };
        delay.until = Some(
            Instant::now()
                + if has_failed {
                    PAUSE_AFTER_FAILURE
                } else {
                    delay.backoff.next_pause()
                },
        );
        warn!("the backfill of {name} will be tried again: {error}");
        delay.failure = Err::<(), _>(error)
            .context(|| format!("cannot backfill {name}"))
            .err()
            .filter(|_| has_failed);
    }

    fn answer(&mut self) {
        for (wanted, answer) in std::mem::take(&mut self.waiting) {
            let mut left = self
                .runnable()
                .filter(|(oid, _)| wanted.is_none_or(|wanted| wanted == *oid))
                .map(|(oid, _)| {
                    self.delays
                        .get(&oid)
                        .and_then(|delay| delay.failure.clone())
                });
            match left.try_fold(None, |first, failure| Some(first.or(Some(failure?)))) {
                Some(failure) => {
                    _ = answer.send(failure.map_or(Ok(self.injector.position.get()), Err))
                }
                None if answer.is_closed() => {}
                None => {
                    drop(left);
                    self.waiting.push((wanted, answer))
                }
            }
        }
    }

    fn reason_to_halt(&self) -> Option<Error> {
        let (oid, _) = self
            .delays
            .iter()
            .find(|(_, delay)| delay.is_held && self.policy == Policy::Halt)?;
        let table = self.tables.tracked.get(oid)?;
        Some(Error::halt(format!("the stream cannot carry a change to {}: {}", table.fingerprint.name, table.stale()?))
            .remedy("start pgwake with --on-schema-change backfill to copy the table again, or with report to go on without"))
    }

    fn describe(&self, table: &TableState) -> Option<Backfill> {
        let (pages_done, pages) = match table.job.as_ref().map(|job| job.work) {
            Some(Work::Backfill(Some(pages))) => (pages.done, pages.all),
            _ => (0, 0),
        };
        let obstacle = self.delays.get(&table.oid).and_then(|delay| match delay {
            Delay { is_held: true, .. } => Some("it waits for `pgwake backfill`".into()),
            Delay {
                failure: Some(error),
                ..
            } => Some(error.to_string()),
            Delay {
                waits_for: Some(cause),
                ..
            } => Some(cause.clone()),
            Delay { writers, .. } => writers
                .as_ref()?
                .first()
                .map(|xid| format!("it waits for transaction {xid} to end")),
        });
        Some(Backfill {
            reason: table.stale()?.into(),
            table: table.fingerprint.name.to_string(),
            pages_done,
            pages,
            obstacle,
        })
    }
}

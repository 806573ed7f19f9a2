//! The backfill thread's loop: polls the catalog, takes requests, and runs one table's step.
//!
//! All three share the thread, so the tracked tables need no lock. In return a poll waits for the
//! step that is running.

mod intake;
mod steps;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::{debug, warn};

use super::agenda::{Agenda, Duty, agenda};
use super::context::{Context, ReplicaAccess};
use super::fills::{self, Attached};
use super::finished::Finished;
use super::injector::JournalInjector;
use super::queue::{JobProgress, JobQueue, PAUSE_AFTER_FAILURE};
use super::remote_needs;
use super::requests::{Awaited, BackfillRequest, Incoming, Reply};
use super::resend::Transfers;
use super::status::{Backfill, Resending};
use crate::capture::Insertion;
use crate::journal::{Clearance, Destination, TableState};
use crate::postgres::Sql;
use crate::row::TableOid;
use crate::runtime::Backoff;
use crate::schema::{SchemaWatch, Setup, TrackedTables};
use crate::types::{Error, Result};

/// What to do when the stream cannot carry a change to a table: `--on-schema-change`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Policy {
    /// Mark the table stale, and copy it again
    Backfill,
    /// Mark it stale, and wait for `pgwake backfill`
    Report,
    /// Mark it stale, and stop
    Halt,
}

/// Runs every backfill and repair of a pipeline, and the schema watch that calls for them.
pub struct BackfillScheduler<'a, S> {
    context: &'a Context<S>,
    policy: Policy,
    is_shared: bool,
    poll_interval: Duration,
    poll_due: Instant,
    injector: JournalInjector,
    watch: SchemaWatch<'a>,
    /// As of the last change to the tracked tables.
    agenda: Agenda,
    queue: JobQueue,
    finished: Finished,
    transfers: Transfers,
    /// Requests that have not been acted on yet.
    requests: Vec<(BackfillRequest, Reply)>,
    /// Requests that wait for jobs to end.
    waiting: Vec<(Awaited, Reply)>,
    /// The connection for all but snapshots. It is dropped after any error.
    sql: Option<Sql>,
    /// The connection for snapshots. It is open only while jobs are due.
    reader: Option<Sql>,
    /// Set while the stage is paused or halted. It says why no job gets a step.
    obstacle: Option<&'a dyn Fn() -> Error>,
}

impl<'a, S: ReplicaAccess> BackfillScheduler<'a, S> {
    /// `is_shared` says that the journal is copied to Kafka, so that a store may follow it
    /// elsewhere.
    pub fn new(
        context: &'a Context<S>,
        tracked: BTreeMap<TableOid, TableState>,
        insertions: mpsc::Sender<Insertion>,
        (policy, poll_interval): (Policy, Duration),
        is_shared: bool,
    ) -> Self {
        let setup = Setup {
            has_store: is_shared || context.replica_access.has_store(),
            has_local_store: context.replica_access.has_store(),
            has_feed: context.consumers.has_feed,
            sends_truncates: context.consumers.sends_truncates,
            resend_limit: context.consumers.resend_limit,
            holds_schema_changes: policy != Policy::Backfill,
        };
        let tables = TrackedTables::new(tracked, setup);
        Self {
            context,
            policy,
            is_shared,
            poll_interval,
            poll_due: Instant::now(),
            injector: JournalInjector::new(insertions, context.journal.clone()),
            watch: SchemaWatch::new(
                tables,
                &context.binding,
                &context.masks,
                &context.guard,
                &context.journal,
            ),
            agenda: Agenda::new(),
            queue: JobQueue::default(),
            finished: Finished::default(),
            transfers: Transfers::default(),
            requests: Vec::new(),
            waiting: Vec::new(),
            sql: None,
            reader: None,
            obstacle: None,
        }
    }

    /// Has it only poll. The sightings and the masks need that whether or not jobs run.
    pub fn without_jobs(self, obstacle: &'a dyn Fn() -> Error) -> Self {
        let obstacle = Some(obstacle);
        Self { obstacle, ..self }
    }

    /// Runs until it is dropped. Returns only to halt the pipeline for a schema change.
    pub async fn follow(self, incoming: &mut Incoming) -> Error {
        let context = self.context;
        tokio::select! {
            error = self.schedule(incoming) => error,
            never = remote_needs::receive(context) => match never {},
        }
    }

    async fn schedule(mut self, incoming: &mut Incoming) -> Error {
        let board = self.context.journal.fills();
        let mut backoff = Backoff::default();
        loop {
            self.requests.retain(|(_, reply)| !reply.is_closed());
            self.requests
                .extend(std::iter::from_fn(|| incoming.try_recv().ok()));
            let outcome = self.run_once().await;
            self.plan();
            // Before any answer, after which a command may look.
            self.publish_status();
            let has_polled = outcome.is_ok();
            let next = match outcome {
                Ok(()) => {
                    backoff = Backoff::default();
                    if let Some(error) = self.reason_to_halt() {
                        return error;
                    }
                    self.reply_to_waiting();
                    let step_due = self.queue.next_due(&self.agenda);
                    let step_due = step_due.filter(|_| self.obstacle.is_none());
                    step_due.map_or(self.poll_due, |due| due.min(self.poll_due))
                }
                Err(error) if error.is_retryable() => {
                    debug!("cannot poll the catalog: {}", error.cause);
                    Instant::now() + backoff.next_pause()
                }
                Err(error) => {
                    warn!("cannot poll the catalog: {error}");
                    for (_, reply) in self.requests.drain(..) {
                        let _ = reply.send(Err(error.clone()));
                    }
                    Instant::now() + PAUSE_AFTER_FAILURE
                }
            };
            tokio::select! {
                Some(request) = incoming.recv() => self.requests.push(request),
                () = board.when_posted(), if has_polled => {}
                () = tokio::time::sleep_until(next.into()) => {}
            }
        }
    }

    /// One pass of the loop. A step's error is its job's, and is not returned.
    async fn run_once(&mut self) -> Result<()> {
        let sql = Sql::reuse(&mut self.sql, &self.context.source).await?;
        let next = self.queue.next(&self.agenda);
        if !self.requests.is_empty()
            || !self.context.journal.fills().is_empty()
            || self.watch.has_sightings()
            || Instant::now() >= self.poll_due
            || (self.finished).are_due(next.and_then(|oid| self.watch.tables.get(oid)))
        {
            self.poll(&sql).await?;
            self.order_fills(&sql).await?;
            self.end_jobs(&sql).await?;
            self.take_requests(&sql).await?;
            self.plan();
            self.publish_status();
            self.take_turn(self.queue.next(&self.agenda), sql).await;
        } else {
            self.take_turn(next, sql).await;
        }
        Ok(())
    }

    fn attached(&self) -> Attached {
        let setup = self.watch.tables.setup();
        Attached {
            feed: setup.has_feed,
            store: setup.has_store,
            is_store_local: setup.has_local_store,
            stopped: match Destination::ALL.map(|each| self.context.replica_access.is_stopped(each))
            {
                [true, false] => Some(Destination::Feed),
                [false, true] => Some(Destination::Store),
                _ => None,
            },
        }
    }

    fn plan(&mut self) {
        // Each is journaled with its first step. Until then it follows from what is owed.
        let with_next_job = |table: &TableState| {
            let job = fills::next_job(table, self.attached())?;
            Some(TableState {
                job,
                ..table.clone()
            })
        };
        for table in Vec::from_iter(self.watch.tables.all().values().filter_map(with_next_job)) {
            self.watch.tables.set(table);
        }
        let tables = self.watch.tables.all();
        self.agenda = agenda(tables, &self.context.topics);
        // A feed that is added later reads the old rows from the journal, so the resend stays owed.
        if !self.context.consumers.has_feed {
            self.agenda.retain(|oid, duty| {
                *duty != Duty::Resend || tables[oid].topic.clearance == Clearance::Requested
            });
        }
        self.transfers.fit(&mut self.agenda);
    }

    async fn take_turn(&mut self, next: Option<TableOid>, sql: Sql) {
        let Some(oid) = next.filter(|_| self.obstacle.is_none()) else {
            self.reader = None;
            self.sql = Some(sql);
            return;
        };
        self.queue.note_turn(oid);
        let stepped = match self.agenda.get(&oid) {
            Some(Duty::Job | Duty::SideJob) => self.step(oid, &sql).await,
            _ => self.send_owed(oid, &sql).await,
        };
        match stepped {
            Ok(()) => self.sql = Some(sql),
            Err(error) => self.note_error(oid, error),
        }
    }

    /// Journals what has changed in the catalog, and a repair for each table that apply has marked
    /// stale. Polling takes at most a twentieth of the time, however many tables there are.
    async fn poll(&mut self, sql: &Sql) -> Result<()> {
        let started = Instant::now();
        // First, so that the poll sees the DDL that may have caused a mark.
        let mut stale = self
            .context
            .replica_access
            .stale_tables(self.injector.position())?;
        let board = self.context.journal.fills();
        stale.retain(|(oid, _)| !board.has_need(Destination::Store, *oid));
        let mut polled = self.watch.poll(sql, &self.finished.tables()).await?;
        self.watch.tables.repair_stale(&mut polled.changed, stale);
        self.cover_gone_keys(&mut polled.changed);
        let mut pause = self.poll_interval;
        if polled.changed.is_empty() && polled.changes.is_empty() {
            pause = pause.max(started.elapsed() * 20);
        } else {
            self.injector.write_polled(sql, &polled).await?;
            self.queue.clear_all_delays();
        }
        self.watch.note_journaled(polled);
        self.watch.save_left_out(&self.context.scratch);
        self.poll_due = Instant::now() + pause;
        Ok(())
    }

    fn note_error(&mut self, oid: TableOid, error: Error) {
        let Some(table) = self.watch.tables.get(oid) else {
            return;
        };
        if !error.is_busy() {
            // The table may have been altered or dropped.
            self.poll_due = Instant::now();
        }
        self.queue.note_error(table, error);
    }

    fn reply_to_waiting(&mut self) {
        for (awaited, reply) in std::mem::take(&mut self.waiting) {
            match self.queue.progress(&self.agenda, &awaited) {
                JobProgress::Done => _ = reply.send(Ok(self.injector.position())),
                JobProgress::Failed(error) => _ = reply.send(Err(error)),
                JobProgress::Running if reply.is_closed() => {}
                JobProgress::Running if let Some(why) = self.obstacle => _ = reply.send(Err(why())),
                JobProgress::Running => self.waiting.push((awaited, reply)),
            }
        }
    }

    fn reason_to_halt(&self) -> Option<Error> {
        if self.policy != Policy::Halt {
            return None;
        }
        let table = self.watch.tables.get(self.queue.first_held()?)?;
        let name = &table.fingerprint.name;
        let cause = format!(
            "the stream cannot carry a change to {name}: {}",
            table.stale()?
        );
        Some(Error::precondition(cause).remedy(
            "start pgwake with --on-schema-change backfill to copy the table again, \
             or with report to go on without",
        ))
    }

    fn publish_status(&self) {
        let tables = self.watch.tables.all().values();
        let has_store = self.attached().store;
        let stale = tables.filter(|table| {
            has_store
                || table.fills.store.owed.is_none()
                || table.job.as_ref().is_some_and(|job| job.makes_stale())
        });
        let stale = stale.filter_map(|table| Backfill::of(table, self.queue.obstacle(table.oid)));
        let status = &self.context.status;
        *status.backfills.lock() = stale.collect();
        let tables = self.watch.tables.all();
        let resends = self.agenda.iter().filter_map(|(oid, duty)| {
            let obstacle = match duty {
                Duty::Job => Some("it waits for the table's repair or backfill".into()),
                Duty::After(other) => Some(format!(
                    "it waits for {}",
                    tables.get(other)?.fingerprint.name
                )),
                Duty::SideJob | Duty::Deletes | Duty::Resend => self.queue.obstacle(*oid),
            };
            Resending::of(tables.get(oid)?, self.transfers.sent(*oid), obstacle)
        });
        *status.resends.lock() = resends.collect();
        status.set_behind(tables.values());
    }
}

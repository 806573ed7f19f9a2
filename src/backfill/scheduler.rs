//! The backfill thread's loop: polls the catalog, takes requests, and runs one step of one job.
//!
//! All three share the thread, so the tracked tables need no lock. In return a poll waits for the
//! step that is running.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::{debug, info, warn};

use super::context::{Context, ReplicaAccess};
use super::injector::{JournalInjector, event, job_done};
use super::queue::{JobProgress, JobQueue, PAUSE_AFTER_FAILURE};
use super::requests::{Action, Awaited, BackfillRequest, Incoming, Reply};
use super::status::Backfill;
use super::worker::{Ending, Step, Worker};
use crate::capture::Insertion;
use crate::journal::{Audience, TableState};
use crate::postgres::{Sql, xacts};
use crate::row::TableOid;
use crate::runtime::{Backoff, failpoint};
use crate::schema::{SchemaWatch, Setup, TrackedTables, dropped};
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
    queue: JobQueue,
    /// Requests that have not been acted on yet.
    requests: Vec<(BackfillRequest, Reply)>,
    /// Requests that wait for jobs to end.
    waiting: Vec<(Awaited, Reply)>,
    /// The connection for all but snapshots. It is dropped after any error.
    sql: Option<Sql>,
    /// The connection for snapshots. It is open only while jobs are due.
    reader: Option<Sql>,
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
            queue: JobQueue::default(),
            requests: Vec::new(),
            waiting: Vec::new(),
            sql: None,
            reader: None,
        }
    }

    /// Runs until it is dropped. Returns only to halt the pipeline for a schema change.
    pub async fn follow(mut self, mut incoming: Incoming) -> Error {
        let mut backoff = Backoff::default();
        loop {
            self.requests.retain(|(_, reply)| !reply.is_closed());
            self.requests
                .extend(std::iter::from_fn(|| incoming.try_recv().ok()));
            let next = match self.run_once().await {
                Ok(()) => {
                    backoff = Backoff::default();
                    if let Some(error) = self.reason_to_halt() {
                        return error;
                    }
                    self.reply_to_waiting();
                    let step_due = self.queue.next_due(&self.watch.tables);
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
            self.publish_status();
            tokio::select! {
                Some(request) = incoming.recv() => self.requests.push(request),
                () = tokio::time::sleep_until(next.into()) => {}
            }
        }
    }

    /// One pass of the loop. A step's error is its job's, and is not returned.
    async fn run_once(&mut self) -> Result<()> {
        let sql = Sql::reuse(&mut self.sql, &self.context.source).await?;
        if !self.requests.is_empty()
            || self.watch.has_sightings()
            || Instant::now() >= self.poll_due
        {
            self.poll(&sql, None).await?;
        }
        self.take_requests(&sql).await?;
        match self.queue.pick(&self.watch.tables) {
            Some(oid) => {
                if let Err(error) = self.step(oid, &sql).await {
                    self.note_error(oid, error);
                    return Ok(());
                }
            }
            None => self.reader = None,
        }
        self.sql = Some(sql);
        Ok(())
    }

    /// Journals what has changed in the catalog, and a repair for each table that apply has marked
    /// stale. Polling takes at most a twentieth of the time, however many tables there are.
    async fn poll(&mut self, sql: &Sql, ending: Option<TableOid>) -> Result<()> {
        let started = Instant::now();
        // First, so that the poll sees the DDL that may have caused a mark.
        let stale = self
            .context
            .replica_access
            .stale_tables(self.injector.position())?;
        let mut polled = self.watch.poll(sql, &ending.into_iter().collect()).await?;
        self.watch.tables.repair_stale(&mut polled.changed, stale);
        let mut pause = self.poll_interval;
        if polled.changed.is_empty() && polled.changes.is_empty() {
            pause = pause.max(started.elapsed() * 20);
        } else {
            self.injector.write_polled(sql, &polled).await?;
            self.queue.clear_all_delays();
        }
        self.watch.note_journaled(polled);
        self.poll_due = Instant::now() + pause;
        Ok(())
    }

    /// Acts on each new request. One whose write fails stays, and is taken again.
    async fn take_requests(&mut self, sql: &Sql) -> Result<()> {
        while let Some((request, _)) = self.requests.last() {
            let accepted = match request.action(&self.watch.tables) {
                Action::Wait(awaited) => {
                    // The operator may just have removed a failure's cause.
                    self.queue.clear_failures();
                    Ok(awaited)
                }
                Action::StartJob(table) => {
                    self.injector
                        .write(sql, Audience::All, Vec::new(), vec![event(&table)])
                        .await?;
                    Ok(self.note_requested(table))
                }
                Action::DropRows(table) => {
                    self.injector
                        .write(sql, Audience::All, vec![dropped(&table)], Vec::new())
                        .await?;
                    Ok(self.note_requested(table))
                }
                Action::Refuse(refusal) => Err(refusal),
            };
            if let Some((_, reply)) = self.requests.pop() {
                match accepted {
                    Ok(awaited) => self.waiting.push((awaited, reply)),
                    Err(refusal) => _ = reply.send(Err(refusal)),
                }
            }
        }
        Ok(())
    }

    fn note_requested(&mut self, table: TableState) -> Awaited {
        let oid = table.oid;
        self.queue.clear_delay(oid);
        self.watch.tables.set(table);
        Awaited::Table(oid)
    }

    /// Runs one step of a table's job, and ends the job if that was its last.
    async fn step(&mut self, oid: TableOid, sql: &Sql) -> Result<()> {
        let Some(table @ TableState { job: Some(job), .. }) = &self.watch.tables.get(oid).cloned()
        else {
            return Ok(());
        };
        if job.awaits_writers
            && !self
                .queue
                .writers_have_ended(oid, &xacts::writers(sql).await?)
        {
            return Ok(());
        }
        let name = &table.fingerprint.name;
        failpoint::note("jobs", format_args!("{name}: {}", job.reason));
        let generation = self.watch.tables.generation(oid);
        let reader = Sql::reuse(&mut self.reader, &self.context.source).await?;
        let mut worker = Worker {
            context: self.context,
            injector: &self.injector,
            reader: &reader,
            sql,
            is_shared: self.is_shared,
            table: table.clone(),
        };
        let step = if !job.is_schema_change || self.policy == Policy::Backfill {
            worker.step(job.work).await
        } else if worker.is_false_alarm().await? {
            Ok(Step::Last(Ending::default()))
        } else {
            self.queue.hold(oid);
            return Ok(());
        };
        let table = &worker.table.clone();
        self.watch.tables.set(table.clone());
        let step = step?;
        self.reader = Some(reader);
        self.queue.clear_delay(oid);
        match step {
            Step::Advanced => {}
            Step::Last(ending) => {
                failpoint::hold("job-ending");
                self.poll(sql, Some(oid)).await?;
                let Some(now) = self.watch.tables.may_end_job(table, generation) else {
                    return Ok(());
                };
                let mut now = now.clone();
                if let Some(gone) = ending.gone {
                    now.topic.add_gone(gone);
                }
                if ending.has_sent_all {
                    (now.topic.resend, now.topic.behind) = (None, None);
                }
                self.injector
                    .write(sql, Audience::All, ending.changes, job_done(&now))
                    .await?;
                failpoint::hold("job-ended");
                info!("{} is in sync with the source again", now.fingerprint.name);
                self.watch.tables.set(TableState { job: None, ..now });
            }
        }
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
            match self.queue.progress(&self.watch.tables, awaited) {
                JobProgress::Done => _ = reply.send(Ok(self.injector.position())),
                JobProgress::Failed(error) => _ = reply.send(Err(error)),
                JobProgress::Running if reply.is_closed() => {}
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
        let stale = tables.filter_map(|table| Backfill::of(table, self.queue.obstacle(table.oid)));
        *self.context.status.backfills.lock() = stale.collect();
    }
}

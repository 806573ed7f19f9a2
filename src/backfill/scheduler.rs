//! The backfill thread's loop: polls the catalog, takes requests, and runs one table's step.
//!
//! All three share the thread, so the tracked tables need no lock. In return a poll waits for the
//! step that is running.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::sync::{OnceCell, mpsc};
use tracing::{debug, info, warn};

use super::agenda::{Agenda, Duty, agenda};
use super::context::{Context, ReplicaAccess};
use super::finished::Finished;
use super::injector::{JournalInjector, event, job_done};
use super::link::Link;
use super::queue::{JobProgress, JobQueue, PAUSE_AFTER_FAILURE};
use super::requests::{Action, Awaited, BackfillRequest, Incoming, Reply};
use super::resend::{Sender, Transfers, withheld};
use super::status::{Backfill, Resending};
use super::worker::{Ending, Step, Worker};
use crate::capture::Insertion;
use crate::journal::{Audience, Clearance, GoneKeys, TableState};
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
    pub async fn follow(mut self, incoming: &mut Incoming) -> Error {
        let mut backoff = Backoff::default();
        loop {
            self.requests.retain(|(_, reply)| !reply.is_closed());
            self.requests
                .extend(std::iter::from_fn(|| incoming.try_recv().ok()));
            let outcome = self.run_once().await;
            self.plan();
            // Before any answer, after which a command may look.
            self.publish_status();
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
                () = tokio::time::sleep_until(next.into()) => {}
            }
        }
    }

    /// One pass of the loop. A step's error is its job's, and is not returned.
    async fn run_once(&mut self) -> Result<()> {
        let sql = Sql::reuse(&mut self.sql, &self.context.source).await?;
        let next = self.queue.next(&self.agenda);
        if !self.requests.is_empty()
            || self.watch.has_sightings()
            || Instant::now() >= self.poll_due
            || (self.finished).are_due(next.and_then(|oid| self.watch.tables.get(oid)))
        {
            self.poll(&sql).await?;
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

    fn plan(&mut self) {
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
            Some(Duty::Job) => self.step(oid, &sql).await,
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
        let stale = self
            .context
            .replica_access
            .stale_tables(self.injector.position())?;
        let mut polled = self.watch.poll(sql, &self.finished.tables()).await?;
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
                Action::Start(tables, awaited) => {
                    let events = tables.iter().map(event).collect();
                    self.injector
                        .write(sql, Audience::All, Vec::new(), events)
                        .await?;
                    for table in tables {
                        self.queue.clear_delay(table.oid);
                        self.watch.tables.set(table);
                    }
                    Ok(awaited)
                }
                Action::DropRows(table) => {
                    self.drop_rows(*table, sql).await?;
                    Ok(Awaited::jobs([]))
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

    /// Has the stages forget a table's rows, as if it were dropped.
    async fn drop_rows(&mut self, mut table: TableState, sql: &Sql) -> Result<()> {
        let setup = self.watch.tables.setup();
        let (changes, mut events) = (vec![dropped(&table)], Vec::new());
        let mut audience = Audience::All;
        if let Some(shape) = (table.shape.clone()).filter(|shape| setup.deletes_keys_of(shape)) {
            let from = self.context.journal.tail().position;
            table.topic.add_gone(GoneKeys {
                shape,
                from,
                to: None,
            });
            self.transfers.forget(table.oid);
            events.push(event(&table));
            audience = Audience::Store;
        }
        self.injector.write(sql, audience, changes, events).await?;
        self.watch.tables.set(table);
        Ok(())
    }

    /// Runs one step of a table's deletes or of its resend.
    async fn send_owed(&mut self, oid: TableOid, sql: &Sql) -> Result<()> {
        let Some(table) = self.watch.tables.get(oid).cloned() else {
            return Ok(());
        };
        let started = Instant::now();
        let reader = OnceCell::new_with(self.reader.take());
        let mut sender = Sender {
            link: Link {
                context: self.context,
                injector: &self.injector,
                sql,
                reader: &reader,
            },
            tables: &mut self.watch.tables,
            transfers: &mut self.transfers,
        };
        let records = sender.step(&table).await?;
        self.reader = reader.into_inner();
        self.queue.clear_delay(oid);
        if let Some(rate) = self.context.rate {
            self.queue.throttle(started, records, rate);
        }
        Ok(())
    }

    /// Ends the jobs that were finished before the last poll, unless that has found a new need.
    async fn end_jobs(&mut self, sql: &Sql) -> Result<()> {
        let (tables, changes) = self.finished.take(&self.watch.tables);
        if tables.is_empty() {
            return Ok(());
        }
        let events = tables.iter().flat_map(job_done).collect();
        self.injector
            .write(sql, Audience::All, changes, events)
            .await?;
        failpoint::hold("job-ended");
        for table in tables {
            info!(
                "{} is in sync with the source again",
                table.fingerprint.name
            );
            self.watch.tables.set(TableState { job: None, ..table });
        }
        Ok(())
    }

    /// Runs one step of a table's job.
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
            return self.hold(oid, sql).await;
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
                self.finished.add(table.clone(), generation, ending);
            }
        }
        Ok(())
    }

    /// Leaves a job to the operator, who may take weeks. The deletes that wait for it are withheld,
    /// or they would hold vacuum's horizon for so long.
    async fn hold(&mut self, oid: TableOid, sql: &Sql) -> Result<()> {
        let waiting = (self.agenda.iter())
            .filter(|(other, duty)| **other == oid || **duty == Duty::After(oid))
            .filter_map(|(other, _)| self.watch.tables.get(*other));
        let tables: Vec<TableState> = waiting
            .filter(|table| {
                !table.topic.gone.is_empty() && table.topic.clearance != Clearance::Withheld
            })
            .map(|table| withheld(table, "--on-schema-change holds its deletes".into()))
            .collect();
        if !tables.is_empty() {
            let events = tables.iter().map(event).collect();
            self.injector
                .write(sql, Audience::All, Vec::new(), events)
                .await?;
        }
        tables
            .into_iter()
            .for_each(|table| self.watch.tables.set(table));
        self.queue.hold(oid);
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
        let stale = tables.filter_map(|table| Backfill::of(table, self.queue.obstacle(table.oid)));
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
                Duty::Deletes | Duty::Resend => self.queue.obstacle(*oid),
            };
            Resending::of(tables.get(oid)?, self.transfers.sent(*oid), obstacle)
        });
        *status.resends.lock() = resends.collect();
        status.set_behind(tables.values());
    }
}

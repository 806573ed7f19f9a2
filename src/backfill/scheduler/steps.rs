//! One table's turn: a step of its job or of what its consumers are owed, and the end of a job.

use std::time::Instant;

use tokio::sync::OnceCell;
use tracing::{info, warn};

use super::{BackfillScheduler, Policy};
use crate::backfill::agenda::Duty;
use crate::backfill::context::ReplicaAccess;
use crate::backfill::fills;
use crate::backfill::injector::{event, job_done};
use crate::backfill::link::Link;
use crate::backfill::requests::{Awaited, Reply};
use crate::backfill::resend::{Sender, withheld};
use crate::backfill::worker::{Ending, Step, Worker};
use crate::journal::{Audience, Clearance, TableState, Work};
use crate::postgres::{Sql, xacts};
use crate::row::TableOid;
use crate::runtime::failpoint;
use crate::types::{Error, Result, Timestamp};

impl<S: ReplicaAccess> BackfillScheduler<'_, S> {
    /// Runs one step of a table's deletes or of its resend.
    pub(super) async fn send_owed(&mut self, oid: TableOid, sql: &Sql) -> Result<()> {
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
    pub(super) async fn end_jobs(&mut self, sql: &Sql) -> Result<()> {
        let (mut tables, changes) = self.finished.take(&self.watch.tables);
        if tables.is_empty() {
            return Ok(());
        }
        let now = (self.context.journal.tail().position).max(self.injector.position());
        for table in &mut tables {
            if (table.job.as_ref()).is_some_and(|job| !job.is_fill && job.work != Work::Repair) {
                table.end_exposure(now);
            }
        }
        for table in tables.iter_mut().filter(|_| self.attached().is_store_local) {
            fills::cover_job(table, &self.context.consumers, self.now());
        }
        let events = tables.iter().flat_map(job_done).collect();
        self.injector.write_each(sql, changes, events).await?;
        failpoint::hold("job-ended");
        for table in tables {
            let name = &table.fingerprint.name;
            match table.job.as_ref().filter(|job| job.is_fill) {
                Some(job) => info!("the backfill of {name} is done ({})", job.reason),
                None => info!("{name} is in sync with the source again"),
            }
            if (table.exposure).is_some_and(|exposure| exposure.ended_at == Some(now)) {
                warn!(
                    "{name} has been sent with its new masks as of {now} ({}); the journal has \
                     earlier values until it is trimmed past that, and its topic until Kafka's \
                     retention or compaction removes them",
                    Timestamp::now()
                );
            }
            self.watch.tables.set(TableState { job: None, ..table });
        }
        Ok(())
    }

    /// Runs one step of a table's job.
    pub(super) async fn step(&mut self, oid: TableOid, sql: &Sql) -> Result<()> {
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
        let step = match step {
            Err(error) if job.condition.is_some() && !error.is_retryable() => {
                return self.give_up_excerpt(table.clone(), error, sql).await;
            }
            step => step?,
        };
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

    /// Ends the job of a condition that cannot be evaluated, which no retry would change.
    async fn give_up_excerpt(
        &mut self,
        mut table: TableState,
        error: Error,
        sql: &Sql,
    ) -> Result<()> {
        fills::note_over(&mut table);
        let (oid, job) = (table.oid, table.job.take());
        let error = Error {
            cause: format!(
                "--where failed on {}: {}",
                table.fingerprint.name, error.cause
            ),
            ..error
        };
        self.start(vec![table], sql).await?;
        let condition = job.and_then(|job| job.condition);
        let has_asked = |(awaited, _): &mut (Awaited, Reply)| {
            awaited.condition == condition && awaited.includes(oid, Duty::SideJob)
        };
        for (_, reply) in self.waiting.extract_if(.., has_asked) {
            let _ = reply.send(Err(error.clone()));
        }
        warn!("{error}");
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
}

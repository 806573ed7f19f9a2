//! One step of a table's job. Each ends with the journal saying how far the job is.
//!
//! Journaling the table wipes apply's own stale mark. So that is done only where all that apply can
//! have found wrong has been repaired, or is about to be compared.

use std::sync::Arc;

use super::catch_up::{CatchUp, Truncation, Unseen};
use super::context::{Context, ReplicaAccess};
use super::injector::{JournalInjector, event};
use super::spool::Spool;
use crate::journal::{Audience, Event, Job, Op, Pages, TableState, Work};
use crate::postgres::{Part, Sql, xacts};
use crate::row::{Relation, TableOid};
use crate::runtime::failpoint;
use crate::types::{Error, Lsn, Result};
use crate::verify::{Counts, Reading};

/// How many pages of each partition one step reads, under one snapshot.
const CHUNK_PAGES: u64 = 256;
/// Rows that still differ after this many repairs cannot be named by their key, and the table is
/// backfilled.
const REPAIR_ROUNDS: usize = 3;

/// Runs one step of one job.
pub struct Worker<'a, S> {
    pub context: &'a Context<S>,
    pub injector: &'a JournalInjector,
    /// The connection that reads under a snapshot. `sql` does all else, since a snapshot's
    /// transaction is read-only.
    pub reader: &'a Sql,
    pub sql: &'a Sql,
}

/// How a step ended.
pub enum Step {
    /// More steps follow. This is the table as the journal now has it.
    Advanced(TableState),
    /// Only these changes are left, which must not be written if a new need has arisen meanwhile.
    Last(Vec<(Arc<Relation>, Op<'static>)>),
}

/// A table under a snapshot, before any row is read.
struct OpenTable<'a> {
    reading: Reading<'a>,
    relation: Arc<Relation>,
    unseen: Unseen,
}

fn with_work(table: &TableState, work: Work) -> TableState {
    TableState {
        job: table.job.clone().map(|job| Job {
            work,
            awaits_writers: false,
            ..job
        }),
        ..table.clone()
    }
}

fn unpublished() -> Error {
    Error::unavailable("it has left the publication")
}

impl<'a, S: ReplicaAccess> Worker<'a, S> {
    /// Runs the step that `work` is at. Without a store, a repair is a backfill.
    pub async fn step(&self, table: &TableState, work: Work) -> Result<Step> {
        let has_store = self.context.replica_access.has_store();
        let is_midway = matches!(work, Work::Backfill(Some(pages)) if pages.done < pages.all);
        // A job ends with a comparison. Each try that failed there would send the same rows again.
        if has_store && !is_midway {
            self.context.replica_access.check_store().await?;
        }
        match work {
            Work::Repair if has_store => {
                self.declare(table).await?;
                for _ in 0..REPAIR_ROUNDS {
                    let (relation, counts) = self.repair(table, vec![event(table)]).await?;
                    if counts.differences() == 0 {
                        return Ok(Step::Last(vec![(relation, Op::Declare)]));
                    }
                }
                self.start(table).await
            }
            Work::Repair | Work::Backfill(None) => self.start(table).await,
            Work::Backfill(Some(pages)) => self.resume(table, pages).await,
        }
    }

    async fn begin(&self, oid: TableOid) -> Result<OpenTable<'a>> {
        let Context {
            binding,
            masks,
            replica_access,
            ..
        } = self.context;
        // This waits for the clog, so it is asked of an earlier snapshot that nothing holds.
        let from = replica_access
            .seen_up_to(&xacts::snapshot(self.sql).await?)
            .await?;
        let reading = Reading::begin(self.reader, &binding.publication, oid, masks).await?;
        let relation = reading.relation().cloned().ok_or_else(unpublished)?;
        Ok(OpenTable {
            unseen: Unseen::new(reading.snapshot.clone(), from),
            reading,
            relation,
        })
    }

    /// Gives the store the table's present columns. Returns where the journal has that.
    async fn declare(&self, table: &TableState) -> Result<Lsn> {
        let OpenTable {
            reading, relation, ..
        } = self.begin(table.oid).await?;
        // A table that is locked fails here, before anything is journaled for it.
        reading.pages().await?;
        reading.end().await?;
        self.injector
            .write(
                self.sql,
                Audience::All,
                vec![(relation, Op::Declare)],
                vec![event(table)],
            )
            .await
    }

    /// Reads a part of the table, and journals it. The last batch has the table as `after`.
    async fn send(
        &self,
        open: OpenTable<'_>,
        part: &Part,
        truncation: Truncation,
        after: &TableState,
    ) -> Result<()> {
        let spool = Spool::new(&self.context.scratch, open.relation)?;
        open.reading.read(part, |tuple| spool.add(tuple)).await?;
        self.injector
            .write_rows(
                self.sql,
                CatchUp::new(spool, open.unseen, truncation, Audience::All),
                vec![event(after)],
            )
            .await
    }

    /// One round of a repair, whose last batch has the `events`. Returns the differences that it
    /// found.
    async fn repair(
        &self,
        table: &TableState,
        events: Vec<Event>,
    ) -> Result<(Arc<Relation>, Counts)> {
        let compared = self.context.compare(self.reader, table.oid, None).await?;
        let relation = compared.relation.clone().ok_or_else(unpublished)?;
        let spool = Spool::new(&self.context.scratch, relation.clone())?;
        let counts = compared.report("", |difference| spool.add_difference(&difference))?;
        let Some(found) = compared.found else {
            return Ok((relation, counts));
        };
        found.suspects.source_rows(|tuple| spool.complete(tuple))?;
        tracing::info!(
            "repairing {} rows of {}",
            counts.differences(),
            relation.name
        );
        let unseen = Unseen::new(found.snapshot, found.seen_up_to);
        self.injector
            .write_rows(
                self.sql,
                CatchUp::new(spool, unseen, Truncation::None, Audience::All),
                events,
            )
            .await?;
        if counts.extra > 0 {
            self.context.replica_access.remove_strays(table.oid).await?;
        }
        Ok((relation, counts))
    }

    /// The first step of a backfill. A keyless or small table needs no other.
    async fn start(&self, table: &TableState) -> Result<Step> {
        // The feed takes a job with no pages to mean that every row is still to come.
        let began = self
            .declare(&with_work(table, Work::Backfill(None)))
            .await?;
        let open = self.begin(table.oid).await?;
        let pages = Pages {
            done: 0,
            all: open.reading.pages().await?,
            xmin: open.reading.snapshot.xmin,
            began,
        };
        let all_sent = with_work(
            table,
            Work::Backfill(Some(Pages {
                done: pages.all,
                ..pages
            })),
        );
        // Equal rows can be counted only under one snapshot.
        if open.relation.key.is_empty() {
            self.send(open, &Part::All, Truncation::Due, &all_sent)
                .await?;
            return Ok(Step::Last(Vec::new()));
        }
        if pages.all <= CHUNK_PAGES {
            return self.finish(&all_sent, open, &Part::All, began).await;
        }
        self.chunk(table, open, pages).await
    }

    async fn resume(&self, table: &TableState, pages: Pages) -> Result<Step> {
        let open = self.begin(table.oid).await?;
        if open.relation.key.is_empty() {
            open.reading.end().await?;
            self.start(table).await
        } else if pages.done < pages.all {
            self.chunk(table, open, pages).await
        } else {
            self.finish(table, open, &Part::WrittenSince(pages.xmin), pages.began)
                .await
        }
    }

    /// Sends the next `CHUNK_PAGES` pages.
    async fn chunk(&self, table: &TableState, open: OpenTable<'_>, pages: Pages) -> Result<Step> {
        let done = (pages.done + CHUNK_PAGES).min(pages.all);
        let table = with_work(table, Work::Backfill(Some(Pages { done, ..pages })));
        self.send(
            open,
            &Part::Pages(pages.done..done),
            Truncation::None,
            &table,
        )
        .await?;
        Ok(Step::Advanced(table))
    }

    /// Sends the `rest` of the rows, and has those that were not sent since `began` deleted.
    async fn finish(
        &self,
        table: &TableState,
        open: OpenTable<'_>,
        rest: &Part,
        began: Lsn,
    ) -> Result<Step> {
        // A commit that is still not visible has not been read, however early it is in the journal.
        let began = began.min(open.unseen.from.first_uncovered());
        let mut relation = open.relation.clone();
        self.send(open, rest, Truncation::None, table).await?;
        // `DeleteOlderThan` is for the store alone. Only a comparison can tell consumers which rows
        // to delete.
        if self.context.replica_access.has_store() {
            let counts;
            (relation, counts) = self.repair(table, Vec::new()).await?;
            if counts.missing + counts.different > 0 {
                failpoint::note(
                    "jobs",
                    format_args!("{}: its backfill left rows wrong", relation.name),
                );
            }
        }
        Ok(Step::Last(vec![(relation, Op::DeleteOlderThan(began))]))
    }
}

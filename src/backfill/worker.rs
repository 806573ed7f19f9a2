//! One step of a table's job. Each ends with the journal saying how far the job is.
//!
//! This has what all steps share. Those that compare are in `repair`, and those that send every row
//! in `copy`.
//!
//! Journaling the table wipes apply's own stale mark. So that is done only where all that apply can
//! have found wrong has been repaired, or is about to be compared.

use std::sync::Arc;

use indicatif::ProgressBar;
use tracing::warn;

use super::catch_up::{CatchUp, Truncation, Unseen};
use super::context::{Context, ReplicaAccess};
use super::cost::{self, Load};
use super::injector::{JournalInjector, event};
use super::spool::Spool;
use crate::feed::backfill_command;
use crate::journal::{Audience, Clearance, GoneKeys, Job, Op, TableState, Work};
use crate::postgres::Sql;
use crate::row::Relation;
use crate::runtime::failpoint;
use crate::types::{Error, Lsn, Position, Result};
use crate::verify::{Comparison, Reading};

/// Runs one step of one job.
pub struct Worker<'a, S> {
    pub context: &'a Context<S>,
    pub injector: &'a JournalInjector,
    /// The connection that reads under a snapshot. `sql` does all else, since a snapshot's
    /// transaction is read-only.
    pub reader: &'a Sql,
    pub sql: &'a Sql,
    /// The journal is copied to Kafka, so that a store may follow it elsewhere.
    pub is_shared: bool,
    /// The table as the step has left it. It must be tracked even after an error, or its next
    /// event would take back what consumers are owed for the rows that were written.
    pub table: TableState,
}

/// How a step ended.
pub enum Step {
    /// More steps follow.
    Advanced,
    Last(Ending),
}

/// What is left of a job. None of it holds if a new need has arisen meanwhile.
#[derive(Default)]
pub struct Ending {
    pub changes: Vec<(Arc<Relation>, Op<'static>)>,
    /// Consumers are owed deletes for the rows that those changes end.
    pub gone: Option<GoneKeys>,
    /// Consumers have been sent every row.
    pub has_sent_all: bool,
}

/// A table under a snapshot, before any row is read.
pub(super) struct OpenTable<'a> {
    pub reading: Reading<'a>,
    pub relation: Arc<Relation>,
    pub unseen: Unseen,
}

/// Rows of the source, ready to be journaled.
pub(super) struct Rows {
    pub spool: Spool,
    pub unseen: Unseen,
    pub truncation: Truncation,
}

pub(super) fn unpublished() -> Error {
    Error::unavailable("it has left the publication")
}

impl<'a, S: ReplicaAccess> Worker<'a, S> {
    /// Runs the step that `work` is at. Without a store, a repair is a backfill.
    pub async fn step(&mut self, work: Work) -> Result<Step> {
        failpoint::hold("job-beginning");
        // Its rows are brought up to date from the journal, however many there are.
        let _hold = self.context.journal.hold()?;
        if self.is_fill() {
            self.context.replica_access.check_lag(self.addressees())?;
        }
        if let Some(condition) = self
            .table
            .job
            .as_ref()
            .and_then(|job| job.condition.clone())
        {
            return self.copy_excerpt(condition).await;
        }
        let is_midway = matches!(work, Work::Backfill(Some(pages)) if pages.done < pages.all);
        // A job may end with a comparison. Each try that failed there would send the same rows.
        if self.has_store() && !is_midway {
            self.context.replica_access.check_store().await?;
            self.context.check_store_is_whole(self.table.oid)?;
        }
        match work {
            Work::Repair if self.has_store() => self.repair().await,
            Work::Repair => self.copy_leaves().await,
            Work::Backfill(None) => self.start().await,
            Work::Backfill(Some(pages)) => self.resume(pages).await,
        }
    }

    /// Whether the job may go by the store in this process. One that is still to be filled does
    /// not show what consumers have.
    pub(super) fn has_store(&self) -> bool {
        self.context.replica_access.has_store()
            && match self.is_fill() {
                true => self.addressees() != Audience::Feed,
                false => self.table.fills.store.owed.is_none(),
            }
    }

    /// Whether any store follows the journal.
    pub(super) fn has_any_store(&self) -> bool {
        self.context.replica_access.has_store() || self.is_shared
    }

    pub(super) fn is_fill(&self) -> bool {
        (self.table.job.as_ref()).is_some_and(|job| job.is_fill)
    }

    /// Whom the job is for.
    pub(super) fn addressees(&self) -> Audience {
        (self.table.job.as_ref()).map_or(Audience::All, |job| job.audience)
    }

    pub(super) fn is_schema_change(&self) -> bool {
        (self.table.job.as_ref()).is_some_and(|job| job.is_schema_change)
    }

    pub(super) fn comparison(&self) -> Comparison<'a, S> {
        Comparison {
            sql: self.reader,
            publication: &self.context.binding.publication,
            oid: self.table.oid,
            shape: self.table.shape.clone(),
            masks: &self.context.masks,
            store: &self.context.replica_access,
            scratch: &self.context.scratch,
            rate: self.context.rate,
            bar: ProgressBar::hidden(),
        }
    }

    pub(super) async fn begin(&self) -> Result<OpenTable<'a>> {
        let (reading, from) = self.comparison().begin_placed().await?;
        let relation = reading.relation().cloned().ok_or_else(unpublished)?;
        Ok(OpenTable {
            unseen: Unseen::new(reading.snapshot.clone(), from),
            reading,
            relation,
        })
    }

    /// The table once its job has come to `work`.
    pub(super) fn at(&self, work: Work) -> TableState {
        TableState {
            job: self.table.job.clone().map(|job| Job {
                work,
                awaits_writers: false,
                leaves: None,
                ..job
            }),
            ..self.table.clone()
        }
    }

    /// Gives the store the table's present columns, and journals the table as `after`. Returns
    /// where the journal has that.
    pub(super) async fn declare(
        &mut self,
        relation: &Arc<Relation>,
        after: TableState,
    ) -> Result<Lsn> {
        let changes = vec![(relation.clone(), Op::Declare)];
        let events = vec![event(&after)];
        let lsn = (self.injector)
            .write(self.sql, self.addressees(), changes, events)
            .await?;
        self.table = after;
        Ok(lsn)
    }

    /// Journals `rows`, and then the table with its job at `work`, or else as it is. The first
    /// batch has the table too: a crash must not leave rows written and what they owe unsaid.
    pub(super) async fn send(
        &mut self,
        rows: Rows,
        audience: Audience,
        work: Option<Work>,
    ) -> Result<()> {
        self.table.topic.is_empty &= self.addressees() == Audience::Store;
        let after = work.map_or_else(|| self.table.clone(), |work| self.at(work));
        let catch_up = CatchUp::new(rows.spool, rows.unseen, rows.truncation, audience);
        let (first, last) = (vec![event(&self.table)], vec![event(&after)]);
        (self.injector)
            .write_rows(self.sql, catch_up, first, last)
            .await?;
        self.table = after;
        Ok(())
    }

    /// What it takes to send all of the table's `rows`.
    pub(super) fn whole(&self, relation: &Relation, rows: u64) -> Load {
        match relation.key.is_empty() && !self.table.topic.is_empty {
            true => Load::Refill(rows),
            false => Load::Records(rows),
        }
    }

    /// Who gets a `load`. If consumers do not, their topic is behind from here on.
    pub(super) fn admit(&mut self, relation: &Relation, load: Load) -> Audience {
        let objection = cost::objection(&self.context.consumers, relation, load);
        let job = self.table.job.as_ref().filter(|job| job.is_schema_change);
        let Some((job, objection)) = job.zip(objection) else {
            return self.addressees();
        };
        let reason = format!("{}, and {objection}", job.reason);
        if self.table.topic.behind.as_ref() != Some(&reason) {
            let (name, command) = (&relation.name, backfill_command(&relation.name));
            warn!("the topic of {name} is behind: {reason}; run {command}");
        }
        self.table.topic.behind = Some(reason);
        self.table.topic.clearance = Clearance::Withheld;
        Audience::Store
    }

    /// The keys that the store has now, for a job that is about to end some of its rows without
    /// telling consumers. `None` if they cannot get deletes.
    pub(super) fn present_keys(&self, relation: &Arc<Relation>) -> Option<GoneKeys> {
        let from = (self.context.journal.tail().position).max(self.injector.position());
        let has_deletes = self.context.consumers.has_feed
            && self.has_store()
            && !self.is_fill()
            && !relation.record_key.is_empty();
        has_deletes.then(|| GoneKeys {
            shape: relation.clone(),
            from,
            to: Some(Position(from.0 + 1)),
        })
    }

    /// Owes consumers a delete for each row that the next write ends.
    pub(super) fn owe_deletes(&mut self, relation: &Arc<Relation>) {
        if let Some(gone) = self.present_keys(relation) {
            self.table.topic.add_gone(gone);
        }
    }
}

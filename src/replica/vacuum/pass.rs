//! One pass: the horizon, the chosen tables, rules 4 and 5, and then the store's upkeep.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::activity::Activities;
use super::horizon::{Hold, Outlook};
use super::report::{Report, TableReport};
use super::sweep::{Mode, Sweep};
use crate::replica::maintenance::{AbortedCounts, Maintenance, StoreSnapshot};
use crate::replica::mvcc::{Scope, Table, TableId};
use crate::runtime::join;
use crate::types::{Mark, Result, TableName, Timestamp, Xid};

/// Candidates to one write of a vacuum by command. It alternates with apply's long transactions, so
/// with small writes it would fall behind.
const MANUAL_STEP: usize = 30_000;
/// Xids to one write of rule 4.
const FORGET_STEP: usize = 1000;

/// The settings that a vacuum by command and autovacuum share.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Limits {
    pub retain: Duration,
    /// For the lists of all workers together.
    pub work_bytes: u64,
    pub truncate: bool,
}

/// What `pgwake vacuum` asks for, as it goes over the control socket.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Options {
    pub table: Option<TableName>,
    pub limits: Limits,
    pub dry_run: bool,
    pub full: bool,
    pub freeze: bool,
}

/// One vacuum of a store. The caller lets only one run at a time.
pub struct Pass<'a, S> {
    pub store: &'a S,
    pub limits: Limits,
    pub holds: Vec<Hold>,
    pub activities: &'a Activities,
    /// Fails once the pass is to be given up.
    pub check: &'a (dyn Fn() -> Result<()> + Sync),
}

/// What a pass is going to do.
pub(super) struct Plan {
    pub horizon: Mark,
    pub aborted_counts: AbortedCounts,
    pub tables: Vec<(TableId, String)>,
    pub mode: Mode,
    pub workers: usize,
    pub step: usize,
}

impl<S: Maintenance> Pass<'_, S> {
    /// Vacuums one table or all, with no cost limit.
    pub fn by_command(&self, options: &Options) -> Result<Report> {
        let store_snapshot = self.store.store_snapshot(Scope::AllTables)?;
        let only = options
            .table
            .as_ref()
            .map(|name| Table::find(store_snapshot.tables(), name))
            .transpose()?;
        let tables = store_snapshot
            .tables()
            .filter(|table| only.is_none_or(|only| only.id == table.id))
            .map(|table| (table.id, table.name().to_string()))
            .collect();
        let mode = if options.dry_run {
            Mode::DryRun
        } else {
            Mode::Write
        };
        let horizon = self.advance_horizon(&store_snapshot, mode)?;
        let aborted_counts = store_snapshot.aborted_counts()?;
        drop(store_snapshot);
        let plan = Plan {
            horizon,
            aborted_counts,
            tables,
            mode,
            workers: 1,
            step: MANUAL_STEP,
        };
        let mut report = self.run(&plan, &|_| (self.check)())?;
        if options.full && mode == Mode::Write {
            let activity = self.activities.enter(None);
            report.totals.bytes_returned += self.store.rewrite(|done, total| {
                activity.show("rewriting", done, total);
                if (self.check)().is_ok() {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })?;
        }
        Ok(report)
    }

    /// Moves the horizon as far as it may go. It is stored before anything is removed.
    pub(super) fn advance_horizon(
        &self,
        store_snapshot: &impl StoreSnapshot,
        mode: Mode,
    ) -> Result<Mark> {
        let horizon = Outlook::new(store_snapshot, self.limits.retain, &self.holds)?.horizon;
        if horizon != store_snapshot.horizon() && mode == Mode::Write {
            self.store.set_horizon(horizon)?;
        }
        Ok(horizon)
    }

    pub(super) fn run(
        &self,
        plan: &Plan,
        pace: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<Report> {
        let queue = Mutex::new(plan.tables.iter());
        let next_table = || queue.lock().next();
        let report = Mutex::new(Report::default());
        let work = || -> Result<()> {
            while let Some((table, name)) = next_table() {
                (self.check)()?;
                let swept = self.sweep(plan, *table, name, pace)?;
                report.lock().add(swept);
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let others: Vec<_> = (1..plan.workers).map(|_| scope.spawn(work)).collect();
            others.into_iter().map(join).fold(work(), Result::and)
        })?;
        let mut report = report.into_inner();
        report.tables.sort_by(|a, b| a.table.cmp(&b.table));
        if plan.mode == Mode::Write && !plan.tables.is_empty() {
            let tables: Vec<TableId> = plan.tables.iter().map(|(table, _)| *table).collect();
            self.store
                .freeze(&tables, plan.horizon.xmin, Some(Timestamp::now()))?;
        }
        self.finish(plan, report)
    }

    fn sweep(
        &self,
        plan: &Plan,
        table: TableId,
        name: &str,
        pace: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<TableReport> {
        let aborted = plan
            .aborted_counts
            .get(&table)
            .into_iter()
            .flat_map(|tops| tops.range(..plan.horizon.xmin));
        let sweep = Sweep {
            store: self.store,
            table,
            horizon: plan.horizon,
            mode: plan.mode,
            list_bytes_max: (self.limits.work_bytes as usize / plan.workers).max(1),
            step: plan.step,
            activity: self.activities.enter(Some(name.into())),
            pace,
            report: TableReport {
                table: name.into(),
                ..TableReport::default()
            },
        };
        sweep.run(
            aborted
                .filter(|(_, work)| work.created > 0)
                .map(|(top, _)| *top),
        )
    }

    /// Rules 4 and 5, and then the planner's statistics and the file's size.
    fn finish(&self, plan: &Plan, mut report: Report) -> Result<Report> {
        // Taken after the other rules' writes are durable, to count the aborted work that is left.
        let store_snapshot = self.store.store_snapshot(Scope::AllTables)?;
        let mut aborted_counts = store_snapshot.aborted_counts()?;
        if plan.mode == Mode::DryRun {
            plan.tables
                .iter()
                .for_each(|(table, _)| drop(aborted_counts.remove(table)));
        }
        let named: BTreeSet<Xid> = aborted_counts
            .values()
            .flat_map(|tops| tops.keys().copied())
            .collect();
        // Committed xids go too: unlisted means committed.
        let known = store_snapshot
            .hidden()
            .0
            .range(..plan.horizon.xmin)
            .filter(|(top, hidden)| !hidden.fate.is_open() && !named.contains(top));
        let (tops, aborted): (Vec<Xid>, Vec<u64>) = known
            .map(|(top, hidden)| (*top, hidden.aborted_count() as u64))
            .unzip();
        let totals = &mut report.totals;
        totals.horizon = plan.horizon;
        totals.xids_forgotten = aborted.iter().sum();
        totals.frozen_xid = store_snapshot
            .tables()
            .map(|table| table.statistics.frozen)
            .fold(plan.horizon.xmin, Xid::min);
        let needs_analysis = store_snapshot
            .tables()
            .any(|table| table.statistics.changed as i64 > 1000 + table.statistics.live / 10);
        let emptied: Vec<TableId> = store_snapshot
            .tables()
            .filter(|table| table.has_expired(&plan.horizon) && !table.has_versions())
            .map(|table| table.id)
            .collect();
        drop(store_snapshot);
        if plan.mode == Mode::DryRun {
            return Ok(report);
        }
        tops.chunks(FORGET_STEP)
            .try_for_each(|some| self.store.forget(some))?;
        if !emptied.is_empty() {
            self.store.remove_tables(&emptied)?;
        }
        let activity = self.activities.enter(None);
        if needs_analysis {
            activity.show("analyzing", 0, 0);
            self.store.analyze()?;
        }
        if self.limits.truncate && !plan.tables.is_empty() {
            activity.show("truncating", 0, 0);
            totals.bytes_returned = self.store.truncate(|| (self.check)().is_ok())?;
        }
        Ok(report)
    }
}

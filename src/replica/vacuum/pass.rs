//! One pass: the horizon, the chosen tables, rule 4, and then the store's space and statistics.

use std::ops::ControlFlow;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::activity::Activities;
use super::horizon::{Hold, Outlook};
use super::report::{Report, TableReport};
use super::sweep::Sweep;
use crate::replica::maintenance::{AbortedCounts, Maintenance, StoreSnapshot};
use crate::replica::mvcc::{Scope, Table, TableId};
use crate::runtime::join;
use crate::types::{Mark, Result, TableName, Timestamp, Xid};

/// Candidates to one write of a vacuum by command. Apply takes long turns, so small ones would fall behind it.
const MANUAL_STEP: usize = 30_000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Limits {
    pub retain: Duration,
    /// For the lists of all workers together.
    pub work_bytes: u64,
    pub truncate: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Options {
    pub table: Option<TableName>,
    pub limits: Limits,
    pub dry_run: bool,
    pub full: bool,
    pub freeze: bool,
}

/// The caller lets one pass run at a time.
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
    pub dry_run: bool,
    pub workers: usize,
    pub step: usize,
}

impl<S: Maintenance> Pass<'_, S> {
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
        let (horizon, aborted_counts) = (
            self.advance_horizon(&store_snapshot, options.dry_run)?,
            store_snapshot.aborted_counts()?,
        );
        drop(store_snapshot);
        let plan = Plan {
            horizon,
            aborted_counts,
            tables,
            dry_run: options.dry_run,
            workers: 1,
            step: MANUAL_STEP,
        };
        let mut report = self.run(&plan, &|_| (self.check)())?;
        if options.full && !options.dry_run {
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

    /// Stored before anything is removed: a read from before it must be refused, not answered wrongly.
    pub(super) fn advance_horizon(
        &self,
        store_snapshot: &impl StoreSnapshot,
        dry_run: bool,
    ) -> Result<Mark> {
        let horizon = Outlook::new(store_snapshot, self.limits.retain, &self.holds)?.horizon;
        if horizon != store_snapshot.horizon() && !dry_run {
            self.store.set_horizon(horizon)?;
        }
        Ok(horizon)
    }

    pub(super) fn run(
        &self,
        plan: &Plan,
        pace: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<Report> {
        let (queue, report) = (
            Mutex::new(plan.tables.iter()),
            Mutex::new(Report::default()),
        );
        let work = || -> Result<()> {
            while let Some((table, name)) = {
                let mut queue = queue.lock();
                queue.next()
            } {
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
        if !plan.dry_run && !plan.tables.is_empty() {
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
            dry_run: plan.dry_run,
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

    fn finish(&self, plan: &Plan, mut report: Report) -> Result<Report> {
        // Taken after the other rules' effects are durable, and it counts versions whether or not they are visible.
        let store_snapshot = self.store.store_snapshot(Scope::AllTables)?;
        let mut aborted_counts = store_snapshot.aborted_counts()?;
        if plan.dry_run {
            plan.tables
                .iter()
                .for_each(|(table, _)| drop(aborted_counts.remove(table)));
        }
        let named: std::collections::BTreeSet<Xid> = aborted_counts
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
        (totals.horizon, totals.xids_forgotten) = (plan.horizon, aborted.iter().sum());
        totals.frozen_xid = store_snapshot
            .tables()
            .map(|table| table.statistics.frozen)
            .fold(plan.horizon.xmin, Xid::min);
        let needs_analysis = store_snapshot
            .tables()
            .any(|table| table.statistics.changed as i64 > 1000 + table.statistics.live / 10);
        drop(store_snapshot);
        if plan.dry_run {
            return Ok(report);
        }
        tops.chunks(1000)
            .try_for_each(|some| self.store.forget(some))?;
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

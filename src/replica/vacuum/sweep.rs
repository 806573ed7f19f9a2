//! Rules 1 to 3 on one table: fill a bounded list with candidates, act on it, and repeat.

use std::ops::ControlFlow;

use super::activity::Entry;
use super::report::TableReport;
use super::verdict::{Verdict, verdict};
use crate::replica::maintenance::{Action, Candidates, Maintenance, Step, StoreSnapshot};
use crate::replica::mvcc::{Scope, TableId, Version};
use crate::types::{Mark, Result, Xid};

/// Whether a vacuum writes, or only counts what it would do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Write,
    DryRun,
}

/// One worker's vacuum of one table.
pub(super) struct Sweep<'a, S> {
    pub store: &'a S,
    pub table: TableId,
    pub horizon: Mark,
    pub mode: Mode,
    pub list_bytes_max: usize,
    /// Candidates to one write.
    pub step: usize,
    pub activity: Entry<'a>,
    /// Called with the size of each write once it is done. It may sleep, or fail to cancel.
    pub pace: &'a (dyn Fn(usize) -> Result<()> + Sync),
    pub report: TableReport,
}

/// The candidates that are in memory, each with its verdict.
#[derive(Default)]
struct List {
    found: Vec<(Version, Action)>,
    verdicts: Vec<Verdict>,
    bytes: usize,
}

impl<S: Maintenance> Sweep<'_, S> {
    /// `aborted` are the transactions that left aborted inserts in the table.
    pub fn run(mut self, aborted: impl Iterator<Item = Xid>) -> Result<TableReport> {
        let mut sources = std::iter::once(Candidates::Ended)
            .chain(aborted.map(Candidates::CreatedBy))
            .peekable();
        let mut last: Option<Version> = None;
        while sources.peek().is_some() {
            self.activity.show("finding candidates", 0, 0);
            // A new snapshot each time: one that is held keeps the store's log from being reused.
            let store_snapshot = self.store.store_snapshot(Scope::NoTable)?;
            let mut list = List::default();
            while let Some(&source) = sources.peek().filter(|_| list.bytes < self.list_bytes_max) {
                last = self.find(&store_snapshot, source, last, &mut list)?;
                if last.is_none() {
                    sources.next();
                }
            }
            drop(store_snapshot);
            self.act(&list)?;
        }
        Ok(self.report)
    }

    /// Adds candidates to the list. Returns where to resume, if the list filled up first.
    fn find(
        &self,
        store_snapshot: &impl StoreSnapshot,
        source: Candidates,
        after: Option<Version>,
        list: &mut List,
    ) -> Result<Option<Version>> {
        let mut last = None;
        store_snapshot.candidates(
            self.table,
            source,
            &self.horizon,
            after.as_ref(),
            |version| {
                let verdict = verdict(&version, store_snapshot.hidden(), &self.horizon);
                let action = match verdict {
                    Verdict::Keep => return Ok(ControlFlow::Continue(())),
                    Verdict::ClearXmax => Action::ClearXmax,
                    Verdict::AbortedInsert | Verdict::Dead => Action::Remove,
                };
                // Twice, because a vector may have that much room.
                list.bytes += 2 * size_of::<(Version, Action)>() + version.key.heap_bytes();
                last = (list.bytes >= self.list_bytes_max).then(|| version.clone());
                list.found.push((version, action));
                list.verdicts.push(verdict);
                Ok(if last.is_some() {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                })
            },
        )?;
        Ok(last)
    }

    fn act(&mut self, list: &List) -> Result<()> {
        if !list.found.is_empty() {
            self.report.rounds += 1;
        }
        for (index, (found, verdicts)) in list
            .found
            .chunks(self.step)
            .zip(list.verdicts.chunks(self.step))
            .enumerate()
        {
            let show = |step| {
                let phase = match step {
                    Step::IndexEntries => "removing index entries",
                    Step::Versions => "removing versions",
                };
                self.activity
                    .show(phase, (index * self.step) as u64, list.found.len() as u64);
            };
            let done = match self.mode {
                Mode::Write => self.store.act(found, show)?,
                Mode::DryRun => vec![true; found.len()],
            };
            verdicts
                .iter()
                .zip(done)
                .filter(|(_, done)| *done)
                .for_each(|(verdict, _)| self.report.counts.count(*verdict));
            (self.pace)(found.len())?;
        }
        Ok(())
    }
}

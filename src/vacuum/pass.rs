//! One pass over the store, in short transactions between which apply goes on.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::verdict::{Verdict, verdict};
use crate::base::{Fault, Mark, Position, Result, Stop, TableName, Timestamp, Xid};
use crate::store::{Fate, Scan, Store, Table, TableId, Version};

/// Pages to one transaction. Apply takes long turns, so single pages would fall behind it.
const TURN_PAGES: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Options {
    pub table: Option<TableName>,
    pub retain: Duration,
    pub dry_run: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub aborted_inserts: u64,
    pub dead_versions: u64,
    pub xmax_cleared: u64,
    pub xids_forgotten: u64,
    pub horizon: Mark,
}

struct Pass<'a> {
    store: &'a Mutex<Store>,
    stop: &'a Stop,
    dry_run: bool,
    only: Option<TableId>,
    totals: Totals,
}

/// The caller lets one pass run at a time.
pub fn vacuum(store: &Mutex<Store>, options: &Options, stop: &Stop) -> Result<Totals> {
    let mut locked = store.lock();
    let only = options
        .table
        .as_ref()
        .map(|name| Table::find(locked.tables(), name))
        .transpose()?
        .map(|table| table.id);
    let horizon = locked.newest_mark_by(Timestamp::now().minus(options.retain))?;
    // Stored before anything is removed: a read from before it must be refused, not answered wrongly.
    if horizon != locked.horizon() && !options.dry_run {
        locked.transaction(|store| store.set_horizon(horizon))?;
    }
    let tables: Vec<TableId> =
        locked.tables().filter(|table| table.ended > 0).map(|table| table.id).collect();
    let known = locked.hidden().0.range(..horizon.xmin).filter(|(_, hidden)| !hidden.fate.is_open());
    let known: Vec<(Xid, usize)> = known.map(|(top, hidden)| (*top, hidden.aborted_count())).collect();
    drop(locked);

    let mut pass =
        Pass { store, stop, dry_run: options.dry_run, only, totals: Totals { horizon, ..Totals::default() } };
    for table in tables.into_iter().filter(|table| only.is_none_or(|only| only == *table)) {
        pass.sweep(Scan::Ended { table, from: Position::default(), to: Position(horizon.position.0 + 1) })?;
    }
    for (top, _) in known.iter().filter(|(_, aborted)| *aborted > 0) {
        pass.sweep(Scan::CreatedBy(*top))?;
    }
    pass.forget(&known)?;
    Ok(pass.totals)
}

impl Pass<'_> {
    /// Rules 1 to 3.
    fn sweep(&mut self, scan: Scan<'_>) -> Result<()> {
        let mut last: Option<Version> = None;
        loop {
            if self.stop.is_requested() {
                return Err(Fault::retry("vacuum was interrupted, because pgwake is stopping"));
            }
            let mut store = self.store.lock();
            let finished = store.transaction(|store| {
                for _ in 0..TURN_PAGES {
                    let mut page = store.page(scan, last.as_ref())?;
                    for version in &page {
                        self.treat(store, version)?;
                    }
                    last = page.pop();
                    if last.is_none() {
                        break;
                    }
                }
                Ok(last.is_none())
            })?;
            MutexGuard::unlock_fair(store);
            if finished {
                return Ok(());
            }
        }
    }

    fn in_scope(&self, version: &Version) -> bool {
        self.only.is_none_or(|only| only == version.table)
    }

    fn treat(&mut self, store: &mut Store, version: &Version) -> Result<()> {
        if !self.in_scope(version) {
            return Ok(());
        }
        let verdict = verdict(version, store.hidden(), &self.totals.horizon);
        let total = match verdict {
            Verdict::AbortedInsert => &mut self.totals.aborted_inserts,
            Verdict::Dead => &mut self.totals.dead_versions,
            Verdict::ClearXmax => &mut self.totals.xmax_cleared,
            Verdict::Keep => return Ok(()),
        };
        let done = match verdict {
            _ if self.dry_run => true,
            Verdict::ClearXmax => store.set_xmax(version, None)?,
            _ => store.remove(version)?,
        };
        *total += u64::from(done);
        Ok(())
    }

    /// Rule 4, after the other rules' effects are durable. Committed xids go too: unlisted means committed.
    fn forget(&mut self, known: &[(Xid, usize)]) -> Result<()> {
        for some in known.chunks(1000) {
            self.store.lock().transaction(|store| {
                for &(top, aborted) in some {
                    if aborted > 0 && self.is_named(store, top)? {
                        continue;
                    }
                    self.totals.xids_forgotten += aborted as u64;
                    if !self.dry_run {
                        store.unhide(top)?;
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Whether any version, visible or not, still names an aborted xid of `top`.
    fn is_named(&self, store: &Store, top: Xid) -> Result<bool> {
        let aborted = |stamp| store.hidden().fate(&stamp) == Fate::Aborted;
        let mut named = false;
        for scan in [Scan::CreatedBy(top), Scan::EndedBy(top)] {
            store.visit(scan, |version| {
                let would_be_gone = self.dry_run && self.in_scope(&version);
                named |=
                    !would_be_gone && [Some(version.xmin), version.xmax].into_iter().flatten().any(aborted);
                Ok(if named { std::ops::ControlFlow::Break(()) } else { std::ops::ControlFlow::Continue(()) })
            })?;
        }
        Ok(named)
    }
}

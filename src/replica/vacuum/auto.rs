//! Autovacuum: each time it wakes, it takes the tables that are due, at a bounded cost to apply.

use std::collections::HashMap;

use parking_lot::Mutex;
use tracing::warn;

use super::pass::{Pass, Plan};
use super::policy::Policy;
use super::report::Report;
use super::sweep::Mode;
use crate::replica::maintenance::{AbortedCounts, Maintenance, StoreSnapshot};
use crate::replica::mvcc::{Scope, Table, TableId};
use crate::runtime::Shutdown;
use crate::types::{Mark, Result, Xid};

/// With more aborted xids than this known, the tables that keep them on the hidden list are due.
const HIDDEN_ABORTED_MAX: usize = 1000;

/// Decides which tables to vacuum, and remembers what it has counted.
pub struct Autovacuum {
    pub policy: Policy,
    /// Each table's count of removable ended versions, and the horizon's xmin when it was taken.
    /// The count cannot grow until that moves.
    counted: HashMap<TableId, (Xid, u64)>,
    checked_overrides: bool,
}

/// The tables that need something.
#[derive(Default)]
struct Triage {
    /// To vacuum, with their names.
    due: Vec<(TableId, String)>,
    /// With nothing to remove, so that their frozen xid can move without a vacuum.
    clean: Vec<TableId>,
}

impl Autovacuum {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            counted: HashMap::new(),
            checked_overrides: false,
        }
    }

    /// Moves the horizon, and vacuums the tables that are due.
    pub fn wake(
        &mut self,
        pass: &Pass<'_, impl Maintenance>,
        shutdown: &Shutdown,
    ) -> Result<Report> {
        let store_snapshot = pass.store.store_snapshot(Scope::AllTables)?;
        let horizon = pass.advance_horizon(&store_snapshot, Mode::Write)?;
        let aborted_counts = store_snapshot.aborted_counts()?;
        self.check_overrides(&store_snapshot);
        let Triage { due, clean } = self.triage(&store_snapshot, &horizon, &aborted_counts)?;
        drop(store_snapshot);
        if !clean.is_empty() {
            pass.store.freeze(&clean, horizon.xmin, None)?;
        }
        let Policy {
            workers,
            cost_limit,
            cost_delay,
            ..
        } = self.policy;
        let workers = workers.min(due.len()).max(1);
        let spent = Mutex::new(0);
        let pace = |cost: usize| {
            // Held through the delay, so that the other workers wait too.
            let mut spent = spent.lock();
            *spent += cost;
            if *spent >= cost_limit / workers * workers {
                *spent = 0;
                shutdown.sleep(cost_delay);
            }
            (pass.check)()
        };
        let plan = Plan {
            horizon,
            aborted_counts,
            tables: due,
            mode: Mode::Write,
            workers,
            step: (cost_limit / workers).max(1),
        };
        pass.run(&plan, &pace)
    }

    fn triage(
        &mut self,
        store_snapshot: &impl StoreSnapshot,
        horizon: &Mark,
        aborted_counts: &AbortedCounts,
    ) -> Result<Triage> {
        let known = store_snapshot.hidden().0.range(..horizon.xmin);
        let hidden: usize = known.map(|(_, hidden)| hidden.aborted_count()).sum();
        let mut triage = Triage::default();
        for table @ Table { id, statistics, .. } in store_snapshot.tables() {
            // No threshold would ever be reached by a table that gets no more writes.
            if table.has_expired(horizon) {
                self.counted.remove(id);
                if table.has_versions() {
                    triage.due.push((*id, table.name().to_string()));
                }
                continue;
            }
            let thresholds = self.policy.of(table.name());
            let aborted: Vec<u64> = aborted_counts
                .get(id)
                .into_iter()
                .flat_map(|tops| tops.range(..horizon.xmin))
                .map(|(_, work)| work.created)
                .collect();
            let ended = match self.counted.get(id) {
                _ if statistics.frozen >= horizon.xmin || statistics.ended == 0 => 0,
                Some((xmin, count)) if *xmin == horizon.xmin => *count,
                _ => {
                    let limit = thresholds.removable_max(statistics).saturating_add(1);
                    store_snapshot.count_ended(*id, horizon, limit)?
                }
            };
            self.counted.insert(*id, (horizon.xmin, ended));
            let removable = ended + aborted.iter().sum::<u64>();
            let keeps_list_long = hidden > HIDDEN_ABORTED_MAX && !aborted.is_empty();
            if thresholds.is_due(statistics, removable, horizon.xmin)
                || (thresholds.enabled && keeps_list_long)
            {
                triage.due.push((*id, table.name().to_string()));
            } else if removable == 0 && statistics.frozen < horizon.xmin {
                triage.clean.push(*id);
            }
        }
        Ok(triage)
    }

    /// Warns once of overrides that name no table, as soon as the history has begun.
    fn check_overrides(&mut self, store_snapshot: &impl StoreSnapshot) {
        if !self.checked_overrides && store_snapshot.horizon().xmin > Xid::NONE {
            self.checked_overrides = true;
            for unknown in self
                .policy
                .overrides
                .iter()
                .filter_map(|each| Table::find(store_snapshot.tables(), &each.table).err())
            {
                warn!("--autovacuum-table: {unknown}");
            }
        }
    }
}

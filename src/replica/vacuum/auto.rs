//! Autovacuum: each time it wakes, it takes the tables that are due, at a bounded cost to apply.

use std::collections::HashMap;

use parking_lot::Mutex;
use tracing::warn;

use super::pass::{Pass, Plan};
use super::policy::Policy;
use super::report::Report;
use crate::replica::maintenance::{Maintenance, StoreSnapshot};
use crate::replica::mvcc::{Scope, Table, TableId};
use crate::runtime::Shutdown;
use crate::types::{Result, Xid};

/// With more aborted xids than this known, the tables that keep them on the hidden list are due.
const HIDDEN_ABORTED_MAX: usize = 1000;

pub struct Autovacuum {
    pub policy: Policy,
    /// Each table's count of removable versions, and the xmin that it was taken at. It cannot grow until that moves.
    counted: HashMap<TableId, (Xid, u64)>,
    checked_overrides: bool,
}

impl Autovacuum {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            counted: HashMap::new(),
            checked_overrides: false,
        }
    }

    pub fn wake(
        &mut self,
        pass: &Pass<'_, impl Maintenance>,
        shutdown: &Shutdown,
    ) -> Result<Report> {
        let store_snapshot = pass.store.store_snapshot(Scope::AllTables)?;
        let (horizon, aborted_counts) = (
            pass.advance_horizon(&store_snapshot, false)?,
            store_snapshot.aborted_counts()?,
        );
        self.check_overrides(&store_snapshot);
        let hidden: usize = store_snapshot
            .hidden()
            .0
            .range(..horizon.xmin)
            .map(|(_, hidden)| hidden.aborted_count())
            .sum();
        let (mut due, mut clean) = (Vec::new(), Vec::new());
        for table @ Table { id, statistics, .. } in store_snapshot.tables() {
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
                _ => store_snapshot.count_ended(
                    *id,
                    &horizon,
                    thresholds.removable_max(statistics).saturating_add(1),
                )?,
            };
            self.counted.insert(*id, (horizon.xmin, ended));
            let removable = ended + aborted.iter().sum::<u64>();
            if thresholds.is_due(statistics, removable, horizon.xmin)
                || (thresholds.enabled && hidden > HIDDEN_ABORTED_MAX && !aborted.is_empty())
            {
                due.push((*id, table.name().to_string()));
            } else if removable == 0 && statistics.frozen < horizon.xmin {
                clean.push(*id);
            }
        }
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
        let (workers, spent) = (workers.min(due.len()).max(1), Mutex::new(0));
        let pace = |cost: usize| {
            // Held through the rest, so that the other workers rest too.
            let mut spent = spent.lock();
            *spent += cost;
            if *spent >= cost_limit / workers * workers {
                *spent = 0;
                shutdown.sleep(cost_delay);
            }
            (pass.check)()
        };
        pass.run(
            &Plan {
                horizon,
                aborted_counts,
                tables: due,
                dry_run: false,
                workers,
                step: (cost_limit / workers).max(1),
            },
            &pace,
        )
    }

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

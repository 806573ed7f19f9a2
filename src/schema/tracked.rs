//! The followed tables as the journal has them, and how a poll of the catalog changes them. Pure.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tracing::warn;

use super::change::{LOST_PARTITION, Setup, may_have_lost_partition, reconcile};
use crate::journal::{Job, Membership, Op, TableState, Work};
use crate::postgres::fingerprints::Observed;
use crate::row::{Relation, TableOid};
use crate::types::TableName;

/// The tables that are no longer as they are tracked, each in its new state.
pub type Changed = BTreeMap<TableOid, TableState>;

/// What one poll found in the source's catalog.
#[derive(Default)]
pub struct CatalogState {
    pub published: BTreeMap<TableOid, Observed>,
    /// Tracked tables that are not published, and have not been dropped.
    pub unpublished: BTreeSet<TableOid>,
    /// Tables that pgwake itself took out of the publication.
    pub withdrawn: BTreeSet<TableOid>,
    /// Tables whose entry in the publication is the same, or is new only because the guard replaced
    /// the publication. The stream has missed none of their changes.
    pub still_members: BTreeSet<TableOid>,
    /// Tables of which rows may have been sent with other masks than they have now.
    pub remasked: BTreeSet<TableOid>,
}

/// Counts a table's needs. A job ends only for the generation that its last step began with. A
/// restart begins that step again, so this need not be stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Generation(u64);

/// Every table that the journal knows, with its fingerprint and its job.
pub struct TrackedTables {
    tables: BTreeMap<TableOid, TableState>,
    generations: BTreeMap<TableOid, Generation>,
    setup: Setup,
}

/// The change that tells every stage to forget a table's rows.
pub fn dropped(table: &TableState) -> (Arc<Relation>, Op<'static>) {
    let relation = Relation {
        oid: table.oid,
        name: table.fingerprint.name.clone(),
        ..Relation::none()
    };
    (Arc::new(relation), Op::Dropped)
}

/// The change that empties a name's topic for its next holder. It names no table, so the store
/// keeps the rows of the one that had the name.
fn name_taken(name: &TableName) -> (Arc<Relation>, Op<'static>) {
    let relation = Relation {
        name: name.clone(),
        ..Relation::none()
    };
    (Arc::new(relation), Op::Dropped)
}

impl TrackedTables {
    pub fn new(tables: BTreeMap<TableOid, TableState>, setup: Setup) -> Self {
        Self {
            tables,
            generations: BTreeMap::new(),
            setup,
        }
    }

    pub fn all(&self) -> &BTreeMap<TableOid, TableState> {
        &self.tables
    }

    pub fn get(&self, oid: TableOid) -> Option<&TableState> {
        self.tables.get(&oid)
    }

    /// Takes note of a table that a job or a request has journaled.
    pub fn set(&mut self, table: TableState) {
        self.tables.insert(table.oid, table);
    }

    pub fn generation(&self, oid: TableOid) -> Generation {
        self.generations.get(&oid).copied().unwrap_or_default()
    }

    /// The table as it is now, if its job may end: no need has arisen since its last step began
    /// with the table as `before`, at `generation`.
    pub fn may_end_job(&self, before: &TableState, generation: Generation) -> Option<&TableState> {
        self.get(before.oid).filter(|now| {
            now.job == before.job
                && !now.fingerprint.is_altered_from(&before.fingerprint)
                && self.generation(now.oid) == generation
        })
    }

    /// Compares the catalog with the tracked tables, and raises the generation of each that has a
    /// new need. The result is to be journaled, and then given to `apply`.
    ///
    /// `ending` is a table whose job is about to end. Journaling it now would wipe a stale mark
    /// that apply has set since the job's last snapshot. So a change to it that needs nothing is
    /// tracked at once, and left for the end of the job to journal.
    pub fn diff(&mut self, catalog: &CatalogState, ending: Option<TableOid>) -> Changed {
        let ending = ending.map(|oid| (oid, self.generation(oid)));
        let mut changed = Changed::new();
        for (&oid, now) in &catalog.published {
            changed.insert(oid, self.published(oid, now, catalog));
        }
        for known in self.tables.values() {
            changed
                .entry(known.oid)
                .or_insert_with(|| unpublished(known, catalog));
        }
        changed.retain(|oid, table| self.tables.get(oid) != Some(table));
        self.backfill_vacated(&mut changed);
        if let Some((oid, generation)) = ending
            && generation == self.generation(oid)
            && changed.get(&oid).is_some_and(is_published)
        {
            self.tables.extend(changed.remove_entry(&oid));
        }
        changed
    }

    fn published(&mut self, oid: TableOid, now: &Observed, catalog: &CatalogState) -> TableState {
        let mut known = self.get(oid).cloned();
        if let Some(known) = &mut known
            && catalog.still_members.contains(&oid)
        {
            known.fingerprint.membership = now.fingerprint.membership;
        }
        let is_remasked = catalog.remasked.contains(&oid);
        let reconciled = reconcile(oid, known.as_ref(), now, is_remasked, self.setup);
        if reconciled.has_new_need {
            self.generations.entry(oid).or_default().0 += 1;
        }
        reconciled.table
    }

    /// A table that takes a vacated name must send every row: its topic is about to be emptied,
    /// with any rows that it has already been sent.
    fn backfill_vacated(&self, changed: &mut Changed) {
        let vacated = self.vacated(changed);
        for table in changed.values_mut() {
            let name = &table.fingerprint.name;
            if let Some(job) = &mut table.job
                && vacated.iter().any(|(relation, _)| relation.name == *name)
            {
                job.work = Work::Backfill(None);
            }
        }
    }

    /// Gives a repair to each table that the store has marked stale, and that has no job yet.
    pub fn repair_stale(&self, changed: &mut Changed, stale: Vec<(TableOid, String)>) {
        for (oid, reason) in stale {
            let table = changed.get(&oid).or(self.get(oid));
            if let Some(table) = table.filter(|table| is_published(table) && table.job.is_none()) {
                // Not apply's own words, or the store could not tell a second such mark from this
                // job's.
                let job = Job::new(Work::Repair, &format!("{reason}, so it is being repaired"));
                let table = TableState {
                    job: Some(job),
                    ..table.clone()
                };
                changed.insert(oid, table);
            }
        }
    }

    /// The changes that tell consumers of each table that is gone, and of each name that another
    /// table has taken.
    pub fn vacated(&self, changed: &Changed) -> Vec<(Arc<Relation>, Op<'static>)> {
        let holders: BTreeMap<&TableName, TableOid> = changed
            .values()
            .filter(|table| is_published(table))
            .map(|table| (&table.fingerprint.name, table.oid))
            .collect();
        let vacate = |known: &TableState| {
            let now = changed.get(&known.oid);
            if now.is_some_and(|now| now.membership == Membership::Dropped) {
                return Some(dropped(known));
            }
            let name = &known.fingerprint.name;
            let holder = *holders.get(name)?;
            let had_name = |before: &TableState| before.fingerprint.name == *name;
            (!self.get(holder).is_some_and(had_name)).then(|| name_taken(name))
        };
        self.tables.values().filter_map(vacate).collect()
    }

    /// Takes note of changes that have been journaled, and warns of each table that they make
    /// stale.
    pub fn apply(&mut self, changed: Changed) {
        for (oid, table) in changed {
            let known = self.get(oid);
            let name = &table.fingerprint.name;
            let has_lost = |known: &TableState| {
                may_have_lost_partition(oid, &known.fingerprint, &table.fingerprint)
            };
            if !self.setup.has_store && known.is_some_and(has_lost) {
                warn!(
                    "{name}: {LOST_PARTITION}; \
                     without a store, consumers get no deletes for its rows"
                );
            }
            if let Some(reason) = table.stale()
                && known.and_then(TableState::stale) != Some(reason)
            {
                warn!("{name} is stale: {reason}");
            }
            if table.membership == Membership::Dropped {
                self.generations.remove(&oid);
                self.tables.remove(&oid);
            } else {
                self.set(table);
            }
        }
    }
}

fn is_published(table: &TableState) -> bool {
    table.membership == Membership::Published
}

/// The new state of a tracked table that is not in the publication. No job can run on it.
fn unpublished(known: &TableState, catalog: &CatalogState) -> TableState {
    let membership = match known.membership {
        _ if !catalog.unpublished.contains(&known.oid) => Membership::Dropped,
        _ if catalog.withdrawn.contains(&known.oid) => Membership::Withdrawn,
        Membership::Published => Membership::Left,
        same => same,
    };
    TableState {
        membership,
        job: None,
        ..known.clone()
    }
}

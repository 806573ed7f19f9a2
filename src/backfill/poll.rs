//! Looks at the catalog, and journals what has changed there.

use std::collections::BTreeMap;
use std::sync::Arc;

use tracing::warn;

use super::adopt::Adopter;
use super::change::{LOST_PARTITION, Means, may_have_lost_partition, reconcile};
use super::context::{Context, ReplicaAccess};
use super::injector::{JournalInjector, event};
use crate::journal::{Job, Membership, Op, TableState, Work};
use crate::postgres::{Sql, fingerprints, publication, xacts};
use crate::row::{Relation, TableOid};
use crate::types::{Error, Result, TableName, XidSnapshot};

pub struct Tables {
    /// As the journal has them.
    pub tracked: BTreeMap<TableOid, TableState>,
    means: Means,
    adopter: Adopter,
    /// The source's snapshot at the last look. No DDL has committed while it stays the same.
    looked_at: Option<XidSnapshot>,
    generations: BTreeMap<TableOid, Generation>,
}

/// Counts a table's needs. A job ends only for the generation that it began with. A restart begins
/// its last step again, so this need not be stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Generation(u64);

pub fn dropped(oid: TableOid, name: &TableName) -> (Arc<Relation>, Op<'static>) {
    (
        Arc::new(Relation {
            oid,
            name: name.clone(),
            ..Relation::none()
        }),
        Op::Dropped,
    )
}

impl Tables {
    pub fn new(tracked: BTreeMap<TableOid, TableState>, means: Means) -> Self {
        Self {
            tracked,
            means,
            adopter: Adopter::default(),
            looked_at: None,
            generations: BTreeMap::new(),
        }
    }

    pub fn generation(&self, oid: TableOid) -> Generation {
        self.generations.get(&oid).copied().unwrap_or_default()
    }

    /// `ending` is a table whose job is about to end. Journaling it now would wipe a stale mark
    /// that apply has set since the job's last snapshot, so a change that needs nothing is left for
    /// the end of the job to journal.
    pub async fn poll(
        &mut self,
        context: &Context<impl ReplicaAccess>,
        injector: &JournalInjector,
        sql: &Sql,
        ending: Option<TableOid>,
    ) -> Result<()> {
        let now = Some(xacts::snapshot(sql).await?);
        let ending = ending.map(|oid| (oid, self.generation(oid)));
        let is_owing = self.adopter.is_owing || !context.masks.claim_repairs().is_empty();
        let mut changed = if now != self.looked_at || is_owing {
            self.look(context, sql).await?
        } else {
            BTreeMap::new()
        };
        if let Some((oid, generation)) = ending
            && generation == self.generation(oid)
            && changed
                .get(&oid)
                .is_some_and(|table| table.membership == Membership::Published)
        {
            self.tracked.extend(changed.remove_entry(&oid));
        }
        for (oid, reason) in context
            .replica_access
            .stale_tables(injector.position.get())?
        {
            let table = changed.get(&oid).or(self.tracked.get(&oid));
            if let Some(table) = table.filter(|table| {
                table.stale().is_none() && table.membership == Membership::Published
            }) {
                // Not apply's own words, or the store could not tell a second such mark from this job's.
                let job = Job::new(Work::Repair, &format!("{reason}, so it is being repaired"));
                changed.insert(
                    oid,
                    TableState {
                        job: Some(job),
                        ..table.clone()
                    },
                );
            }
        }
        if !changed.is_empty() {
            injector
                .write(
                    sql,
                    self.vacated(&changed),
                    changed.values().map(event).collect(),
                )
                .await?;
        }
        for (oid, table) in changed {
            let has_lost = |known: &TableState| {
                may_have_lost_partition(oid, &known.fingerprint, &table.fingerprint)
            };
            if !self.means.has_store && self.tracked.get(&oid).is_some_and(has_lost) {
                warn!(
                    "{}: {LOST_PARTITION}; without a store, consumers get no deletes for its rows",
                    table.fingerprint.name
                );
            }
            if let Some(reason) = table
                .stale()
                .filter(|reason| self.tracked.get(&oid).and_then(TableState::stale) != Some(reason))
            {
                warn!("{} is stale: {reason}", table.fingerprint.name);
            }
            if table.membership == Membership::Dropped {
                self.generations.remove(&oid);
                self.tracked.remove(&oid)
            } else {
                self.tracked.insert(oid, table)
            };
        }
        self.looked_at = now;
        context.masks.note_repairs_ordered();
        Ok(())
    }

    /// The tables that are no longer as they are tracked.
    async fn look(
        &mut self,
        context: &Context<impl ReplicaAccess>,
        sql: &Sql,
    ) -> Result<BTreeMap<TableOid, TableState>> {
        let name = &context.binding.publication;
        let mut published = fingerprints::observe(sql, name).await?;
        if published.is_empty() && publication::find(sql, name).await?.is_none() {
            return Err(Error::halt(format!("publication {name} no longer exists"))
                .remedy("start with `pgwake run --resync`"));
        }
        if self
            .adopter
            .adjust(
                sql,
                &context.binding,
                &context.guard,
                &self.tracked,
                &published,
            )
            .await?
        {
            published = fingerprints::observe(sql, name).await?;
        }
        // After the tables were listed, so that each of them has been judged as new.
        context
            .masks
            .survey(sql, |oid| !self.tracked.contains_key(&oid))
            .await?;
        let remasked = context.masks.claim_repairs();
        let mut tables = BTreeMap::new();
        for (&oid, now) in &published {
            let mut known = self.tracked.get(&oid).cloned();
            if let Some(known) = &mut known
                && context
                    .guard
                    .is_same_membership(&known.fingerprint, &now.fingerprint)
            {
                known.fingerprint.membership = now.fingerprint.membership;
            }
            let reconciled = reconcile(
                oid,
                known.as_ref(),
                now,
                remasked.contains(&oid),
                self.means,
            );
            if reconciled.has_new_need {
                self.generations.entry(oid).or_default().0 += 1;
            }
            tables.insert(oid, reconciled.table);
        }
        let absent: Vec<TableOid> = self
            .tracked
            .keys()
            .filter(|oid| !published.contains_key(oid))
            .copied()
            .collect();
        let existing = if absent.is_empty() {
            Vec::new()
        } else {
            fingerprints::existing(sql, &absent).await?
        };
        for known in absent.iter().filter_map(|oid| self.tracked.get(oid)) {
            let membership = match known.membership {
                _ if !existing.contains(&known.oid) => Membership::Dropped,
                _ if self.adopter.withdrawn.contains(&known.oid) => Membership::Withdrawn,
                Membership::Published => Membership::Left,
                same => same,
            };
            tables.insert(
                known.oid,
                TableState {
                    membership,
                    job: None,
                    ..known.clone()
                },
            );
        }
        tables.retain(|oid, table| self.tracked.get(oid) != Some(table));
        // Its topic is about to be emptied, with any rows that it has already been sent.
        let vacated: Vec<TableName> = self
            .vacated(&tables)
            .into_iter()
            .map(|(relation, _)| relation.name.clone())
            .collect();
        for table in tables
            .values_mut()
            .filter(|table| vacated.contains(&table.fingerprint.name))
        {
            table
                .job
                .iter_mut()
                .for_each(|job| job.work = Work::Backfill(None));
        }
        Ok(tables)
    }

    /// Tells consumers of each table that is gone, and of each name that another table has taken.
    fn vacated(
        &self,
        changed: &BTreeMap<TableOid, TableState>,
    ) -> Vec<(Arc<Relation>, Op<'static>)> {
        let holders: BTreeMap<&TableName, TableOid> = changed
            .values()
            .filter(|table| table.membership == Membership::Published)
            .map(|table| (&table.fingerprint.name, table.oid))
            .collect();
        let vacate = |known: &TableState| match changed.get(&known.oid) {
            Some(now) if now.membership == Membership::Dropped => {
                Some(dropped(known.oid, &known.fingerprint.name))
            }
            _ => holders
                .get(&known.fingerprint.name)
                .filter(|holder| {
                    **holder != known.oid
                        && self
                            .tracked
                            .get(holder)
                            .is_none_or(|before| before.fingerprint.name != known.fingerprint.name)
                })
                .map(|_| dropped(TableOid(0), &known.fingerprint.name)),
        };
        self.tracked.values().filter_map(vacate).collect()
    }
}

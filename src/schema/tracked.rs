//! The followed tables as the journal has them, and how a poll of the catalog changes them. Pure.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tracing::{info, warn};

use super::change::{Findings, LOST_PARTITION, Setup, reconcile};
use super::description::Description;
use super::topic::{self, History};
use crate::capture::MaskChange;
use crate::journal::{
    Audience, Clearance, Exposure, Fills, GoneKeys, Job, Membership, Op, Sighted, Sighting,
    Sightings, TableState, Work,
};
use crate::postgres::fingerprints::Observed;
use crate::row::{Fingerprint, Relation, TableOid};
use crate::types::{Position, TableName, Timestamp};

/// The tables that are no longer as they are tracked, each in its new state.
pub type Changed = BTreeMap<TableOid, TableState>;

/// A change that needs no row, with whom it is for.
pub type TableChange = (Audience, Arc<Relation>, Op<'static>);

/// What one poll found in the source's catalog.
#[derive(Default)]
pub struct CatalogState {
    pub published: BTreeMap<TableOid, Observed>,
    /// The published tables whose shape may have changed.
    pub descriptions: BTreeMap<TableOid, Description>,
    /// New partitions that have no page.
    pub empty_leaves: BTreeSet<TableOid>,
    /// Tracked or sighted tables that are not published, and have not been dropped.
    pub unpublished: BTreeSet<TableOid>,
    /// Tables that pgwake itself took out of the publication.
    pub withdrawn: BTreeSet<TableOid>,
    /// Tables that the settings leave out.
    pub excluded: BTreeSet<TableOid>,
    /// Published tables that the settings may have left out until now.
    pub admitted: BTreeSet<TableOid>,
    /// Tables whose entry in the publication is new only because that was replaced by another.
    /// The stream has missed none of their changes.
    pub still_members: BTreeSet<TableOid>,
    /// Tables of which rows may have been sent with other masks than they have now.
    pub remasked: BTreeSet<TableOid>,
    /// Those of them for which the settings are the cause.
    pub mask_changes: BTreeMap<TableOid, MaskChange>,
    pub time: Timestamp,
    /// What the stream has shown of the transactions that this poll sees.
    pub sightings: Sightings,
    /// Where the journal was before the catalog was read.
    pub polled_at: Position,
}

/// What a poll is to journal.
#[derive(Default)]
pub struct Diff {
    pub changed: Changed,
    pub changes: Vec<TableChange>,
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

/// The change that empties a name's topic for the rows that follow. It names no table, so the store
/// keeps the rows of the one that had the name.
fn emptied(name: &TableName) -> TableChange {
    let relation = Relation {
        name: name.clone(),
        ..Relation::none()
    };
    (Audience::All, Arc::new(relation), Op::Dropped)
}

/// The name of the topic that a change empties, if it does.
pub fn emptied_topic((audience, relation, op): &TableChange) -> Option<&TableName> {
    (*op == Op::Dropped && *audience != Audience::Store).then_some(&relation.name)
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

    pub fn setup(&self) -> Setup {
        self.setup
    }

    pub fn get(&self, oid: TableOid) -> Option<&TableState> {
        self.tables.get(&oid)
    }

    /// Takes note of a table that has been journaled.
    pub fn set(&mut self, table: TableState) {
        if table.is_forgotten() {
            self.generations.remove(&table.oid);
            self.tables.remove(&table.oid);
        } else {
            self.tables.insert(table.oid, table);
        }
    }

    pub fn generation(&self, oid: TableOid) -> Generation {
        self.generations.get(&oid).copied().unwrap_or_default()
    }

    /// The table as it is now, if its job may end: no need has arisen since its last step began
    /// with the table as `before`, at `generation`. Its last changes have the shape of that time.
    pub fn may_end_job(&self, before: &TableState, generation: Generation) -> Option<&TableState> {
        self.get(before.oid).filter(|now| {
            now.job == before.job
                && now.shape == before.shape
                && self.generation(now.oid) == generation
        })
    }

    /// Compares the catalog with the tracked tables, and raises the generation of each that has a
    /// new need. The result is to be journaled, and its tables then given to `apply`.
    ///
    /// `ending` are tables whose job is about to end. Journaling one now would wipe a stale mark
    /// that apply has set since the job's last snapshot. So a change to it that needs nothing is
    /// tracked at once, and left for the end of the job to journal.
    pub fn diff(&mut self, catalog: &CatalogState, ending: &BTreeSet<TableOid>) -> Diff {
        let generations = self.generations.clone();
        let mut diff = Diff::default();
        let others = self.tables.keys().chain(catalog.sightings.keys());
        let oids: BTreeSet<TableOid> = catalog.published.keys().chain(others).copied().collect();
        for oid in oids {
            let sightings = catalog.sightings.get(&oid).map_or(&[][..], Vec::as_slice);
            let mut table = match catalog.published.get(&oid) {
                Some(now) => self.published(oid, now, sightings, catalog, &mut diff),
                None => self.unpublished(oid, sightings, catalog, &mut diff),
            };
            table.judged_to = sightings.last().map_or(table.judged_to, |last| last.to);
            if self.get(oid) != Some(&table) {
                diff.changed.insert(oid, table);
            }
        }
        self.restore_lent_names(catalog, &mut diff);
        self.delete_displaced_keys(catalog, &mut diff);
        self.empty_taken_topics(catalog, &mut diff);
        self.refill_emptied_topics(&mut diff);
        for oid in ending {
            let needs_nothing = |table: &TableState| {
                is_published(table)
                    && self.get(*oid).is_some_and(|old| old.shape == table.shape)
                    && generations.get(oid) == self.generations.get(oid)
            };
            if diff.changed.get(oid).is_some_and(needs_nothing) {
                self.tables.extend(diff.changed.remove_entry(oid));
            }
        }
        diff
    }

    /// Keeps a job whose last step is over from ending.
    pub fn raise_generation(&mut self, oid: TableOid) {
        self.generations.entry(oid).or_default().0 += 1;
    }

    fn published(
        &mut self,
        oid: TableOid,
        now: &Observed,
        sightings: &[Sighting],
        catalog: &CatalogState,
        diff: &mut Diff,
    ) -> TableState {
        let mut known = self.get(oid).cloned();
        if let Some(known) = &mut known
            && catalog.still_members.contains(&oid)
        {
            known.fingerprint.take_membership_of(&now.fingerprint);
        }
        if let Some(known) = &mut known {
            note_exposure(known, catalog);
        }
        let found = Findings {
            oid,
            now,
            description: catalog.descriptions.get(&oid),
            sightings,
            empty_leaves: &catalog.empty_leaves,
            is_remasked: catalog.remasked.contains(&oid),
            has_new_masks: catalog.mask_changes.contains_key(&oid),
            is_admitted: catalog.admitted.contains(&oid),
            polled_at: catalog.polled_at,
        };
        let reconciled = reconcile(known.as_ref(), &found, self.setup);
        let mut table = reconciled.table;
        let name = &table.fingerprint.name;
        if reconciled.has_new_need {
            self.raise_generation(oid);
        }
        if reconciled.has_unknown_loss {
            warn!(
                "{name}: {LOST_PARTITION}; without a store, consumers get no deletes for its rows"
            );
        }
        // After a sighting, the store has the stream's last shape, which need not be this one.
        let is_reshaped = known.is_some_and(|known| known.shape != table.shape)
            || sighted_shapes(sightings).next().is_some();
        if let Some(shape) = table.shape.as_ref().filter(|_| is_reshaped) {
            (diff.changes).push((Audience::All, shape.clone(), Op::Reshape));
        }
        if reconciled.has_gained_a_key && self.setup.resends() {
            if self.setup.sends_truncates || !self.setup.has_feed {
                diff.changes.push(emptied(name));
            } else if !table.topic.is_empty {
                let reason = "its records without a key can be cleared only with --truncate-events";
                warn!("the topic of {name} is behind: {reason}");
                table.topic.behind = Some(reason.into());
                table.topic.clearance = Clearance::Withheld;
            }
        }
        table
    }

    /// The new state of a table that is not in the publication. No job can run on it. It may have
    /// come and gone since the last poll, so that only its sightings tell of it.
    fn unpublished(
        &mut self,
        oid: TableOid,
        sightings: &[Sighting],
        catalog: &CatalogState,
        diff: &mut Diff,
    ) -> TableState {
        let mut table = self.get(oid).cloned().unwrap_or_else(|| {
            let shape = sighted_shapes(sightings).last();
            let name = shape.map_or(Relation::none().name, |shape| shape.name.clone());
            TableState::new(oid, Fingerprint::of_name(name))
        });
        let was_dropped = table.membership == Membership::Dropped && sightings.is_empty();
        let was_excluded = table.membership == Membership::Excluded;
        note_exposure(&mut table, catalog);
        table.job = None;
        table.membership = match table.membership {
            _ if was_dropped || !catalog.unpublished.contains(&oid) => Membership::Dropped,
            _ if was_excluded || catalog.excluded.contains(&oid) => Membership::Excluded,
            _ if catalog.withdrawn.contains(&oid) => Membership::Withdrawn,
            Membership::Published | Membership::Dropped => Membership::Left,
            same => same,
        };
        let known_shape = table.shape.clone();
        let history = History::new(known_shape.as_ref(), sightings, catalog.polled_at);
        let last = history.shapes.last().copied();
        if table.membership != Membership::Dropped {
            // What its consumers are owed so far waits for its return.
            if let Some(last) = last.filter(|_| !sightings.is_empty()) {
                self.raise_generation(oid);
                history.add_resend(&mut table.topic, last);
                // One that has lost its key keeps its rows. Their deletes depend on its next key.
                if self.setup.has_feed && !last.record_key.is_empty() {
                    history.add_gone(&mut table.topic, Some(last));
                }
                if self.setup.has_feed && self.setup.has_local_store {
                    topic::add_truncated(&mut table.topic, sightings);
                }
            }
            if table.membership == Membership::Excluded {
                give_up(&mut table);
                // With no hidden rows, only the journal's past has such values.
                if !self.setup.has_store {
                    table.end_exposure(catalog.polled_at);
                }
            }
        } else if was_excluded {
            // Its topic is no longer kept up to date.
            let (relation, op) = dropped(&table);
            diff.changes.push((Audience::Store, relation, op));
        } else if !was_dropped {
            self.raise_generation(oid);
            table.topic.resend = None;
            if let Some(last) = last {
                table.fingerprint.name = last.name.clone();
            }
            let is_deleted = |shape: &&Arc<Relation>| self.setup.deletes_keys_of(shape);
            if history.shapes.iter().any(is_deleted) {
                history.add_gone(&mut table.topic, None);
                topic::add_truncated(&mut table.topic, sightings);
            } else {
                table.topic.gone.clear();
            }
            if table.topic.gone.is_empty() || table.topic.clearance != Clearance::Withheld {
                table.topic.behind = None;
            }
            let is_all_deleted = last.is_some() && history.shapes.iter().all(is_deleted);
            let audience = if is_all_deleted {
                Audience::Store
            } else {
                Audience::All
            };
            let (relation, op) = dropped(&table);
            diff.changes.push((audience, relation, op));
        }
        table
    }

    /// Gives a table its name back, in the store and in its topic, if another has written rows
    /// under it since the last poll.
    fn restore_lent_names(&mut self, catalog: &CatalogState, diff: &mut Diff) {
        let mut writers: BTreeMap<&TableName, BTreeSet<TableOid>> = BTreeMap::new();
        for shape in (catalog.sightings.values()).flat_map(|all| sighted_shapes(all)) {
            writers.entry(&shape.name).or_default().insert(shape.oid);
        }
        let lent = |before: &TableState| {
            let (name, now) = (&before.fingerprint.name, diff.changed.get(&before.oid));
            let now = now.unwrap_or(before);
            let is_lent = writers.get(name)?.iter().any(|oid| *oid != now.oid);
            (is_lent && is_published(now) && now.fingerprint.name == *name).then(|| now.clone())
        };
        for mut table in Vec::from_iter(self.tables.values().filter_map(lent)) {
            let reshape = |shape| (Audience::All, shape, Op::Reshape);
            diff.changes.extend(table.shape.clone().map(reshape));
            topic::resend(&mut table.topic, "another table had its name for a while");
            if let Some(job) = table.job.as_mut().filter(|job| job.work != Work::Repair) {
                job.work = Work::Backfill(None);
            }
            self.raise_generation(table.oid);
            diff.changed.insert(table.oid, table);
        }
    }

    /// Owes deletes for the rows of an excluded table whose topic another has taken, as when a
    /// table is renamed out of the patterns and its replacement into them.
    fn delete_displaced_keys(&self, catalog: &CatalogState, diff: &mut Diff) {
        let is_newcomer = |table: &&TableState| {
            let had_name = |before: &TableState| {
                is_published(before) && before.fingerprint.name == table.fingerprint.name
            };
            is_published(table) && !self.get(table.oid).is_some_and(had_name)
        };
        let newcomers = diff.changed.values().filter(is_newcomer);
        let taken: BTreeSet<TableName> =
            (newcomers.map(|table| table.fingerprint.name.clone())).collect();
        for before in self.tables.values() {
            let now = diff.changed.get(&before.oid).unwrap_or(before);
            if now.membership == Membership::Excluded
                && let Some(shape) = now.shape.clone()
                && taken.contains(&shape.name)
                && self.setup.deletes_keys_of(&shape)
            {
                let mut table = now.clone();
                let (from, to) = (catalog.polled_at, None);
                table.topic.add_gone(GoneKeys { shape, from, to });
                diff.changed.insert(table.oid, table);
            }
        }
    }

    /// Empties the topic of each name that another table has taken, unless the rows of the one that
    /// had it get deletes. Records without a key get none, so their topic is emptied as soon as
    /// their table has left it.
    fn empty_taken_topics(&self, catalog: &CatalogState, diff: &mut Diff) {
        let holders: BTreeMap<&TableName, TableOid> = (diff.changed.values())
            .filter(|table| is_published(table))
            .map(|table| (&table.fingerprint.name, table.oid))
            .collect();
        let mut taken = BTreeSet::new();
        for table in self.tables.values().chain(diff.changed.values()) {
            let sightings = catalog
                .sightings
                .get(&table.oid)
                .map_or(&[][..], Vec::as_slice);
            let known = (&table.fingerprint.name, table.shape.as_ref());
            let sighted = sighted_shapes(sightings).map(|shape| (&shape.name, Some(shape)));
            for (name, shape) in sighted.chain([known]) {
                let is_new_holder = |holder: &TableOid| {
                    let had_name = |before: &TableState| before.fingerprint.name == *name;
                    *holder != table.oid && !self.get(*holder).is_some_and(had_name)
                };
                let now = diff.changed.get(&table.oid).unwrap_or(table);
                let is_deleted =
                    is_in_use(now) && shape.is_some_and(|shape| self.setup.deletes_keys_of(shape));
                let is_abandoned = shape.is_some_and(|shape| shape.record_key.is_empty())
                    && now.fingerprint.name != *name;
                if is_abandoned || holders.get(name).is_some_and(is_new_holder) && !is_deleted {
                    taken.insert(name.clone());
                }
            }
        }
        taken.retain(|name| {
            !(diff.changes.iter()).any(|change| emptied_topic(change) == Some(name))
        });
        if self.setup.resends() {
            diff.changes.extend(taken.iter().map(emptied));
        }
    }

    /// A table whose topic is about to be emptied must send every row, with any that it has
    /// already been sent.
    fn refill_emptied_topics(&mut self, diff: &mut Diff) {
        let emptied: BTreeSet<&TableName> = diff.changes.iter().filter_map(emptied_topic).collect();
        let is_holder =
            |table: &&TableState| is_published(table) && emptied.contains(&table.fingerprint.name);
        let unchanged =
            (self.tables.values()).filter(|table| !diff.changed.contains_key(&table.oid));
        let holders = unchanged.chain(diff.changed.values()).filter(is_holder);
        for mut table in Vec::from_iter(holders.cloned()) {
            match &mut table.job {
                Some(job) if job.leaves.is_none() => job.work = Work::Backfill(None),
                _ if table
                    .topic
                    .resend
                    .as_ref()
                    .is_some_and(|resend| resend.after.is_none()) => {}
                _ => topic::resend(&mut table.topic, "its topic was emptied"),
            }
            self.raise_generation(table.oid);
            diff.changed.insert(table.oid, table);
        }
    }

    /// Gives a repair to each table that the store has marked stale, and that has no job yet.
    pub fn repair_stale(&self, changed: &mut Changed, stale: Vec<(TableOid, String)>) {
        for (oid, reason) in stale {
            let table = changed.get(&oid).or(self.get(oid));
            let is_idle = |table: &&TableState| {
                is_published(table)
                    && table.job.as_ref().is_none_or(|job| !job.makes_stale())
                    && table.fills.store.owed.is_none()
            };
            if let Some(table) = table.filter(is_idle) {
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

    /// Takes note of changes that have been journaled, and warns of each table that they make
    /// stale.
    pub fn apply(&mut self, changed: Changed) {
        for (oid, table) in changed {
            if let Some(reason) = table.stale()
                && self.get(oid).and_then(TableState::stale) != Some(reason)
            {
                warn!("{} is stale: {reason}", table.fingerprint.name);
            }
            let (name, before) = (&table.fingerprint.name, self.get(oid));
            let since = |table: &TableState| table.exposure.map(|exposure| exposure.time);
            if since(&table) != before.and_then(since) {
                warn!(
                    "{name} has a new or stricter mask; its earlier values stay in the store until \
                     it has been sent again, and for longer in the journal and its topic"
                );
            }
            let is_excluded = |table: &TableState| table.membership == Membership::Excluded;
            if is_excluded(&table) && !before.is_some_and(is_excluded) {
                info!(
                    "{name} is no longer followed: the store hides its rows, and its topic stays \
                     as it is; `pgwake tables --remove` deletes them from both"
                );
            }
            self.set(table);
        }
    }
}

fn note_exposure(table: &mut TableState, catalog: &CatalogState) {
    if catalog.mask_changes.get(&table.oid) == Some(&MaskChange::Tightened) {
        table.exposure = Some(Exposure {
            time: catalog.time,
            ended_at: None,
        });
    }
}

/// Forgets the rows that an excluded table owes, since it sends them all if it comes back. Deletes
/// that are free to go still do.
fn give_up(table: &mut TableState) {
    let topic = &mut table.topic;
    if topic.clearance == Clearance::Withheld {
        topic.gone.clear();
    }
    topic.clearance = Clearance::Limited;
    topic.resend = None;
    topic.behind = None;
    table.fills = Fills::default();
}

fn is_published(table: &TableState) -> bool {
    table.membership == Membership::Published
}

/// One that has left the publication keeps its rows, and so gets no deletes for them.
fn is_in_use(table: &TableState) -> bool {
    table.membership == Membership::Published || table.is_given_up()
}

fn sighted_shapes(sightings: &[Sighting]) -> impl Iterator<Item = &Arc<Relation>> {
    sightings
        .iter()
        .filter_map(|sighting| match &sighting.what {
            Sighted::Shape(shape) => Some(shape),
            _ => None,
        })
}

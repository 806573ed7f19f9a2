//! Polls the source's catalog. It holds no lock on any table.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use tracing::debug;

use super::adopt::Adopter;
use super::census::LeftOut;
use super::description::Description;
use super::handover::Handover;
use super::tracked::{CatalogState, Changed, Diff, TableChange, TrackedTables, emptied_topic};
use crate::capture::{Masks, Opening, SourceBinding};
use crate::journal::{Journal, Membership, Op, Sighted, Sighting, TableState};
use crate::postgres::catalog::Catalog;
use crate::postgres::fingerprints::{self, Observed};
use crate::postgres::{Guard, Sql, publication, relation_messages, xacts};
use crate::row::{Label, Relation, TableOid};
use crate::runtime::failpoint;
use crate::types::{Error, Position, Result, TableName, Timestamp, Xid32, XidSnapshot};

/// For how long a poll's snapshot waits for a lock on the catalog.
const LOCK_WAIT_MAX: Duration = Duration::from_millis(500);

/// Keeps the tracked tables, the publication and the masks up to date with the catalog.
pub struct SchemaWatch<'a> {
    pub tables: TrackedTables,
    binding: &'a SourceBinding,
    masks: &'a Masks,
    guard: &'a Guard,
    journal: &'a Journal,
    adopter: Adopter,
    handover: Handover<'a>,
    /// What `save_left_out` has last written.
    saved: Option<Vec<LeftOut>>,
    /// The tables that the settings left out at the last poll.
    was_excluded: BTreeSet<TableOid>,
    /// The source's snapshot at the last poll. No DDL has committed while it stays the same.
    polled_at: Option<XidSnapshot>,
}

/// What a poll found. Until it is given to `note_journaled`, the next poll finds it again.
pub struct Polled {
    pub changed: Changed,
    pub changes: PolledChanges,
    snapshot: XidSnapshot,
    /// `None` if the catalog was not read.
    excluded: Option<BTreeSet<TableOid>>,
}

/// The changes that go with a poll's tables. They are settled only at their place in the journal.
#[derive(Clone)]
pub struct PolledChanges {
    changes: Vec<TableChange>,
    /// For each table, up to where the poll has judged its sightings.
    judged_to: BTreeMap<TableOid, Position>,
}

impl PolledChanges {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// Pushes the changes. The stream may have shown later DDL since the poll: a shape must then
    /// not be taken back, and a table whose new rows a truncate removes must send them again.
    pub fn write(mut self, opening: &mut Opening<'_>) {
        let state = opening.journal.state();
        let unjudged = state.sightings.iter().flat_map(|(oid, sightings)| {
            let judged_to = self.judged_to.get(oid).copied().unwrap_or_default();
            (sightings.iter()).filter(move |sighting| sighting.to > judged_to)
        });
        let newer: Vec<&Relation> = unjudged
            .filter_map(|sighting| match &sighting.what {
                Sighted::Shape(shape) => Some(&**shape),
                _ => None,
            })
            .collect();
        let emptied: BTreeSet<&TableName> = self.changes.iter().filter_map(emptied_topic).collect();
        let wiped = newer.iter().filter(|shape| emptied.contains(&shape.name));
        (opening.sighted).extend(wiped.map(|shape| (shape.oid, Sighted::TopicEmptied)));
        self.changes.retain(|(_, relation, op)| {
            *op != Op::Reshape || newer.iter().all(|shape| shape.oid != relation.oid)
        });
        for (audience, relation, op) in self.changes {
            opening.push_for(audience, &relation, op);
        }
    }
}

impl<'a> SchemaWatch<'a> {
    pub fn new(
        tables: TrackedTables,
        binding: &'a SourceBinding,
        masks: &'a Masks,
        guard: &'a Guard,
        journal: &'a Journal,
    ) -> Self {
        Self {
            tables,
            binding,
            masks,
            guard,
            journal,
            adopter: Adopter::default(),
            handover: Handover::new(binding),
            saved: None,
            was_excluded: BTreeSet::new(),
            polled_at: None,
        }
    }

    /// Whether the stream has shown something that no poll has judged.
    pub fn has_sightings(&self) -> bool {
        !self.sighted_tables().is_empty()
    }

    /// Finds the tables that have changed. On an idle source it costs one small query. If any has,
    /// it waits for the stream to pass the change. `ending` is as for `TrackedTables::diff`.
    pub async fn poll(&mut self, sql: &Sql, ending: &BTreeSet<TableOid>) -> Result<Polled> {
        match self.polled_at {
            None => self.handover.check_is_over(sql, self.journal).await?,
            Some(_) => self.handover.drop_obsolete(sql).await?,
        }
        let snapshot = xacts::snapshot(sql).await?;
        let has_work_left = self.adopter.must_retry
            || !self.masks.claim_repairs().is_empty()
            || self.has_sightings();
        let mut diff = Diff::default();
        let mut judged_to = BTreeMap::new();
        let mut excluded = None;
        if has_work_left || self.polled_at.as_ref() != Some(&snapshot) {
            let (catalog, has_changed) = self.read_catalog(sql).await?;
            if has_changed {
                diff = self.tables.diff(&catalog, ending);
                let tables = self.tables.all().values().chain(diff.changed.values());
                judged_to.extend(tables.map(|table| (table.oid, table.judged_to)));
            }
            excluded = Some(catalog.excluded);
        }
        Ok(Polled {
            changed: diff.changed,
            changes: PolledChanges {
                changes: diff.changes,
                judged_to,
            },
            snapshot,
            excluded,
        })
    }

    /// Takes note that what a poll found is in the journal.
    pub fn note_journaled(&mut self, polled: Polled) {
        self.tables.apply(polled.changed);
        self.polled_at = Some(polled.snapshot);
        self.masks.note_repairs_journaled();
        if let Some(excluded) = polled.excluded {
            self.was_excluded = excluded;
        }
    }

    /// Keeps the list of the tables that are left out unasked in a data directory, for `status`.
    pub fn save_left_out(&mut self, directory: &Path) {
        if self.saved.as_ref() != Some(&self.adopter.unasked) {
            match LeftOut::save(directory, &self.adopter.unasked) {
                Ok(()) => self.saved = Some(self.adopter.unasked.clone()),
                Err(error) => debug!("{error}"),
            }
        }
    }

    /// A table's sightings that no poll has judged. The journal drops the others a little later.
    fn unjudged<'s>(
        &self,
        oid: TableOid,
        all: &'s [Sighting],
    ) -> impl Iterator<Item = &'s Sighting> {
        let judged_to = self.tables.get(oid).map(|table| table.judged_to);
        (all.iter()).filter(move |sighting| Some(sighting.to) > judged_to)
    }

    fn sighted_tables(&self) -> BTreeSet<TableOid> {
        let outstanding = self.journal.outstanding();
        let sighted = (outstanding.sightings.iter())
            .filter(|(oid, all)| self.unjudged(**oid, all).next().is_some());
        sighted.map(|(oid, _)| *oid).collect()
    }

    /// Also says whether any table is not as it is tracked. If none is, it is not read in full.
    async fn read_catalog(&mut self, sql: &Sql) -> Result<(CatalogState, bool)> {
        failpoint::note("polls", format_args!("the catalog"));
        let polled_at = self.journal.tail().position;
        let published = self.adjust_publication(sql).await?;
        let sighted = self.sighted_tables();
        let catalog = self.survey(sql, published, &sighted).await?;
        if self.is_as_tracked(&catalog) && sighted.is_empty() {
            return Ok((catalog, false));
        }
        // Once more, so that the fingerprints and the shapes are of one moment.
        sql.begin_snapshot(LOCK_WAIT_MAX).await?;
        let snapshot = xacts::snapshot(sql).await?;
        let published = fingerprints::observe(sql, &self.binding.publication).await?;
        let mut catalog = self.survey(sql, published, &sighted).await?;
        catalog.polled_at = polled_at;
        self.trust_old_labels(&mut catalog.published);
        self.describe(sql, &mut catalog, &sighted).await?;
        sql.end_snapshot().await?;
        let end = xacts::wal_end(sql).await?.inserted;
        xacts::nudge(sql).await?;
        self.journal.when(|tail| tail.position >= end).await;
        failpoint::hold("catalog-read");
        for (oid, all) in &self.journal.outstanding().sightings {
            // Of any other, it is not known whether the snapshot has it, or in which shape.
            let is_examined = sighted.contains(oid)
                || catalog.descriptions.contains_key(oid)
                || self.tables.get(*oid).is_some();
            let seen = (self.unjudged(*oid, all)).take_while(|sighting| {
                let needs_labels = matches!(sighting.what, Sighted::Label(_) | Sighted::OldLabels);
                let is_described = sighted.contains(oid) || catalog.descriptions.contains_key(oid);
                is_examined && snapshot.sees(sighting.xid) && (is_described || !needs_labels)
            });
            let seen: Vec<Sighting> = seen.cloned().collect();
            if !seen.is_empty() {
                catalog.sightings.insert(*oid, seen);
            }
        }
        Ok((catalog, true))
    }

    /// Finds out what has become of the tables that are not `published`, and of the masks.
    async fn survey(
        &self,
        sql: &Sql,
        mut published: BTreeMap<TableOid, Observed>,
        sighted: &BTreeSet<TableOid>,
    ) -> Result<CatalogState> {
        let tracked = self.tables.all();
        let left_out = self.binding.left_out(sql).await?;
        published.retain(|oid, _| !left_out.contains(oid));
        let excluded =
            match self.binding.tables.is_none() && !self.binding.changes.removed.is_empty() {
                true => self.binding.excluded(sql).await?,
                false => left_out,
            };
        // After the tables were listed, so that each of them has been judged as new.
        self.masks
            .survey(sql, |oid| !tracked.contains_key(&oid))
            .await?;
        let is_replaced = |known: &&TableState| {
            published.get(&known.oid).is_some_and(|now| {
                let (old, new) = (&known.fingerprint, &now.fingerprint);
                old.membership != new.membership && self.guard.is_same_membership(old, new)
            })
        };
        let absent: Vec<TableOid> = (tracked.keys().chain(sighted).copied())
            .filter(|oid| !published.contains_key(oid))
            .collect();
        let mut unpublished = BTreeSet::new();
        if !absent.is_empty() {
            unpublished.extend(fingerprints::existing(sql, &absent).await?);
        }
        unpublished.extend(absent.iter().filter(|oid| excluded.contains(oid)));
        let mut still_members = self
            .handover
            .still_members(sql, tracked, &published)
            .await?;
        still_members.extend(tracked.values().filter(is_replaced).map(|known| known.oid));
        // Before the first poll, the settings may have been others.
        let is_after_change = self.polled_at.is_none() && self.binding.changes.revision > 0;
        let admitted = (published.keys().copied())
            .filter(|oid| is_after_change || self.was_excluded.contains(oid));
        let mask_changes = self.masks.claim_changes();
        let mut remasked = self.masks.claim_repairs();
        remasked.extend(mask_changes.keys());
        Ok(CatalogState {
            still_members,
            admitted: admitted.collect(),
            published,
            unpublished,
            excluded,
            mask_changes,
            time: Timestamp::now(),
            withdrawn: self.adopter.withdrawn.clone(),
            remasked,
            ..CatalogState::default()
        })
    }

    /// A label can be new to a table, with a new column, and still be older than the last poll. No
    /// row of that column can then hold another name for it.
    fn trust_old_labels(&self, published: &mut BTreeMap<TableOid, Observed>) {
        let Some(last_poll) = &self.polled_at else {
            return;
        };
        for (oid, now) in published {
            let known =
                (self.tables.get(*oid)).and_then(|known| known.fingerprint.details.as_ref());
            let is_old = |label: &&Label| {
                Xid32(label.writer).widen(last_poll.xmax) < last_poll.xmin
                    && known
                        .is_some_and(|known| known.labels.iter().all(|old| old.oid != label.oid))
            };
            let labels = (now.fingerprint.details.iter()).flat_map(|details| &details.labels);
            (now.trusted_labels).extend(labels.filter(is_old).map(|label| label.oid));
        }
    }

    fn is_as_tracked(&self, catalog: &CatalogState) -> bool {
        let is_unchanged = |known: &TableState| {
            let oid = &known.oid;
            let now = catalog.published.get(oid);
            let is_withdrawn = catalog.withdrawn.contains(oid);
            let is_excluded = catalog.excluded.contains(oid);
            match known.membership {
                _ if catalog.mask_changes.contains_key(oid) => false,
                Membership::Left | Membership::Withdrawn if is_excluded => false,
                Membership::Published => {
                    known.shape.is_some()
                        && now.is_some_and(|now| now.fingerprint == known.fingerprint)
                        && !catalog.remasked.contains(oid)
                }
                Membership::Left => catalog.unpublished.contains(oid) && !is_withdrawn,
                Membership::Withdrawn | Membership::Excluded => catalog.unpublished.contains(oid),
                Membership::Dropped => now.is_none(),
            }
        };
        let tracked = self.tables.all();
        tracked.values().all(is_unchanged)
            && catalog
                .published
                .keys()
                .all(|oid| tracked.contains_key(oid))
    }

    /// Describes each table that may have another shape, and measures each new partition.
    async fn describe(
        &self,
        sql: &Sql,
        catalog: &mut CatalogState,
        sighted: &BTreeSet<TableOid>,
    ) -> Result<()> {
        let may_differ = |(oid, now): &(&TableOid, &Observed)| {
            let is_unchanged = self
                .tables
                .get(**oid)
                .is_some_and(|known| known.shape.is_some() && known.fingerprint == now.fingerprint);
            !is_unchanged || sighted.contains(oid) || catalog.remasked.contains(oid)
        };
        let oids = catalog
            .published
            .iter()
            .filter(may_differ)
            .map(|(oid, _)| *oid)
            .collect();
        let mut types = Catalog::default();
        let mut new_leaves = Vec::new();
        for message in relation_messages(sql, &self.binding.publication, &oids).await? {
            let known = self.tables.get(message.oid);
            match Description::read(sql, &mut types, self.masks, &message, known).await {
                Ok(description) => _ = catalog.descriptions.insert(message.oid, description),
                Err(error) if error.is_retryable() => return Err(error),
                // Capture, or the table's job, meets the same error and reports it.
                Err(error) => debug!("cannot describe {}: {}", message.name, error.cause),
            }
            let now = &catalog.published[&message.oid];
            let leaves = now
                .fingerprint
                .files
                .iter()
                .map(|(leaf, _)| TableOid(*leaf));
            let is_new =
                |leaf: &TableOid| known.is_some_and(|old| !old.fingerprint.has_leaf(*leaf));
            new_leaves.extend(leaves.filter(is_new));
        }
        if !new_leaves.is_empty() {
            catalog.empty_leaves = fingerprints::empty(sql, &new_leaves).await?;
        }
        Ok(())
    }

    /// Adopts and withdraws tables, and returns those that are published afterwards.
    async fn adjust_publication(&mut self, sql: &Sql) -> Result<BTreeMap<TableOid, Observed>> {
        let name = &self.binding.publication;
        let published = fingerprints::observe(sql, name).await?;
        if published.is_empty() && publication::find(sql, name).await?.is_none() {
            return Err(
                Error::diverged(format!("publication {name} no longer exists"))
                    .remedy("start with `pgwake run --resync`"),
            );
        }
        let tracked = self.tables.all();
        let adjusted = self
            .adopter
            .adjust(sql, self.binding, self.guard, tracked, &published);
        if adjusted.await? {
            return fingerprints::observe(sql, name).await;
        }
        Ok(published)
    }
}

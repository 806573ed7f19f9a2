//! Polls the source's catalog. It takes no lock on any table.

use std::collections::{BTreeMap, BTreeSet};

use super::adopt::Adopter;
use super::tracked::{CatalogState, Changed, TrackedTables};
use crate::capture::{Masks, SourceBinding};
use crate::postgres::fingerprints::{self, Observed};
use crate::postgres::{Guard, Sql, publication, xacts};
use crate::row::TableOid;
use crate::types::{Error, Result, XidSnapshot};

/// Keeps the tracked tables, the publication and the masks up to date with the catalog.
pub struct SchemaWatch<'a> {
    pub tables: TrackedTables,
    binding: &'a SourceBinding,
    masks: &'a Masks,
    guard: &'a Guard,
    adopter: Adopter,
    /// The source's snapshot at the last poll. No DDL has committed while it stays the same.
    polled_at: Option<XidSnapshot>,
}

/// What a poll found. Until it is given to `note_journaled`, the next poll finds it again.
pub struct Polled {
    pub changed: Changed,
    snapshot: XidSnapshot,
}

impl<'a> SchemaWatch<'a> {
    pub fn new(
        tables: TrackedTables,
        binding: &'a SourceBinding,
        masks: &'a Masks,
        guard: &'a Guard,
    ) -> Self {
        Self {
            tables,
            binding,
            masks,
            guard,
            adopter: Adopter::default(),
            polled_at: None,
        }
    }

    /// Finds the tables that have changed. On an idle source it costs one small query. `ending` is
    /// as for `TrackedTables::diff`.
    pub async fn poll(&mut self, sql: &Sql, ending: Option<TableOid>) -> Result<Polled> {
        let snapshot = xacts::snapshot(sql).await?;
        let has_work_left = self.adopter.must_retry || !self.masks.claim_repairs().is_empty();
        let mut changed = Changed::new();
        if has_work_left || self.polled_at.as_ref() != Some(&snapshot) {
            let catalog = self.read_catalog(sql).await?;
            changed = self.tables.diff(&catalog, ending);
        }
        Ok(Polled { changed, snapshot })
    }

    /// Takes note that what a poll found is in the journal.
    pub fn note_journaled(&mut self, polled: Polled) {
        self.tables.apply(polled.changed);
        self.polled_at = Some(polled.snapshot);
        self.masks.note_repairs_journaled();
    }

    async fn read_catalog(&mut self, sql: &Sql) -> Result<CatalogState> {
        let published = self.adjust_publication(sql).await?;
        let tracked = self.tables.all();
        // After the tables were listed, so that each of them has been judged as new.
        self.masks
            .survey(sql, |oid| !tracked.contains_key(&oid))
            .await?;
        let remasked = self.masks.claim_repairs();
        let mut still_members = BTreeSet::new();
        let mut absent = Vec::new();
        for (&oid, known) in tracked {
            match published.get(&oid) {
                Some(now)
                    if self
                        .guard
                        .is_same_membership(&known.fingerprint, &now.fingerprint) =>
                {
                    still_members.insert(oid);
                }
                Some(_) => {}
                None => absent.push(oid),
            }
        }
        let mut unpublished = BTreeSet::new();
        if !absent.is_empty() {
            unpublished.extend(fingerprints::existing(sql, &absent).await?);
        }
        Ok(CatalogState {
            published,
            unpublished,
            withdrawn: self.adopter.withdrawn.clone(),
            still_members,
            remasked,
        })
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

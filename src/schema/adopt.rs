//! Keeps pgwake's own publication to the tables that the user meant and that are safe to publish.

use std::collections::{BTreeMap, BTreeSet};

use tracing::warn;

use super::census::{Census, LeftOut, Scope};
use crate::capture::SourceBinding;
use crate::journal::{Membership, TableState};
use crate::postgres::fingerprints::Observed;
use crate::postgres::{Candidate, Guard, Sql, candidates, hazards, publication, with_descendants};
use crate::row::TableOid;
use crate::types::Result;

/// Adds new and repaired tables to the publication, and takes unfit ones out. A publication of the
/// user's is never changed: it only gets warnings.
#[derive(Default)]
pub struct Adopter {
    /// Tables that are out of the publication by pgwake's doing, not the user's.
    pub withdrawn: BTreeSet<TableOid>,
    /// A change to the publication failed, so the next poll must try again even if the catalog is
    /// the same.
    pub must_retry: bool,
    /// The tables that are not followed, though no setting asks for that.
    pub unasked: Vec<LeftOut>,
    warned: BTreeSet<String>,
}

impl Adopter {
    /// Brings the publication up to date with the source's tables, and says whether that changed
    /// it.
    pub async fn adjust(
        &mut self,
        sql: &Sql,
        binding: &SourceBinding,
        guard: &Guard,
        tracked: &BTreeMap<TableOid, TableState>,
        published: &BTreeMap<TableOid, Observed>,
    ) -> Result<bool> {
        let all = candidates(sql).await?;
        let left_out = binding.left_out(sql).await?;
        let before: BTreeSet<TableOid> = published.keys().copied().collect();
        let mut members = before.clone();
        // A table that is renamed between the two queries must not be published for a moment.
        let is_left_out =
            |table: &Candidate| left_out.contains(&table.oid) || !binding.patterns.passes(table);
        let (unwanted, candidates): (Vec<_>, Vec<_>) = all.iter().cloned().partition(is_left_out);
        if binding.tables.is_some() {
            self.must_retry = false;
            let wanted = Self::wanted(
                &candidates,
                binding,
                tracked,
                &(&before - &left_out),
                guard.withdrawn(sql).await?.tables.into_keys(),
            );
            for table in &unwanted {
                // As a withdrawn one, it keeps its column list and row filter for its return.
                if members.contains(&table.oid) {
                    let withdrawn = guard.withdraw(sql, table.oid).await;
                    self.note_outcome(withdrawn.map(|()| members.remove(&table.oid)))?;
                }
            }
            for table in &candidates {
                self.adjust_table(sql, guard, table, wanted.contains(&table.oid), &mut members)
                    .await?;
            }
            // Last, because the guard may take a table out at any time.
            self.withdrawn = guard.withdrawn(sql).await?.tables.into_keys().collect();
        }
        let has_changed = members != before;
        let census = Census {
            scope: &Scope::of(binding, tracked),
            candidates: &all,
            published: &members,
            withdrawn: &self.withdrawn,
            unreadable: &BTreeMap::new(),
            is_for_all_tables: binding.tables.is_none()
                && publication::is_for_all_tables(sql, &binding.publication).await?,
        };
        self.unasked = census
            .entries()
            .into_iter()
            .filter_map(LeftOut::unasked)
            .collect();
        members.retain(|oid| !left_out.contains(oid));
        for warning in binding.patterns.warnings(&all, &members) {
            self.warn_once(warning);
        }
        hazards(&candidates, &members)
            .iter()
            .for_each(|hazard| self.warn_once(hazard.to_string()));
        if published.values().any(|table| !table.is_complete)
            && let Some(existing) = publication::find(sql, &binding.publication).await?
            && let Some(omission) = existing.omission(&binding.publication)
        {
            self.warn_once(omission.to_string());
        }
        let followed = published.iter().filter(|(oid, _)| members.contains(oid));
        for (_, table) in followed.filter(|(_, table)| table.has_unlogged_leaf) {
            self.warn_once(format!(
                "{} has an unlogged partition, whose changes Postgres does not publish; \
                 give it ALTER TABLE … SET LOGGED",
                table.fingerprint.name
            ));
        }
        Ok(has_changed)
    }

    /// The tables that belong in the publication, if they are fit. One that the user took out does
    /// not.
    fn wanted(
        candidates: &[Candidate],
        binding: &SourceBinding,
        tracked: &BTreeMap<TableOid, TableState>,
        published: &BTreeSet<TableOid>,
        withdrawn: impl Iterator<Item = TableOid>,
    ) -> BTreeSet<TableOid> {
        let named = binding.tables.as_deref().unwrap_or_default();
        let is_wanted = |table: &&Candidate| match tracked.get(&table.oid) {
            Some(known) if !known.is_given_up() => known.membership == Membership::Withdrawn,
            _ if binding.takes_all => !table.only_by_name,
            _ => named.contains(&table.name),
        };
        let mut wanted: BTreeSet<TableOid> = candidates
            .iter()
            .filter(is_wanted)
            .map(|table| table.oid)
            .collect();
        // The children of a withdrawn table that is left out are not wanted for its sake.
        let is_candidate: BTreeSet<TableOid> = candidates.iter().map(|table| table.oid).collect();
        wanted.extend(withdrawn.filter(|oid| is_candidate.contains(oid)));
        let family = with_descendants(candidates, wanted.union(published).copied().collect());
        let is_new = |oid: &TableOid| {
            (tracked.get(oid)).is_none_or(|known| known.membership == Membership::Excluded)
        };
        wanted.extend(family.into_iter().filter(is_new));
        wanted
    }

    async fn adjust_table(
        &mut self,
        sql: &Sql,
        guard: &Guard,
        table: &Candidate,
        is_wanted: bool,
        members: &mut BTreeSet<TableOid>,
    ) -> Result<()> {
        let altered = match (members.contains(&table.oid), table.obstacle()) {
            (true, _) if table.unfit.is_some() => guard
                .withdraw(sql, table.oid)
                .await
                .map(|()| members.remove(&table.oid)),
            (false, None) if is_wanted => guard
                .admit(sql, table.entry())
                .await
                .map(|()| members.insert(table.oid)),
            (false, Some(obstacle)) if is_wanted => {
                self.warn_once(format!("leaving out {}: {obstacle}", table.name));
                return Ok(());
            }
            _ => return Ok(()),
        };
        self.note_outcome(altered)
    }

    fn note_outcome(&mut self, altered: Result<bool>) -> Result<()> {
        match altered {
            Ok(_) => {}
            Err(error) if error.is_retryable() && !error.is_busy() => return Err(error),
            Err(error) => {
                self.must_retry = true;
                self.warn_once(format!("{}; it will be tried again", error.cause));
            }
        }
        Ok(())
    }

    fn warn_once(&mut self, warning: String) {
        if !self.warned.contains(&warning) {
            warn!("{warning}");
            self.warned.insert(warning);
        }
    }
}

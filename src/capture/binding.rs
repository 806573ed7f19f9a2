//! What a data directory follows.

use std::collections::{BTreeMap, BTreeSet};

use super::changes::Changes;
use super::journal_name::JournalName;
use super::mask::{Mask, PatternMask, Rule, Rules, Treatment};
use super::patterns::Patterns;
use super::selection::{Selection, same_tables};
use crate::postgres::fingerprints::{self, Observed};
use crate::postgres::publication::{Entry, Noted};
use crate::postgres::server::{self, Identity};
use crate::postgres::{
    Candidate, Lineage, Published, Source, Sql, candidates, choose_tables, lineages,
    published_tables_but,
};
use crate::row::TableOid;
use crate::types::{Error, Result, TableName};

/// The source, slot, tables and masks of a pipeline. Only start-up changes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceBinding {
    pub identity: Identity,
    pub slot: String,
    pub publication: String,
    /// The tables of a publication that pgwake creates, less their descendants; `None` for the
    /// user's.
    pub tables: Option<Vec<TableName>>,
    /// No table was named, so new ones join that publication.
    pub takes_all: bool,
    /// Random, and the same in every directory that shares this journal.
    pub id: String,
    pub journal: JournalName,
    /// The slot was another consumer's, so a first start that fails must leave it alone.
    pub taken_over: bool,
    pub masks: Vec<Mask>,
    /// Tells whether a later run has the same hash key.
    pub key_check: Option<String>,
    pub patterns: Patterns,
    pub pattern_masks: Vec<PatternMask>,
    pub changes: Changes,
}

impl SourceBinding {
    /// What a publication of pgwake's own starts with: `tables`, and the descendants of those that
    /// the user named.
    pub async fn tables_to_publish(&self, sql: &Sql) -> Result<Vec<Entry>> {
        let all = candidates(sql).await?;
        let listed = self.tables.as_deref().unwrap_or_default();
        if !self.takes_all {
            return Ok(
                choose_tables(&all, listed, |table| self.patterns.passes(table))?
                    .into_iter()
                    .map(Candidate::entry)
                    .collect(),
            );
        }
        let listed: BTreeSet<&TableName> = listed.iter().collect();
        let is_fit =
            |table: &&Candidate| listed.contains(&table.name) && table.obstacle().is_none();
        Ok(all.iter().filter(is_fit).map(Candidate::entry).collect())
    }

    /// The tables that are not followed even if the publication has them.
    pub async fn left_out(&self, sql: &Sql) -> Result<BTreeSet<TableOid>> {
        self.unwanted(sql, self.tables.is_some()).await
    }

    /// The same, and those that only a former publication had.
    pub async fn excluded(&self, sql: &Sql) -> Result<BTreeSet<TableOid>> {
        self.unwanted(sql, true).await
    }

    async fn unwanted(&self, sql: &Sql, with_removed: bool) -> Result<BTreeSet<TableOid>> {
        let removed = Some(&self.changes.removed).filter(|all| with_removed && !all.is_empty());
        if self.patterns.is_empty() && removed.is_none() {
            return Ok(BTreeSet::new());
        }
        let is_unwanted = |(oid, table): &(TableOid, Lineage)| {
            removed.is_some_and(|removed| removed.contains(oid))
                || (self.patterns.objection(&table.name, &table.ancestors)).is_some()
        };
        let all = lineages(sql, None).await?.into_iter();
        Ok(all.filter(is_unwanted).map(|(oid, _)| oid).collect())
    }

    /// The fingerprint of each table that is followed.
    pub async fn observe(&self, sql: &Sql) -> Result<BTreeMap<TableOid, Observed>> {
        let mut published = fingerprints::observe(sql, &self.publication).await?;
        let left_out = self.left_out(sql).await?;
        published.retain(|oid, _| !left_out.contains(oid));
        Ok(published)
    }

    /// The tables that are followed. Refuses one that the role cannot read whole.
    pub async fn followed(&self, sql: &Sql) -> Result<Vec<Published>> {
        published_tables_but(sql, &self.publication, &self.left_out(sql).await?).await
    }

    pub fn mask_rules(&self) -> Rules {
        let columns = self.masks.iter().cloned().map(Rule::Column);
        let patterns = self.pattern_masks.iter().cloned().map(Rule::Pattern);
        Rules {
            all: columns.chain(patterns).collect(),
            first: self.changes.first_masks.clone(),
        }
    }

    pub fn has_hash_mask(&self) -> bool {
        let rules = self.mask_rules().all;
        rules.iter().any(|rule| rule.treatment() == Treatment::Hash)
    }

    /// The tables, the publication and the masks, as settings would name them.
    pub fn selection(&self) -> Selection {
        let is_own_name = self.tables.is_some() && self.publication == self.slot;
        Selection {
            tables: self
                .tables
                .clone()
                .filter(|_| !self.takes_all)
                .unwrap_or_default(),
            publication: (!is_own_name).then(|| self.publication.clone()),
            masks: self
                .masks
                .iter()
                .map(|mask| (mask.name.clone(), mask.treatment))
                .collect(),
            patterns: self.patterns.clone(),
            pattern_masks: (self.pattern_masks.iter())
                .map(|mask| (mask.pattern.clone(), mask.treatment))
                .collect(),
            ..Selection::default()
        }
    }

    /// Tells a checkpoint in this journal from one in any other.
    pub fn journal_id(&self) -> &str {
        self.journal.id.as_ref().unwrap_or(&self.id)
    }

    /// Whether the publication's comment says that its slot has passed to another directory.
    pub fn has_lost_slot(&self, noted: &Noted<'_>) -> bool {
        noted.slot == self.slot && (noted.id != self.id || noted.journal > self.journal.number)
    }

    /// Refuses another server or database.
    pub async fn check_source(&self, source: &Source) -> Result<()> {
        self.identity.check_same(&server::identity(source).await?)
    }

    /// Refuses another slot, or another hash key.
    pub fn check_selection(&self, selection: &Selection) -> Result<()> {
        if (selection.slot.as_ref()).is_some_and(|slot| *slot != self.slot) {
            let cause = format!("this data directory follows slot {}", self.slot);
            return Err(Error::invalid_input(cause).remedy(
                "leave --slot as it was; or add --resync, which makes the new slot, \
                 drops the old one, and sends what differs",
            ));
        }
        self.check_hash_key(selection)
    }

    /// A new key gives every value a new hash, so it takes an explicit word.
    pub fn check_hash_key(&self, selection: &Selection) -> Result<()> {
        let stays_hashed = |rule: &Rule| {
            rule.treatment() == Treatment::Hash
                && !match rule {
                    Rule::Column(mask) => selection.unmasks(&mask.name),
                    Rule::Pattern(mask) => selection.unmasks_pattern(&mask.pattern),
                }
        };
        let given = selection.key_check();
        if self.key_check.is_none()
            || self.key_check == given
            || (given.is_some() && selection.changes_hash_key)
            || !self.mask_rules().all.iter().any(stays_hashed)
        {
            return Ok(());
        }
        let cause = "this pipeline has a hash key, and PGWAKE_HASH_KEY is missing or another";
        Err(Error::invalid_input(cause).remedy(
            "set it to that key; or set a new one, and start once with \
             `pgwake run --rehash`, which sends the hashed tables again",
        ))
    }

    /// Whether a first copy that was begun for this binding is also one for `selection`. That may
    /// name fewer masks, since its start can have kept some of an earlier one.
    pub fn serves(&self, selection: &Selection) -> bool {
        let own = self.selection();
        let has_same_tables = |tables: &Vec<TableName>| match &selection.tables[..] {
            [] => self.takes_all,
            named => same_tables(named, tables),
        };
        (selection.slot.as_ref()).is_none_or(|slot| *slot == self.slot)
            && (selection.publication.as_ref()).map_or(!selection.clears("publication"), |name| {
                *name == self.publication
            })
            && self.tables.as_ref().is_none_or(has_same_tables)
            && selection.patterns == self.patterns
            && selection.masks.is_subset(&own.masks)
            && selection.pattern_masks == own.pattern_masks
            && (self.key_check.is_none() || self.key_check == selection.key_check())
    }
}

//! What a data directory follows.

use std::collections::BTreeSet;

use super::mask::Mask;
use super::selection::{Selection, same_tables};
use crate::postgres::publication::Entry;
use crate::postgres::server::{self, Identity};
use crate::postgres::{Candidate, Source, Sql, candidates, choose_tables};
use crate::types::{Error, Result, TableName};

/// The source, slot, publication and masks of a pipeline, fixed at its first start.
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
    /// The slot was another consumer's, so a first start that fails must leave it alone.
    pub taken_over: bool,
    pub masks: Vec<Mask>,
    /// Tells whether a later run has the same hash key.
    pub key_check: Option<String>,
}

impl SourceBinding {
    /// What a publication of pgwake's own starts with: `tables`, and the descendants of those that
    /// the user named.
    pub async fn tables_to_publish(&self, sql: &Sql) -> Result<Vec<Entry>> {
        let all = candidates(sql).await?;
        let listed = self.tables.as_deref().unwrap_or_default();
        if !self.takes_all {
            return Ok(choose_tables(&all, listed)?
                .into_iter()
                .map(Candidate::entry)
                .collect());
        }
        let listed: BTreeSet<&TableName> = listed.iter().collect();
        let is_fit =
            |table: &&Candidate| listed.contains(&table.name) && table.obstacle().is_none();
        Ok(all.iter().filter(is_fit).map(Candidate::entry).collect())
    }

    /// The tables, the publication and the masks that its first start was asked for.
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
            ..Selection::default()
        }
    }

    /// Refuses another server or database.
    pub async fn check_source(&self, source: &Source) -> Result<()> {
        self.identity.check_same(&server::identity(source).await?)
    }

    /// Refuses a selection that differs from the first start's: it would be ignored. It may name
    /// fewer masks, since that start can have kept some of an earlier one.
    pub fn check_selection(&self, selection: &Selection) -> Result<()> {
        let difference = if selection
            .slot
            .as_ref()
            .is_some_and(|slot| *slot != self.slot)
        {
            format!("slot {}", self.slot)
        } else if selection
            .publication
            .as_ref()
            .is_some_and(|name| *name != self.publication)
        {
            format!("publication {}", self.publication)
        } else if !selection.tables.is_empty()
            && self
                .tables
                .as_ref()
                .is_some_and(|tables| !same_tables(&selection.tables, tables))
        {
            "other tables than --table names".into()
        } else if !selection.masks.is_subset(&self.selection().masks) {
            "its tables with other masks".into()
        } else if self.key_check.is_some() && self.key_check != selection.key_check() {
            "its tables with a hash key, and PGWAKE_HASH_KEY is missing or another".into()
        } else {
            return Ok(());
        };
        Err(
            Error::invalid_input(format!("this data directory follows {difference}"))
                .remedy("leave that setting as it was at the first start, or use a new --dir"),
        )
    }
}

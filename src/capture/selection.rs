//! What the user asks to follow.

use std::collections::BTreeSet;

use super::mask::{ColumnName, HashKey, Treatment};
use crate::types::TableName;

/// The tables, publication, slot and masks that the settings name.
#[derive(Clone, Default)]
pub struct Selection {
    pub tables: Vec<TableName>,
    pub publication: Option<String>,
    pub slot: Option<String>,
    /// The slot and the publication exist, and the tables are not to be copied.
    pub take_over: bool,
    pub masks: BTreeSet<(ColumnName, Treatment)>,
    /// Masks that only an earlier, unfinished start gave. One that names nothing was a typo.
    pub earlier_masks: BTreeSet<(ColumnName, Treatment)>,
    /// Masks in the file or a variable that a higher layer of the same setting hides.
    pub shadowed_masks: BTreeSet<(ColumnName, Treatment)>,
    pub hash_key: Option<HashKey>,
}

impl Selection {
    /// This selection, with whatever an `earlier` start gave and this one leaves out.
    pub fn after(&self, earlier: &Self) -> Self {
        let is_silent = self.tables.is_empty() && self.publication.is_none();
        let scope = if is_silent { earlier } else { self };
        let is_given_again = |name: &ColumnName| self.masks.iter().any(|(given, _)| given == name);
        let left_out = earlier
            .masks
            .iter()
            .filter(|(name, _)| !is_given_again(name))
            .cloned();
        let corrects_something = !is_silent || !self.masks.is_empty();
        Self {
            tables: scope.tables.clone(),
            publication: scope.publication.clone(),
            masks: self.masks.iter().cloned().chain(left_out.clone()).collect(),
            earlier_masks: left_out.filter(|_| corrects_something).collect(),
            ..self.clone()
        }
    }

    /// For a first start: a flag adds to the masks in the file, where other settings replace.
    pub fn with_shadowed_masks(&self) -> Self {
        let is_given = |name: &ColumnName| self.masks.iter().any(|(given, _)| given == name);
        let hidden = self
            .shadowed_masks
            .iter()
            .filter(|(name, _)| !is_given(name));
        Self {
            masks: self.masks.iter().chain(hidden).cloned().collect(),
            ..self.clone()
        }
    }

    /// Whether both name the same tables, publication and masks.
    pub fn has_scope_of(&self, other: &Self) -> bool {
        self.tables == other.tables
            && self.publication == other.publication
            && self.masks == other.masks
    }

    pub fn is_empty(&self) -> bool {
        self.has_scope_of(&Self::default())
    }

    /// Tells whether a later run has the same key, without giving it away.
    pub fn key_check(&self) -> Option<String> {
        self.hash_key
            .as_ref()
            .map(|key| key.hash(b"pgwake key check")[..8].into())
    }
}

/// Whether the names that the user wrote mean exactly the `actual` tables.
pub fn same_tables(wanted: &[TableName], actual: &[TableName]) -> bool {
    let found: Option<Vec<&TableName>> = wanted
        .iter()
        .map(|name| name.find(actual, |each| each))
        .collect();
    found.is_some_and(|found| actual.iter().all(|name| found.contains(&name)))
}

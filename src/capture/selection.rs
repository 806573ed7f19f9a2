//! What the user asks to follow.

use std::collections::BTreeSet;

use super::mask::{ColumnName, HashKey, Treatment};
use super::patterns::{Pattern, Patterns};
use crate::types::TableName;

/// The tables, publication, slot and masks that the settings name.
#[derive(Clone, Default)]
pub struct Selection {
    pub tables: Vec<TableName>,
    pub patterns: Patterns,
    pub publication: Option<String>,
    pub slot: Option<String>,
    /// The slot and the publication exist, and the tables are not to be copied.
    pub take_over: bool,
    pub masks: BTreeSet<(ColumnName, Treatment)>,
    /// From every layer.
    pub pattern_masks: BTreeSet<(Pattern, Treatment)>,
    /// Masks that only an earlier, unfinished start gave. One that names nothing was a typo.
    pub earlier_masks: BTreeSet<(ColumnName, Treatment)>,
    /// Masks in the file or a variable that a higher layer of the same setting hides.
    pub shadowed_masks: BTreeSet<(ColumnName, Treatment)>,
    /// The columns and patterns whose earlier masks are taken away.
    pub unmask: Vec<String>,
    pub hash_key: Option<HashKey>,
    /// That key is meant to differ from the last run's.
    pub changes_hash_key: bool,
    /// The settings that go back to their defaults. One that is merely left out stays.
    pub cleared: BTreeSet<String>,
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
            .filter(|(name, _)| !is_given_again(name) && !self.unmasks(name))
            .cloned();
        let kept_patterns = earlier.pattern_masks.iter().filter(|(pattern, _)| {
            !self.unmasks_pattern(pattern)
                && (self.pattern_masks.iter()).all(|(given, _)| given != pattern)
        });
        let corrects_something = !is_silent || !self.masks.is_empty();
        let tables = scope.tables.iter().filter(|_| !self.clears("table"));
        Self {
            tables: tables.cloned().collect(),
            patterns: self.patterns_after(&earlier.patterns),
            publication: (scope.publication.clone()).filter(|_| !self.clears("publication")),
            masks: self.masks.iter().cloned().chain(left_out.clone()).collect(),
            pattern_masks: kept_patterns.chain(&self.pattern_masks).cloned().collect(),
            earlier_masks: left_out.filter(|_| corrects_something).collect(),
            ..self.clone()
        }
    }

    pub fn clears(&self, setting: &str) -> bool {
        self.cleared.contains(setting)
    }

    /// Its patterns, with each of the two settings that it leaves out as it was `before`.
    pub fn patterns_after(&self, before: &Patterns) -> Patterns {
        let pick = |setting, given: &Vec<Pattern>, before: &Vec<Pattern>| {
            let is_left_out = given.is_empty() && !self.clears(setting);
            if is_left_out { before } else { given }.clone()
        };
        Patterns {
            include: pick("include", &self.patterns.include, &before.include),
            exclude: pick("exclude", &self.patterns.exclude, &before.exclude),
        }
    }

    /// Whether `--unmask` names this column.
    pub fn unmasks(&self, column: &ColumnName) -> bool {
        self.unmask.iter().any(|word| column.is_meant_by(word))
    }

    pub fn unmasks_pattern(&self, pattern: &Pattern) -> bool {
        self.unmask.iter().any(|word| word == pattern.as_str())
    }

    /// A flag adds to the masks in the file, where other settings replace.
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
            && self.patterns == other.patterns
            && self.publication == other.publication
            && self.masks == other.masks
            && self.pattern_masks == other.pattern_masks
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

//! The settings that say what is followed: tables, publication, slot and masks.

use std::collections::BTreeSet;

use clap::{ArgAction, Args};

use super::persistence::Persistence;
use crate::capture::{ColumnName, HashKey, Pattern, Patterns, Selection, Treatment};
use crate::postgres::slot;
use crate::types::{Result, TableName, parse_list};

/// The tables of one flag. It is an alias so that clap takes it for one value.
pub type TableList = Vec<TableName>;
type ColumnList = Vec<ColumnName>;

/// Which tables are followed, and through what.
#[derive(Args)]
pub struct ScopeSettings {
    /// A table to follow; may be repeated [default: every table that has a replica identity]
    #[arg(long, value_name = "SCHEMA.TABLE", value_parser = parse_list::<TableName>)]
    #[arg(add = Persistence::Bound)]
    pub table: Vec<TableList>,
    /// Follow only tables whose whole schema.table matches, in any case; may be repeated
    #[arg(long, value_name = "REGEX", add = Persistence::Bound)]
    pub include: Vec<Pattern>,
    /// Leave out tables whose whole schema.table matches, in any case; may be repeated
    #[arg(long, value_name = "REGEX", add = Persistence::Bound)]
    pub exclude: Vec<Pattern>,
    /// Follow this publication. It is created only if --table is given too
    #[arg(long, value_name = "NAME", add = Persistence::Bound)]
    pub publication: Option<String>,
    /// The replication slot to create [default: pgwake_<database>]
    #[arg(long, value_name = "NAME", value_parser = slot::check_name, add = Persistence::Bound)]
    pub slot: Option<String>,
    /// Go on from an existing slot, with no first copy: a lost directory's, or Debezium's with its
    /// --slot and --publication. With --resync, vouch for another server
    #[arg(long, default_value = "false", action = ArgAction::Set, add = Persistence::OneRun)]
    pub take_over: bool,
}

impl ScopeSettings {
    /// With no masks.
    pub fn selection(&self) -> Selection {
        Selection {
            tables: self.table.concat(),
            patterns: Patterns {
                include: self.include.clone(),
                exclude: self.exclude.clone(),
            },
            publication: self.publication.clone(),
            slot: self.slot.clone(),
            take_over: self.take_over,
            ..Selection::default()
        }
    }
}

/// Which columns are masked.
#[derive(Args)]
pub struct MaskSettings {
    /// Leave this column out; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE.COLUMN", value_parser = parse_list::<ColumnName>)]
    #[arg(add = Persistence::Bound)]
    exclude_column: Vec<ColumnList>,
    /// Replace this column's values with asterisks; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE.COLUMN", value_parser = parse_list::<ColumnName>)]
    #[arg(add = Persistence::Bound)]
    redact_column: Vec<ColumnList>,
    /// Replace this column's values with their keyed hash; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE.COLUMN", value_parser = parse_list::<ColumnName>)]
    #[arg(add = Persistence::Bound)]
    hash_column: Vec<ColumnList>,
    /// Leave out each column whose whole schema.table.column matches; may be repeated
    #[arg(long, value_name = "REGEX", add = Persistence::Bound)]
    exclude_column_pattern: Vec<Pattern>,
    /// Redact each column whose whole schema.table.column matches; may be repeated
    #[arg(long, value_name = "REGEX", add = Persistence::Bound)]
    redact_column_pattern: Vec<Pattern>,
    /// Hash each column whose whole schema.table.column matches; may be repeated
    #[arg(long, value_name = "REGEX", add = Persistence::Bound)]
    hash_column_pattern: Vec<Pattern>,
    /// Take an earlier run's mask away, and send the clear values; may be repeated
    #[arg(long, value_name = "COLUMN|REGEX", add = Persistence::OneRun)]
    pub unmask: Vec<String>,
    #[command(flatten)]
    pub key: HashKeySetting,
    /// Accept another hash key than the last run's, and send the hashed tables again
    #[arg(long, default_value = "false", action = ArgAction::Set, add = Persistence::OneRun)]
    pub rehash: bool,
}

impl MaskSettings {
    /// Each setting's name, its columns, and what it does to them.
    fn settings(&self) -> [(&str, &[ColumnList], Treatment); 3] {
        [
            ("exclude-column", &self.exclude_column, Treatment::Exclude),
            ("redact-column", &self.redact_column, Treatment::Redact),
            ("hash-column", &self.hash_column, Treatment::Hash),
        ]
    }

    pub fn masks(&self) -> BTreeSet<(ColumnName, Treatment)> {
        let mut masks = BTreeSet::new();
        for (_, lists, treatment) in self.settings() {
            masks.extend(lists.concat().into_iter().map(|column| (column, treatment)));
        }
        masks
    }

    /// The masks by pattern, of every layer.
    pub fn pattern_masks<'a>(
        &self,
        lower_values: impl Fn(&str) -> &'a [String],
    ) -> Result<BTreeSet<(Pattern, Treatment)>> {
        let mut masks = BTreeSet::new();
        for (given, treatment) in [
            (&self.exclude_column_pattern, Treatment::Exclude),
            (&self.redact_column_pattern, Treatment::Redact),
            (&self.hash_column_pattern, Treatment::Hash),
        ] {
            masks.extend(given.iter().map(|pattern| (pattern.clone(), treatment)));
            for text in lower_values(&format!("{}-pattern", treatment.setting())) {
                masks.insert((text.parse()?, treatment));
            }
        }
        Ok(masks)
    }

    /// The masks of the lower layers, which `masks` lacks where a higher one has that setting too.
    pub fn lower_masks<'a>(
        &self,
        lower_values: impl Fn(&str) -> &'a [String],
    ) -> Result<BTreeSet<(ColumnName, Treatment)>> {
        let mut masks = BTreeSet::new();
        for (name, _, treatment) in self.settings() {
            for list in lower_values(name) {
                let columns = parse_list::<ColumnName>(list)?;
                masks.extend(columns.into_iter().map(|column| (column, treatment)));
            }
        }
        Ok(masks)
    }
}

/// `--hash-key`, which `verify` needs too.
#[derive(Args)]
pub struct HashKeySetting {
    /// The key for --hash-column. It is never remembered
    #[arg(long, value_name = "TEXT", add = Persistence::Secret)]
    hash_key: Option<String>,
}

impl HashKeySetting {
    pub fn key(&self) -> Result<Option<HashKey>> {
        self.hash_key.as_deref().map(HashKey::new).transpose()
    }
}

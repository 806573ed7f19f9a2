//! A mask as the user gives it, and as the manifest keeps it.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::capture::patterns::Pattern;
use crate::journal::Coverage;
use crate::postgres::Sql;
use crate::row::TableOid;
use crate::types::{Error, Result, TableName, parse_list, quote_identifier};

const TARGETS: &str = include_str!("targets.sql");

/// What a mask does to a value. The strictest comes first,
/// and wins where several masks meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Treatment {
    Exclude,
    Redact,
    Hash,
}

impl Treatment {
    /// The setting that names a column for it.
    pub fn setting(self) -> &'static str {
        match self {
            Self::Exclude => "exclude-column",
            Self::Redact => "redact-column",
            Self::Hash => "hash-column",
        }
    }
}

/// `schema.table.column`, or `table.column` in `public`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ColumnName {
    pub table: TableName,
    pub column: String,
}

impl FromStr for ColumnName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let unquoted_dot =
            |&(at, _): &(usize, &str)| text[at..].matches('"').count().is_multiple_of(2);
        let split = text
            .rmatch_indices('.')
            .find(unquoted_dot)
            .and_then(|(at, _)| {
                Some(Self {
                    table: text[..at].parse().ok()?,
                    column: text[at + 1..].parse::<TableName>().ok()?.table,
                })
            });
        split.ok_or_else(|| {
            Error::invalid_input(format!("{text:?} is not a column name"))
                .remedy("write schema.table.column")
        })
    }
}

impl ColumnName {
    /// Whether the user's `word` names this column, as it is written or as Postgres would fold it.
    pub fn is_meant_by(&self, word: &str) -> bool {
        let folds_to = |from: &Self, to: &Self| from.table.find(&[to], |to| &to.table).is_some();
        let is_same = |other: &Self| {
            other.column == self.column && (folds_to(other, self) || folds_to(self, other))
        };
        parse_list::<Self>(word).is_ok_and(|names| names.iter().any(is_same))
    }

    /// As a setting would have it.
    pub fn spelled(&self) -> String {
        match self.column.contains(['.', ',', '"']) || self.column.trim() != self.column {
            true => format!("{}.{}", self.table, quote_identifier(&self.column)),
            false => self.to_string(),
        }
    }
}

impl fmt::Display for ColumnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.table, self.column)
    }
}

/// A mask, tied to its column by number as well, so that a rename does not uncover it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mask {
    pub name: ColumnName,
    pub treatment: Treatment,
    pub table: TableOid,
    pub number: i16,
    /// That of the binding when it was added or last changed.
    pub revision: u32,
}

/// A mask on every column whose `schema.table.column` matches, in new tables too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PatternMask {
    pub pattern: Pattern,
    pub treatment: Treatment,
    /// As for a `Mask`.
    pub revision: u32,
}

/// The key of `--hash-column`.
#[derive(Clone)]
pub struct HashKey(Hmac<Sha256>);

impl HashKey {
    pub fn new(secret: &str) -> Result<Self> {
        let key = Hmac::new_from_slice(secret.as_bytes())
            .ok()
            .filter(|_| secret.len() >= 16);
        key.map(Self).ok_or_else(|| {
            Error::invalid_input("the hash key is too short")
                .remedy("use 16 or more random characters")
        })
    }

    /// HMAC-SHA-256, in hexadecimal.
    pub fn hash(&self, text: &[u8]) -> String {
        let digest = self.0.clone().chain_update(text).finalize().into_bytes();
        digest
            .iter()
            .flat_map(|byte| [byte >> 4, byte & 15])
            .filter_map(|digit| char::from_digit(digit.into(), 16))
            .collect()
    }
}

/// A table that a mask's name may mean, as the catalog has it.
#[derive(Clone)]
pub struct MaskTarget {
    pub oid: TableOid,
    pub name: TableName,
    /// The number of the masked column, if the table has it.
    pub number: Option<i16>,
    pub is_key: bool,
    /// The table and its descendants. A mask on an ancestor reaches the tables below it.
    pub family: BTreeSet<TableOid>,
}

impl MaskTarget {
    /// The tables with that name, as it is written or as Postgres would fold it.
    pub async fn look_up(sql: &Sql, name: &ColumnName) -> Result<Vec<Self>> {
        let spellings = |part: &String| vec![part.clone(), part.to_ascii_lowercase()];
        let schemas = spellings(&name.table.schema);
        let tables = spellings(&name.table.table);
        let rows = sql
            .rows(TARGETS, &[&schemas, &tables, &name.column])
            .await?;
        let read = |row: &tokio_postgres::Row| {
            Ok(Self {
                oid: TableOid(row.try_get(0)?),
                name: TableName {
                    schema: row.try_get(1)?,
                    table: row.try_get(2)?,
                },
                number: row.try_get(3)?,
                is_key: row.try_get(4)?,
                family: row
                    .try_get::<_, Vec<u32>>(5)?
                    .into_iter()
                    .map(TableOid)
                    .collect(),
            })
        };
        rows.iter().map(read).collect()
    }
}

impl Mask {
    /// Ties `name` to a column of a followed table, or of an ancestor of one.
    pub fn resolve(
        name: &ColumnName,
        treatment: Treatment,
        targets: &[MaskTarget],
        followed: &[(TableOid, TableName)],
    ) -> Result<Self> {
        let is_followed =
            |target: &&MaskTarget| followed.iter().any(|(oid, _)| target.family.contains(oid));
        let reachable: Vec<&MaskTarget> = targets.iter().filter(is_followed).collect();
        let Some(target) = name.table.find(&reachable, |target| &target.name) else {
            let known = followed.iter().map(|(_, name)| name);
            let unknown = name.table.unknown("what is followed", known);
            return Err(match name.to_string().contains('*') {
                true => unknown.remedy(format!(
                    r"for a pattern, write --{}-pattern '.*\.email'",
                    treatment.setting()
                )),
                false => unknown,
            });
        };
        let Some(number) = target.number else {
            let cause = format!("table {} has no column {:?}", target.name, name.column);
            return Err(Error::not_found(cause).remedy("write it as the catalog spells it"));
        };
        if target.is_key && treatment != Treatment::Hash {
            let cause = format!("{name} is part of the key, so rows could not be told apart");
            return Err(Error::invalid_input(cause).remedy("mask it with --hash-column instead"));
        }
        Ok(Self {
            name: name.clone(),
            treatment,
            table: target.oid,
            number,
            revision: 0,
        })
    }

    /// What it covers before anything else has been looked at.
    pub(super) fn seed(&self) -> Coverage {
        Coverage {
            tables: [(self.table, [self.number].into())].into(),
            names: [self.name.column.clone()].into(),
            ..Coverage::default()
        }
    }

    /// Whether this is the very column that the user named.
    pub(super) fn is_named(&self, table: TableOid, column: &str) -> bool {
        table == self.table && column == self.name.column
    }
}

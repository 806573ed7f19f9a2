//! Finds the rows that differ, among those in the buckets that do. There may be as many as the
//! table has, so they are kept on disk.

use std::collections::BTreeSet;
use std::path::Path;

use rusqlite::Connection;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::replica::scratch;
use crate::row::{Layout, Tuple, members};
use crate::types::Result;

/// How the store's row differs from the source's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Missing,
    Extra,
    Different,
}

/// One row that differs, as `verify` prints it.
#[derive(Serialize)]
pub struct Difference<'a> {
    pub table: &'a str,
    pub kind: Kind,
    /// `None` for a keyless table.
    pub key: Option<&'a RawValue>,
    /// Those that differ.
    pub columns: Vec<String>,
    pub source: Option<&'a RawValue>,
    pub store: Option<&'a RawValue>,
}

/// `key` is empty for a keyless table. `surplus` is how many more the source has than the store.
const SCHEMA: &str = "CREATE TABLE suspects (
    key TEXT, row TEXT, surplus INTEGER, in_source INTEGER, tuple BLOB, PRIMARY KEY (key, row)
) WITHOUT ROWID";

/// Both sides' rows in the buckets that differ.
pub struct Suspects {
    db: Connection,
}

impl Suspects {
    pub fn new(directory: &Path) -> Result<Self> {
        Ok(Self {
            db: scratch(directory, SCHEMA)?,
        })
    }

    /// Adds a row. One of the source comes with its `tuple`, and one of the store without.
    pub fn add(&self, layout: &Layout, row: &str, tuple: Option<Tuple<'_>>) -> Result<()> {
        let key = layout.key_of(row)?.unwrap_or_default();
        let sql = "INSERT INTO suspects VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
                   SET surplus = surplus + excluded.surplus,
                       in_source = in_source + excluded.in_source";
        let surplus = if tuple.is_some() { 1 } else { -1 };
        let values = (key, row, surplus, tuple.is_some(), tuple.map(Tuple::bytes));
        Ok(self.db.prepare_cached(sql)?.execute(values).map(drop)?)
    }

    /// Leaves out the rows with this key, or for a keyless table this row.
    pub fn forget(&self, identity: &str) -> Result<()> {
        let sql = "DELETE FROM suspects WHERE key = ?1 OR (key = '' AND row = ?1)";
        Ok(self.db.prepare_cached(sql)?.execute([identity]).map(drop)?)
    }

    pub fn has_differences(&self) -> Result<bool> {
        Ok(self.db.query_row(
            "SELECT EXISTS (SELECT 1 FROM suspects WHERE surplus <> 0)",
            [],
            |row| row.get(0),
        )?)
    }

    /// Every row of the source among them, whether it differs or not.
    pub fn source_rows(&self, mut each: impl FnMut(Tuple<'_>) -> Result<()>) -> Result<()> {
        let mut statement = self
            .db
            .prepare("SELECT tuple, in_source FROM suspects WHERE in_source > 0")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            let (tuple, count): (Vec<u8>, u64) = row.try_into()?;
            (0..count).try_for_each(|_| each(Tuple::from_bytes(&tuple)))?;
        }
        Ok(())
    }

    /// Visits the differences. A row of the source and one of the store with the same key are one.
    pub fn report(
        &self,
        table: &str,
        mut each: impl FnMut(Difference<'_>) -> Result<()>,
    ) -> Result<()> {
        let sql = "SELECT key, row, surplus FROM suspects WHERE surplus <> 0 ORDER BY key, row";
        let mut statement = self.db.prepare(sql)?;
        let mut rows = statement.query([])?;
        // The last row, while the next may yet be its counterpart.
        let mut waiting: Option<Unmatched> = None;
        while let Some(found) = rows.next()? {
            let (key, row, surplus): (String, String, i64) = found.try_into()?;
            let side = if surplus > 0 {
                Side::Source
            } else {
                Side::VersionIndex
            };
            let next = Unmatched { key, row, side };
            for _ in 0..surplus.unsigned_abs() {
                match waiting.take() {
                    Some(last) if last.pairs_with(&next) => each(last.against(&next, table)?)?,
                    Some(last) => {
                        each(last.alone(table)?)?;
                        waiting = Some(next.clone());
                    }
                    None => waiting = Some(next.clone()),
                }
            }
        }
        waiting.map_or(Ok(()), |last| each(last.alone(table)?))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Source,
    VersionIndex,
}

/// A row that only one side has.
#[derive(Clone)]
struct Unmatched {
    /// Empty for a keyless table.
    key: String,
    row: String,
    side: Side,
}

impl Unmatched {
    fn pairs_with(&self, other: &Self) -> bool {
        !self.key.is_empty() && self.key == other.key && self.side != other.side
    }

    fn alone<'a>(&'a self, table: &'a str) -> Result<Difference<'a>> {
        let row = Some(serde_json::from_str(&self.row)?);
        let (kind, source, store) = match self.side {
            Side::Source => (Kind::Missing, row, None),
            Side::VersionIndex => (Kind::Extra, None, row),
        };
        Ok(Difference {
            table,
            kind,
            key: serde_json::from_str(&self.key).ok(),
            columns: Vec::new(),
            source,
            store,
        })
    }

    fn against<'a>(&'a self, other: &'a Self, table: &'a str) -> Result<Difference<'a>> {
        let (source, store) = match self.side {
            Side::Source => (&self.row, &other.row),
            Side::VersionIndex => (&other.row, &self.row),
        };
        Ok(Difference {
            table,
            kind: Kind::Different,
            key: serde_json::from_str(&self.key).ok(),
            columns: differing_columns(source, store)?,
            source: Some(serde_json::from_str(source)?),
            store: Some(serde_json::from_str(store)?),
        })
    }
}

fn differing_columns(source: &str, store: &str) -> Result<Vec<String>> {
    let sides = [members(source)?, members(store)?];
    let names: BTreeSet<&String> = sides.iter().flat_map(|side| side.keys()).collect();
    let value = |side: usize, name: &String| sides[side].get(name).map(|value| value.get());
    Ok(names
        .into_iter()
        .filter(|name| value(0, name) != value(1, name))
        .cloned()
        .collect())
}

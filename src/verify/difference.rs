//! Finds the rows that differ among those in doubt. There may be as many as the table has, so they wait on disk.

use std::collections::BTreeSet;
use std::path::Path;

use rusqlite::Connection;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::replica::scratch;
use crate::row::{Layout, Tuple, members};
use crate::types::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Missing,
    Extra,
    Different,
}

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
const SCHEMA: &str = "CREATE TABLE doubts (
    key TEXT, row TEXT, surplus INTEGER, in_source INTEGER, tuple BLOB, PRIMARY KEY (key, row)
) WITHOUT ROWID";

/// Both sides' rows in the buckets that differ.
pub struct Doubts {
    db: Connection,
}

impl Doubts {
    pub fn new(directory: &Path) -> Result<Self> {
        Ok(Self {
            db: scratch(directory, SCHEMA)?,
        })
    }

    /// A row of the source comes with its `tuple`, and one of the store without.
    pub fn add(&self, layout: &Layout, row: &str, tuple: Option<Tuple<'_>>) -> Result<()> {
        let key = layout.key_of(row)?.unwrap_or_default();
        let sql = "INSERT INTO doubts VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
                   SET surplus = surplus + excluded.surplus, in_source = in_source + excluded.in_source";
        let surplus = if tuple.is_some() { 1 } else { -1 };
        let values = (key, row, surplus, tuple.is_some(), tuple.map(Tuple::bytes));
        Ok(self.db.prepare_cached(sql)?.execute(values).map(drop)?)
    }

    /// Leaves out the rows with this key, or for a keyless table this row.
    pub fn forget(&self, identity: &str) -> Result<()> {
        let sql = "DELETE FROM doubts WHERE key = ?1 OR (key = '' AND row = ?1)";
        Ok(self.db.prepare_cached(sql)?.execute([identity]).map(drop)?)
    }

    pub fn has_differences(&self) -> Result<bool> {
        Ok(self.db.query_row(
            "SELECT EXISTS (SELECT 1 FROM doubts WHERE surplus <> 0)",
            [],
            |row| row.get(0),
        )?)
    }

    /// Every row of the source among them, whether it differs or not.
    pub fn source_rows(&self, mut each: impl FnMut(Tuple<'_>) -> Result<()>) -> Result<()> {
        let mut statement = self
            .db
            .prepare("SELECT tuple, in_source FROM doubts WHERE in_source > 0")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            let (tuple, count): (Vec<u8>, u64) = row.try_into()?;
            (0..count).try_for_each(|_| each(Tuple::from_bytes(&tuple)))?;
        }
        Ok(())
    }

    /// A row of the source and one of the store that have the same key are one difference.
    pub fn report(
        &self,
        table: &str,
        mut each: impl FnMut(Difference<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut give = |key: &str, source: Option<&str>, store: Option<&str>| {
            let raw = |text| serde_json::from_str::<&RawValue>(text);
            let (kind, columns) = match (source, store) {
                (Some(source), Some(store)) => (Kind::Different, differing_columns(source, store)?),
                (Some(_), None) => (Kind::Missing, Vec::new()),
                (None, _) => (Kind::Extra, Vec::new()),
            };
            each(Difference {
                table,
                kind,
                key: raw(key).ok(),
                columns,
                source: source.map(raw).transpose()?,
                store: store.map(raw).transpose()?,
            })
        };
        let mut statement = self
            .db
            .prepare("SELECT key, row, surplus FROM doubts WHERE surplus <> 0 ORDER BY key, row")?;
        let (mut rows, mut waiting) = (statement.query([])?, None::<(String, String, bool)>);
        while let Some(found) = rows.next()? {
            let (key, row, surplus): (String, String, i64) = found.try_into()?;
            for _ in 0..surplus.unsigned_abs() {
                match waiting.replace((key.clone(), row.clone(), surplus > 0)) {
                    Some((same, other, in_source))
                        if same == key && !key.is_empty() && in_source != (surplus > 0) =>
                    {
                        waiting = None;
                        if in_source {
                            give(&key, Some(&other), Some(&row))?
                        } else {
                            give(&key, Some(&row), Some(&other))?
                        }
                    }
                    Some((key, row, in_source)) => give(
                        &key,
                        in_source.then_some(&*row),
                        (!in_source).then_some(&*row),
                    )?,
                    None => {}
                }
            }
        }
        waiting.map_or(Ok(()), |(key, row, in_source)| {
            give(
                &key,
                in_source.then_some(&*row),
                (!in_source).then_some(&*row),
            )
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

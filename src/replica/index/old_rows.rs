//! Versions in Postgres's own text, kept only for a feed that sends full rows.
//! A document cannot stand in for them: `to_jsonb` drops what other encodings need.

use std::path::Path;

use rusqlite::{Connection, OptionalExtension};

use super::schema;
use super::write::VersionIndex;
use crate::replica::format::v1;
use crate::replica::mvcc::VersionId;
use crate::row::{Relation, Tuple};
use crate::types::{Lsn, Position, Result, Xid};

/// A checksum of a list of columns. A tuple has no names or types, so it means nothing under
/// another list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape(u32);

impl Shape {
    pub fn of(relation: &Relation) -> Self {
        Self(v1::shape(&relation.columns))
    }
}

impl VersionIndex {
    pub fn save_tuple(&mut self, id: VersionId, shape: Shape, tuple: Tuple<'_>) -> Result<()> {
        self.execute(
            "INSERT INTO pgwake_tuples VALUES (?, ?, ?)",
            (id.0, shape.0, tuple.bytes()),
        )
        .map(drop)
    }

    pub fn tuple(&self, id: VersionId, shape: Shape) -> Result<Option<Vec<u8>>> {
        read(
            &self.db,
            "SELECT tuple FROM pgwake_tuples WHERE id = ? AND shape = ?",
            id.0,
            shape,
        )
    }

    /// Records which version a change ended. Each update or delete has a WAL record to itself, so
    /// its LSN names it.
    pub fn note_ending(&mut self, change: Lsn, top: Xid, ended: VersionId) -> Result<()> {
        self.execute(
            "INSERT OR REPLACE INTO pgwake_endings VALUES (?, ?, ?)",
            (change.0, top.0, ended.0),
        )
        .map(drop)
    }
}

fn read(db: &Connection, sql: &str, key: i64, shape: Shape) -> Result<Option<Vec<u8>>> {
    Ok(db
        .prepare_cached(sql)?
        .query_row((key, shape.0), |row| row.get(0))
        .optional()?)
}

/// The feed's own connection to the index, for the rows that updates and deletes replaced.
pub struct OldRows(Connection);

impl OldRows {
    pub fn open(path: &Path) -> Result<Self> {
        schema::open_for_reading(path)?
            .map(Self)
            .ok_or_else(|| schema::gone(path))
    }

    pub fn applied(&self) -> Result<Position> {
        Ok(Position(
            self.0
                .prepare_cached("SELECT position FROM pgwake_state")?
                .query_row([], |row| row.get(0))?,
        ))
    }

    /// The tuple of the version that the change at this LSN ended.
    pub fn ended_by(&self, change: Lsn, shape: Shape) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT tuple FROM pgwake_endings JOIN pgwake_tuples USING (id)
                   WHERE lsn = ? AND shape = ?";
        read(&self.0, sql, change.0 as i64, shape)
    }
}

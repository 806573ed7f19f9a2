//! Versions in Postgres's own text, kept only for a feed that sends full rows.
//! A document cannot stand in for them: `to_jsonb` drops what other encodings need.

use std::path::Path;

use rusqlite::{Connection, OptionalExtension, Row};

use super::write::VersionIndex;
use super::{catalog, schema};
use crate::replica::mvcc::{Scope, Start, Table, VersionId};
use crate::row::{TableOid, Tuple};
use crate::types::{Lsn, Position, Result, Xid};

/// A tuple has no names or types, so it means nothing under other columns than its own.
fn checksum(table: &Table, id: VersionId) -> u32 {
    table.shape(table.place_of(id)).0.checksum
}

impl VersionIndex {
    /// Stores the tuple of a version, whose shape begins at `start`.
    pub fn save_tuple(&mut self, id: VersionId, start: &Start, tuple: Tuple<'_>) -> Result<()> {
        self.execute(
            "INSERT INTO pgwake_tuples VALUES (?, ?, ?)",
            (id.0, start.checksum, tuple.bytes()),
        )
        .map(drop)
    }

    /// A version's tuple, in that version's shape.
    pub fn tuple(&self, table: &Table, id: VersionId) -> Result<Option<Vec<u8>>> {
        Ok(self
            .db
            .prepare_cached("SELECT tuple FROM pgwake_tuples WHERE id = ? AND shape = ?")?
            .query_row((id.0, checksum(table, id)), |row| row.get(0))
            .optional()?)
    }

    /// Records which version a change ended. Each update or delete has a WAL record to itself, so
    /// its LSN names it.
    pub fn note_ending(
        &mut self,
        change: Lsn,
        top: Xid,
        ended: VersionId,
        is_in_doubt: bool,
    ) -> Result<()> {
        self.execute(
            "INSERT OR REPLACE INTO pgwake_endings VALUES (?, ?, ?, ?)",
            (change.0, top.0, ended.0, is_in_doubt),
        )
        .map(drop)
    }
}

/// The version that a change ended.
pub struct OldRow {
    pub id: VersionId,
    /// In that version's shape.
    pub tuple: Vec<u8>,
    /// It is from before a rewrite, and had not been compared with the source's row since.
    pub is_in_doubt: bool,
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

    /// A table with its shapes so far.
    pub fn table(&self, oid: TableOid) -> Result<Option<Table>> {
        let mut tables = catalog::tables(&self.0, Scope::Table(oid))?;
        Ok(tables.pop_last().map(|(_, table)| table))
    }

    /// The version of `table` that the change at this LSN ended.
    pub fn ended_by(&self, table: &Table, change: Lsn) -> Result<Option<OldRow>> {
        let sql = "SELECT t.id, t.shape, t.tuple, e.*
                   FROM pgwake_endings e JOIN pgwake_tuples t USING (id) WHERE lsn = ?";
        let read = |row: &Row<'_>| {
            let old = OldRow {
                id: VersionId(row.get(0)?),
                tuple: row.get(2)?,
                // A file of version 1, which only its writer migrates, has no such column.
                is_in_doubt: row.get(6).unwrap_or(false),
            };
            Ok((row.get::<_, u32>(1)? == checksum(table, old.id)).then_some(old))
        };
        let mut statement = self.0.prepare_cached(sql)?;
        Ok(statement.query_row([change.0], read).optional()?.flatten())
    }
}

//! The rows that one snapshot has read for a job. There may be as many as the table has, so they
//! wait on disk.

use std::path::Path;
use std::sync::Arc;

use rusqlite::Connection;

use super::batch::{Batch, Entry};
use crate::replica::scratch;
use crate::row::{Cell, Layout, Relation, Tuple, TupleWriter, members, text_of};
use crate::types::Result;
use crate::verify::Difference;

/// The size of a batch. Capture stands still while one is written.
const BATCH_BYTES: usize = 4 << 20;

/// One entry for each identity, in a temporary SQLite file that nothing reads after a crash.
pub struct Spool {
    db: Connection,
    layout: Layout,
    /// The last rowid that has gone into a batch: of the entries that the source lacks, and of
    /// those that it has.
    last_taken: [i64; 2],
    pub batch_bytes: usize,
    pub batch_rows: usize,
}

impl Spool {
    pub fn new(directory: &Path, relation: Arc<Relation>) -> Result<Self> {
        let db = scratch(
            directory,
            "CREATE TABLE entries (identity BLOB UNIQUE, tuple BLOB, rows INTEGER, had INTEGER)",
        )?;
        Ok(Self {
            db,
            layout: Layout::new(relation),
            last_taken: [0; 2],
            batch_bytes: BATCH_BYTES,
            batch_rows: usize::MAX,
        })
    }

    fn identity(&self, tuple: Tuple<'_>) -> Result<Vec<u8>> {
        Ok(self
            .layout
            .identity(&tuple.cells(self.layout.relation.columns.len())?))
    }

    /// Adds a row of the source, to be sent whatever consumers have. A keyless table is emptied
    /// first.
    pub fn add(&self, tuple: Tuple<'_>) -> Result<()> {
        let sql =
            "INSERT INTO entries VALUES (?, ?, 1, ?) ON CONFLICT DO UPDATE SET rows = rows + 1";
        Ok(self
            .db
            .prepare_cached(sql)?
            .execute((
                self.identity(tuple)?,
                tuple.bytes(),
                !self.layout.relation.key.is_empty(),
            ))
            .map(drop)?)
    }

    pub fn relation(&self) -> &Arc<Relation> {
        &self.layout.relation
    }

    /// Adds a row that was written after the snapshot. Replaying that change over its batch will
    /// count it.
    pub fn add_arrival(&self, tuple: Tuple<'_>) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO entries VALUES (?, ?, 0, 0)";
        Ok(self
            .db
            .prepare_cached(sql)?
            .execute((self.identity(tuple)?, tuple.bytes()))
            .map(drop)?)
    }

    /// Adds a row in which store and source differ. The source's rows with its identity must be
    /// given to `complete` afterwards.
    pub fn add_difference(&self, difference: &Difference<'_>) -> Result<()> {
        let Some(identity) = difference.key.or(difference.source).or(difference.store) else {
            return Ok(());
        };
        let identity = identity.get().as_bytes();
        // A row from before a change of columns may come back as another that does exist.
        let tuple = difference
            .store
            .and_then(|row| self.tuple_of(row.get()))
            .filter(|tuple| {
                self.identity(tuple.tuple())
                    .is_ok_and(|found| found == identity)
            });
        // How many more consumers have than the source. `complete` adds the source's rows to it.
        let surplus = match (difference.store, difference.source) {
            (Some(_), None) => 1,
            (None, Some(_)) => -1,
            (Some(_), Some(_)) | (None, None) => 0,
        };
        let sql = "INSERT INTO entries VALUES (?, ?, 0, ?)
                   ON CONFLICT DO UPDATE SET had = had + excluded.had";
        Ok(self
            .db
            .prepare_cached(sql)?
            .execute((
                identity,
                tuple.as_ref().map(|tuple| tuple.tuple().bytes()),
                surplus,
            ))
            .map(drop)?)
    }

    /// Counts a row of the source, if a difference has its identity.
    pub fn complete(&self, tuple: Tuple<'_>) -> Result<()> {
        let sql = "UPDATE entries SET tuple = ?, rows = rows + 1, had = had + 1 WHERE identity = ?";
        Ok(self
            .db
            .prepare_cached(sql)?
            .execute((tuple.bytes(), self.identity(tuple)?))
            .map(drop)?)
    }

    /// Whether every difference has a row to send. One of the store may have values that no text of
    /// the present types would give, and then cannot be named for a delete.
    pub fn is_complete(&self) -> Result<bool> {
        let sql = "SELECT NOT EXISTS (SELECT 1 FROM entries WHERE tuple IS NULL)";
        Ok(self.db.query_row(sql, [], |row| row.get(0))?)
    }

    /// Turns a row of the store back from JSON into Postgres's text.
    fn tuple_of(&self, row: &str) -> Option<TupleWriter> {
        let values = members(row).ok()?;
        let texts: Vec<Option<String>> = self
            .layout
            .relation
            .columns
            .iter()
            .map(|column| text_of(&column.ty, values.get(&column.name)?.get()))
            .collect();
        Some(TupleWriter::of(
            &texts
                .iter()
                .map(|text| {
                    text.as_ref()
                        .map_or(Cell::Null, |text| Cell::Text(text.as_bytes()))
                })
                .collect::<Vec<_>>(),
        ))
    }

    /// The next batch, and whether it is the last. Deletes come first: a row that stays may have
    /// the same key in the feed.
    pub fn next_batch(&mut self) -> Result<(Batch, bool)> {
        let mut batch = Batch::new(self.layout.relation.clone());
        let query = "SELECT rowid, * FROM entries
                     WHERE (rows > 0) = ? AND rowid > ? AND tuple IS NOT NULL ORDER BY rowid";
        let mut statement = self.db.prepare_cached(query)?;
        for (is_in_source, last_taken) in [false, true].into_iter().zip(&mut self.last_taken) {
            let mut rows = statement.query((is_in_source, *last_taken))?;
            while let Some(row) = rows.next()? {
                if batch.bytes >= self.batch_bytes || batch.entry_count() >= self.batch_rows {
                    return Ok((batch, false));
                }
                *last_taken = row.get(0)?;
                batch.add(
                    row.get(1)?,
                    Entry {
                        tuple: row.get(2)?,
                        rows: row.get(3)?,
                        had: row.get::<_, i64>(4)?.max(0) as u64,
                    },
                )?;
            }
            // Otherwise each batch would look through the whole spool again for one of this kind.
            *last_taken =
                self.db
                    .query_row("SELECT coalesce(max(rowid), 0) FROM entries", [], |row| {
                        row.get(0)
                    })?;
        }
        Ok((batch, true))
    }
}

//! A sweep's keys. A topic may have billions, so they are hashed, and kept in scratch files.

use std::ops::Range;
use std::path::Path;

use rusqlite::{Connection, OptionalExtension};
use twox_hash::XxHash3_128;

use crate::feed::encode::write_bare_key;
use crate::replica::scratch;
use crate::types::Result;

type Hash = [u8; 16];

/// The row that a key of a topic stands for, in any format.
fn row_of(topic: &str, key: &[u8]) -> Hash {
    let mut bytes = [topic.as_bytes(), b" "].concat();
    write_bare_key(&mut bytes, key);
    XxHash3_128::oneshot(&bytes).to_le_bytes()
}

/// A key's very bytes, in the `nth` of the partitions that are read.
fn slot_of(nth: usize, key: &[u8]) -> Hash {
    XxHash3_128::oneshot_with_seed(nth as u64, key).to_le_bytes()
}

/// Rows that have a record which is too new for them to be gone.
pub struct Spared(Connection);

impl Spared {
    pub fn new(directory: &Path) -> Result<Self> {
        let schema = "CREATE TABLE spared (row PRIMARY KEY) WITHOUT ROWID";
        scratch(directory, schema).map(Self)
    }

    pub fn add(&self, topic: &str, key: &[u8]) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO spared VALUES (?)";
        self.0.prepare_cached(sql)?.execute([row_of(topic, key)])?;
        Ok(())
    }

    pub fn has(&self, topic: &str, key: &[u8]) -> Result<bool> {
        self.has_row(row_of(topic, key))
    }

    fn has_row(&self, row: Hash) -> Result<bool> {
        let sql = "SELECT 1 FROM spared WHERE row = ?";
        Ok(self.0.prepare_cached(sql)?.exists([row])?)
    }
}

/// The old records that are the last of their key in their partition, and leave it with a row.
pub struct OldKeys(Connection);

impl OldKeys {
    pub fn new(directory: &Path) -> Result<Self> {
        let schema = "CREATE TABLE old (slot PRIMARY KEY, row, nth, at) WITHOUT ROWID";
        scratch(directory, schema).map(Self)
    }

    pub fn set(&self, topic: &str, nth: usize, key: &[u8], offset: i64) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO old VALUES (?, ?, ?, ?)";
        let entry = (slot_of(nth, key), row_of(topic, key), nth, offset);
        self.0.prepare_cached(sql)?.execute(entry)?;
        Ok(())
    }

    pub fn remove(&self, nth: usize, key: &[u8]) -> Result<()> {
        let sql = "DELETE FROM old WHERE slot = ?";
        self.0.prepare_cached(sql)?.execute([slot_of(nth, key)])?;
        Ok(())
    }

    pub fn offset(&self, nth: usize, key: &[u8]) -> Result<Option<i64>> {
        let mut statement = self.0.prepare_cached("SELECT at FROM old WHERE slot = ?")?;
        let found = statement.query_row([slot_of(nth, key)], |row| row.get(0));
        Ok(found.optional()?)
    }

    /// For each of so many `partitions`, the offsets among which its records that are not `spared`
    /// lie.
    pub fn spans(&self, partitions: usize, spared: &Spared) -> Result<Vec<Option<Range<i64>>>> {
        let mut spans = vec![None::<Range<i64>>; partitions];
        let mut statement = self.0.prepare("SELECT row, nth, at FROM old")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            let (nth, at): (usize, i64) = (row.get(1)?, row.get(2)?);
            if let Some(span) = spans.get_mut(nth)
                && !spared.has_row(row.get(0)?)?
            {
                let span = span.get_or_insert(at..at);
                *span = span.start.min(at)..span.end.max(at + 1);
            }
        }
        Ok(spans)
    }
}

//! Reads versions' rows: from the file, or in bulk from the server that they were shipped to.

use rusqlite::{Connection, OptionalExtension};

use super::catalog::Placement;
use crate::replica::format::v1::Digest;
use crate::replica::mvcc::{Version, VersionId};
use crate::types::{Component, Error, Result};

/// Rows are fetched this many at a time, or fewer if they are large.
const FETCH_ROWS: usize = 1000;
const FETCH_BYTES: i64 = 4 << 20;

/// Has the rows that have left the index's file.
pub trait RowSource: Send + Sync {
    /// The row of each version, or `None` if it is gone. It must see every write that has been
    /// cleared from the outbox, whether or not searches do.
    fn rows(&self, versions: &[&Version]) -> Result<Vec<Option<String>>>;
}

/// The source that has nothing, for a file that holds all of its rows.
pub struct FileOnly;

impl RowSource for FileOnly {
    fn rows(&self, versions: &[&Version]) -> Result<Vec<Option<String>>> {
        Ok(vec![None; versions.len()])
    }
}

pub fn local_row(db: &Connection, id: VersionId) -> Result<Option<String>> {
    let mut statement = db.prepare_cached("SELECT row FROM pgwake_documents WHERE id = ?")?;
    Ok(statement.query_row([id.0], |row| row.get(0)).optional()?)
}

/// The digest of an external row, shipped or not.
pub fn digest(db: &Connection, id: VersionId) -> Result<Digest> {
    let sql = "SELECT bytes, digest FROM pgwake_digests WHERE id = ?";
    Ok(db.prepare_cached(sql)?.query_row([id.0], |row| {
        Ok(Digest {
            bytes: row.get(0)?,
            hash: row.get(1)?,
        })
    })?)
}

pub fn lost(id: VersionId) -> Error {
    let cause = format!("the store has lost the document of version {}", id.0);
    Error::corrupt(Component::Store, cause)
        .remedy("let only pgwake write to the store; `pgwake rebuild` has it built again")
}

/// Takes versions one by one, and gives them to `each` in the same order with their rows.
/// The last ones come only at `flush`.
pub struct Fetcher<'a, F> {
    db: &'a Connection,
    placement: Placement,
    source: &'a dyn RowSource,
    each: F,
    waiting: Vec<(Version, Option<String>)>,
    bytes: i64,
}

impl<'a, F: FnMut(Version, Option<String>) -> Result<()>> Fetcher<'a, F> {
    pub fn new(
        db: &'a Connection,
        placement: Placement,
        source: &'a dyn RowSource,
        each: F,
    ) -> Self {
        Self {
            db,
            placement,
            source,
            each,
            waiting: Vec::new(),
            bytes: 0,
        }
    }

    pub fn add(&mut self, version: Version) -> Result<()> {
        let row = local_row(self.db, version.id)?;
        if self.placement == Placement::Inline {
            return (self.each)(version, row);
        }
        self.bytes += digest(self.db, version.id)?.bytes;
        self.waiting.push((version, row));
        if self.waiting.len() >= FETCH_ROWS || self.bytes >= FETCH_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        let shipped: Vec<&Version> = self
            .waiting
            .iter()
            .filter(|(_, row)| row.is_none())
            .map(|(version, _)| version)
            .collect();
        let mut fetched = match &shipped[..] {
            [] => Vec::new().into_iter(),
            shipped => self.source.rows(shipped)?.into_iter(),
        };
        self.bytes = 0;
        for (version, row) in self.waiting.drain(..) {
            (self.each)(version, row.or_else(|| fetched.next().flatten()))?;
        }
        Ok(())
    }
}

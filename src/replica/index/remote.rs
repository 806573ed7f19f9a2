//! Where the documents are, when this file is only their index.

use std::ops::ControlFlow;

use rusqlite::{Connection, OptionalExtension};

use crate::replica::mvcc::Version;
use crate::types::{Error, Result};

/// Rows are fetched this many at a time, or fewer if they are large.
const FETCH_ROWS: usize = 1000;
const FETCH_BYTES: i64 = 4 << 20;

pub trait RowSource: Send + Sync {
    /// By id and not by search, so it sees what has just been written. `None` for a document that is gone.
    fn rows(&self, versions: &[&Version]) -> Result<Vec<Option<String>>>;
}

/// The source for a file that holds all of its rows.
pub struct FileOnly;

impl RowSource for FileOnly {
    fn rows(&self, versions: &[&Version]) -> Result<Vec<Option<String>>> {
        Ok(vec![None; versions.len()])
    }
}

pub(super) fn local_row(db: &Connection, version: &Version) -> Result<Option<String>> {
    Ok(db
        .prepare_cached("SELECT row FROM pgwake_documents WHERE id = ?")?
        .query_row([version.id.0], |row| row.get(0))
        .optional()?)
}

pub(super) fn lost(version: &Version) -> Error {
    Error::halt(format!(
        "the store has lost the document of version {}",
        version.id.0
    ))
    .remedy("let only pgwake write to the store, and build it again from the journal")
}

/// Gathers versions, and gives them back in order with their rows.
pub(super) struct Fetcher<'a> {
    db: &'a Connection,
    remote: Option<&'a dyn RowSource>,
    waiting: Vec<(Version, Option<String>)>,
    bytes: i64,
}

impl<'a> Fetcher<'a> {
    pub fn new(db: &'a Connection, remote: Option<&'a dyn RowSource>) -> Self {
        Self {
            db,
            remote,
            waiting: Vec::new(),
            bytes: 0,
        }
    }

    /// Breaks once it is time to `drain`.
    pub fn add(&mut self, version: Version) -> Result<ControlFlow<()>> {
        if self.remote.is_some() {
            self.bytes += super::outbox::digest(self.db, version.id)?.bytes;
        }
        let row = local_row(self.db, &version)?;
        self.waiting.push((version, row));
        let full =
            self.remote.is_none() || self.waiting.len() >= FETCH_ROWS || self.bytes >= FETCH_BYTES;
        Ok(if full {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    }

    pub fn drain(
        &mut self,
        mut each: impl FnMut(Version, Option<String>) -> Result<()>,
    ) -> Result<()> {
        let shipped: Vec<&Version> = self
            .waiting
            .iter()
            .filter(|(_, row)| row.is_none())
            .map(|(version, _)| version)
            .collect();
        let fetched = self
            .remote
            .filter(|_| !shipped.is_empty())
            .map(|remote| remote.rows(&shipped))
            .transpose()?;
        let mut fetched = fetched.into_iter().flatten();
        self.bytes = 0;
        self.waiting
            .drain(..)
            .try_for_each(|(version, row)| each(version, row.or_else(|| fetched.next().flatten())))
    }
}

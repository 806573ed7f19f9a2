//! Shipped rows that the writer needs back, fetched while it holds no lock.
//!
//! The writer has no way to a server. A write that needs a shipped row reports it as `Missing`
//! before it changes anything. Its caller commits, loads a `Prefetched`, and repeats the write.
//! A version's row never changes, so what was fetched cannot go out of date.

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension};

use super::fetch::digest;
use super::scan::{self, Scan};
use super::scratch::scratch;
use super::snapshot::Snapshot;
use crate::replica::mvcc::{Fate, Key, Stamp, TableId, Version, VersionId};
use crate::row::Relation;
use crate::types::{Position, Result};

/// The limit of the rows in memory. It is passed by the last row only.
const ROWS_BYTES_MAX: i64 = 16 << 20;
/// What a version counts for, beside its row.
const VERSION_BYTES: i64 = 200;
const KEYS_SCHEMA: &str = "CREATE TABLE keys (id INTEGER PRIMARY KEY, key NOT NULL)";

/// What a write needs and the index's file does not have.
#[derive(Debug)]
pub enum Missing {
    /// The row from which an update carries over its unchanged TOAST values.
    Row(Version),
    /// The key of every version of a table, under a relation with other key columns.
    Keys(TableId, Arc<Relation>),
}

/// The versions to fetch together, up to the limit in bytes.
pub struct Wanted<'a> {
    snapshot: &'a Snapshot,
    versions: BTreeMap<VersionId, Version>,
    bytes: i64,
}

impl<'a> Wanted<'a> {
    /// `missing` is fetched whatever its size, so that the writer always makes progress.
    pub fn new(snapshot: &'a Snapshot, missing: Version) -> Result<Self> {
        let mut wanted = Self {
            snapshot,
            versions: BTreeMap::new(),
            bytes: 0,
        };
        wanted.add(missing).map(|_| wanted)
    }

    fn add(&mut self, version: Version) -> Result<ControlFlow<()>> {
        if self.is_full() {
            return Ok(ControlFlow::Break(()));
        }
        if !self.versions.contains_key(&version.id) {
            self.bytes += VERSION_BYTES + digest(&self.snapshot.db, version.id)?.bytes;
            self.versions.insert(version.id, version);
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Adds the versions that the next update of this key may end.
    pub fn add_current(&mut self, table: TableId, key: &Key) -> Result<()> {
        let Snapshot { db, catalog, .. } = self.snapshot;
        let fate = |stamp: &Stamp| catalog.hidden.fate(stamp);
        for scan in [Scan::LiveByKey(table, key), Scan::EndedByKey(table, key)] {
            scan::visit(db, scan, None, |version| match version.xmax {
                // The rest ended earlier still.
                Some(xmax) if matches!(fate(&xmax), Fate::Committed(_)) => {
                    Ok(ControlFlow::Break(()))
                }
                Some(xmax) if xmax.xid == version.xmin.xid => Ok(ControlFlow::Continue(())),
                _ if fate(&version.xmin) == Fate::Aborted => Ok(ControlFlow::Continue(())),
                _ => self.add(version),
            })?;
        }
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= ROWS_BYTES_MAX
    }
}

/// What the writer has at hand beside its own file.
#[derive(Default)]
pub struct Prefetched {
    /// `None` for a row that the server has lost.
    rows: HashMap<VersionId, Option<String>>,
    keys: Option<Keys>,
}

/// A whole table's keys. A change of key is one transaction, so they wait on disk.
struct Keys {
    table: TableId,
    relation: Arc<Relation>,
    /// They are complete only while this is the newest version.
    last_id: VersionId,
    db: Connection,
}

impl Prefetched {
    /// Replaces the rows by those that are `wanted`, and fetches the ones that it lacks. Rows that
    /// are still in the file are kept too: they may be shipped before the writer gets to them.
    pub fn load_rows(&mut self, mut wanted: Wanted<'_>) -> Result<()> {
        self.rows
            .retain(|id, _| wanted.versions.remove(id).is_some());
        let mut fetcher = wanted.snapshot.fetcher(|version, row| {
            self.rows.insert(version.id, row);
            Ok(())
        });
        for version in wanted.versions.into_values() {
            fetcher.add(version)?;
        }
        fetcher.flush()
    }

    /// Works out the table's keys under `relation`, in a temporary file in `directory`.
    pub fn load_keys(
        &mut self,
        snapshot: &Snapshot,
        table: TableId,
        relation: Arc<Relation>,
        directory: &Path,
    ) -> Result<()> {
        let db = scratch(directory, KEYS_SCHEMA)?;
        let keep = |version: Version, row: Option<String>| {
            // Vacuum may have removed it since. If not, the writer reports the loss.
            if let Some(row) = row {
                db.prepare_cached("INSERT INTO keys VALUES (?, ?)")?
                    .execute((version.id.0, Key::of_row(&relation, &row)?))?;
            }
            Ok(())
        };
        let mut fetcher = snapshot.fetcher(keep);
        for scan in [
            Scan::Live(table),
            Scan::ended_from(table, Position::default()),
        ] {
            scan::visit(&snapshot.db, scan, None, |version| {
                fetcher.add(version).map(ControlFlow::Continue)
            })?;
        }
        fetcher.flush()?;
        self.keys = Some(Keys {
            table,
            relation,
            last_id: snapshot.catalog.last_id,
            db,
        });
        Ok(())
    }

    pub(super) fn has_row(&self, id: VersionId) -> bool {
        self.rows.contains_key(&id)
    }

    pub(super) fn row(&self, id: VersionId) -> Option<&str> {
        self.rows.get(&id)?.as_deref()
    }

    pub(super) fn has_keys(&self, table: TableId, relation: &Relation, last_id: VersionId) -> bool {
        self.keys.as_ref().is_some_and(|keys| {
            keys.table == table && *keys.relation == *relation && keys.last_id == last_id
        })
    }

    pub(super) fn key(&self, id: VersionId) -> Result<Option<Key>> {
        let Some(keys) = &self.keys else {
            return Ok(None);
        };
        let mut statement = keys
            .db
            .prepare_cached("SELECT key FROM keys WHERE id = ?")?;
        Ok(statement.query_row([id.0], |row| row.get(0)).optional()?)
    }
}

//! Shipped rows that the writer needs back, fetched while it holds no lock.
//!
//! The writer has no way to a server. A write that needs a shipped row reports it as `Missing`
//! before it changes anything. Its caller commits, loads a `Prefetched`, and repeats the write.
//! A version's row never changes, so what was fetched cannot go out of date.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Row};

use super::fetch::digest;
use super::scan::{self, Scan};
use super::scratch::scratch;
use super::snapshot::Snapshot;
use crate::replica::format::v1::Digest;
use crate::replica::mvcc::{Fate, Key, Projector, Stamp, Table, TableId, Version, VersionId};
use crate::row::Relation;
use crate::types::{Position, Result};

/// The limit of the rows in memory. It is passed by the last row only.
const ROWS_BYTES_MAX: i64 = 16 << 20;
/// What a version counts for, beside its row.
const VERSION_BYTES: i64 = 200;
/// Each has a temporary file open.
const DIGESTED_TABLES_MAX: usize = 16;
const KEYS_SCHEMA: &str = "CREATE TABLE keys (id INTEGER PRIMARY KEY, key NOT NULL)";
const DIGESTS_SCHEMA: &str = "CREATE TABLE digests (id INTEGER PRIMARY KEY, bytes, hash)";

/// What a write needs and the index's file does not have.
#[derive(Debug)]
pub enum Missing {
    /// The row from which an update carries over its unchanged TOAST values.
    Row(Version),
    /// The key of every version of a table, under a shape that the table is about to have.
    Keys(Box<Table>),
    /// The digests, in the present shape, of the current versions that have this key. A key may
    /// have more rows than fit in memory.
    Digests(TableId, Key),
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
    digests: HashMap<TableId, Digests>,
}

/// The digests of some versions of one table, as they read under `relation`.
struct Digests {
    relation: Arc<Relation>,
    db: Connection,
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

    /// Works out the digests of the current versions that have one of `keys` and an earlier shape,
    /// in a temporary file in `directory`.
    pub fn load_digests(
        &mut self,
        snapshot: &Snapshot,
        table: &Table,
        keys: &BTreeSet<Key>,
        directory: &Path,
    ) -> Result<()> {
        let db = scratch(directory, DIGESTS_SCHEMA)?;
        let mut projector = Projector::new(table, &table.relation);
        let mut fetcher = snapshot.fetcher(|version, row| {
            // One that the server has lost equals no row.
            let row = row.as_deref().map(|row| projector.row(version.id, row));
            let digest = Digest::of(row.transpose()?.unwrap_or_default().as_bytes());
            db.prepare_cached("INSERT INTO digests VALUES (?, ?, ?)")?
                .execute((version.id.0, digest.bytes, digest.hash))?;
            Ok(())
        });
        let has_ended = |version: &Version| {
            let fate = version.xmax.map(|xmax| snapshot.catalog.hidden.fate(&xmax));
            matches!(fate, Some(Fate::Committed(_)))
        };
        let scans = |key| {
            [
                Scan::LiveByKey(table.id, key),
                Scan::EndedByKey(table.id, key),
            ]
        };
        for scan in keys.iter().flat_map(scans) {
            scan::visit(&snapshot.db, scan, None, |version| {
                if version.id < table.start.first_id && !has_ended(&version) {
                    fetcher.add(version)?;
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
        fetcher.flush()?;
        let relation = table.relation.clone();
        if self.digests.len() >= DIGESTED_TABLES_MAX {
            self.digests.clear();
        }
        self.digests.insert(table.id, Digests { relation, db });
        Ok(())
    }

    /// Works out the table's keys under its present shape, in a temporary file in `directory`.
    pub fn load_keys(
        &mut self,
        snapshot: &Snapshot,
        table: &Table,
        directory: &Path,
    ) -> Result<()> {
        let mut projector = Projector::new(table, &table.relation);
        let (table, relation) = (table.id, table.relation.clone());
        let db = scratch(directory, KEYS_SCHEMA)?;
        let keep = |version: Version, row: Option<String>| {
            // Vacuum may have removed it since. If not, the writer reports the loss.
            if let Some(row) = row {
                db.prepare_cached("INSERT INTO keys VALUES (?, ?)")?
                    .execute((version.id.0, projector.key(version.id, &row)?))?;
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

    pub(super) fn has_keys(&self, table: &Table, last_id: VersionId) -> bool {
        self.keys.as_ref().is_some_and(|keys| {
            keys.table == table.id && keys.relation == table.relation && keys.last_id == last_id
        })
    }

    /// A version's digest in the table's present shape.
    pub(super) fn digest(&self, table: &Table, id: VersionId) -> Result<Option<Digest>> {
        let digests = self.digests.get(&table.id);
        let Some(digests) = digests.filter(|digests| digests.relation == table.relation) else {
            return Ok(None);
        };
        let sql = "SELECT bytes, hash FROM digests WHERE id = ?";
        let read = |row: &Row<'_>| {
            let (bytes, hash) = row.try_into()?;
            Ok(Digest { bytes, hash })
        };
        let mut statement = digests.db.prepare_cached(sql)?;
        Ok(statement.query_row([id.0], read).optional()?)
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

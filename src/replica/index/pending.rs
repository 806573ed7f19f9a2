//! Inserts that wait in memory, so that SQLite gets many to a statement and in key order. A version
//! that is ended in the transaction that created it never enters the live table at all.
//!
//! Whatever reads a table in the writer's transaction must write its part first.

use std::collections::BTreeMap;
use std::ops::Range;

use rusqlite::{Connection, Statement, ToSql};

use crate::replica::format::v1::{Digest, WriteKind};
use crate::replica::mvcc::{Key, Stamp, TableId, Version, VersionId};
use crate::types::{Result, Xid};

const ROWS_PER_STATEMENT: usize = 64;
const BYTES_MAX: usize = 1 << 20;
/// What a waiting version counts for, beside its key.
const VERSION_BYTES: usize = 120;

/// One write in the outbox.
pub struct Write {
    /// It grows by about the bytes of each write.
    pub sequence: u64,
    pub kind: WriteKind,
    /// As it is to be; for a removal, as it was found.
    pub version: Version,
    /// The xmax that the document must still have, or the write is to do nothing.
    pub expected_xmax: Option<Xid>,
}

/// The inserts that SQLite has not been given yet.
#[derive(Default)]
pub struct Pending {
    /// The rows of `documents`, end to end.
    text: String,
    documents: Vec<(VersionId, Range<usize>)>,
    digests: Vec<(VersionId, Digest)>,
    live: BTreeMap<(TableId, Key, VersionId), Stamp>,
    ended: Vec<Version>,
    outbox: Vec<Write>,
    version_bytes: usize,
}

/// Binds one row's values after another's.
struct Binder<'a, 'db> {
    statement: &'a mut Statement<'db>,
    bound: usize,
}

impl Binder<'_, '_> {
    fn bind(&mut self, values: &[&dyn ToSql]) -> rusqlite::Result<()> {
        values.iter().try_for_each(|value| {
            self.bound += 1;
            self.statement.raw_bind_parameter(self.bound, value)
        })
    }
}

/// Inserts `rows` into a table with so many columns, many to a statement.
fn insert<T>(
    db: &Connection,
    (table, columns): (&str, usize),
    rows: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    bind: impl Fn(&mut Binder<'_, '_>, T) -> rusqlite::Result<()>,
) -> Result<()> {
    let mut rows = rows.into_iter();
    for count in [ROWS_PER_STATEMENT, 1] {
        if rows.len() < count {
            continue;
        }
        let values = format!(",({})", &",?".repeat(columns)[1..]).repeat(count);
        // With the default, ABORT, each statement would keep an undo log. An error rolls the whole
        // transaction back anyway.
        let mut statement = db.prepare_cached(&format!(
            "INSERT OR FAIL INTO {table} VALUES {}",
            &values[1..]
        ))?;
        while rows.len() >= count {
            let mut binder = Binder {
                statement: &mut statement,
                bound: 0,
            };
            rows.by_ref()
                .take(count)
                .try_for_each(|row| bind(&mut binder, row))?;
            statement.raw_execute()?;
        }
    }
    Ok(())
}

fn top(stamp: Stamp) -> Option<u64> {
    stamp.staged_by.map(|top| top.0)
}

impl Pending {
    pub fn add_document(&mut self, db: &Connection, id: VersionId, row: &str) -> Result<()> {
        if self.text.len() + row.len() > BYTES_MAX / 8 {
            self.write_documents(db)?;
        }
        if row.len() > BYTES_MAX / 8 {
            return insert(db, ("pgwake_documents", 2), [row], |to, row| {
                to.bind(&[&id.0, &row])
            });
        }
        self.documents
            .push((id, self.text.len()..self.text.len() + row.len()));
        self.text.push_str(row);
        Ok(())
    }

    pub fn add_digest(&mut self, id: VersionId, digest: Digest) {
        self.digests.push((id, digest));
    }

    pub fn link(&mut self, db: &Connection, version: Version) -> Result<()> {
        self.make_room(db, &version.key)?;
        match version.xmax {
            None => {
                _ = self
                    .live
                    .insert((version.table, version.key, version.id), version.xmin)
            }
            Some(_) => self.ended.push(version),
        }
        Ok(())
    }

    /// Takes a live version out, and says whether it was here.
    pub fn unlink_live(&mut self, version: &Version) -> bool {
        self.live
            .remove(&(version.table, version.key.clone(), version.id))
            .is_some()
    }

    pub fn queue(&mut self, db: &Connection, write: Write) -> Result<()> {
        self.make_room(db, &write.version.key)?;
        self.outbox.push(write);
        Ok(())
    }

    fn make_room(&mut self, db: &Connection, key: &Key) -> Result<()> {
        self.version_bytes += VERSION_BYTES + key.heap_bytes();
        if self.version_bytes > BYTES_MAX {
            self.write_all(db)
        } else {
            Ok(())
        }
    }

    /// The waiting live versions with this key, oldest first.
    pub fn live_by_key<'a>(
        &'a self,
        table: TableId,
        key: &'a Key,
    ) -> impl Iterator<Item = Version> + 'a {
        let from = self.live.range((table, key.clone(), VersionId(0))..);
        from.take_while(move |((of, with, _), _)| (*of, with) == (table, key))
            .map(move |((_, _, id), xmin)| Version {
                id: *id,
                table,
                key: key.clone(),
                xmin: *xmin,
                xmax: None,
            })
    }

    /// Writes the rows and their digests.
    pub fn write_documents(&mut self, db: &Connection) -> Result<()> {
        insert(
            db,
            ("pgwake_documents", 2),
            self.documents.drain(..),
            |to, (id, row)| to.bind(&[&id.0, &&self.text[row]]),
        )?;
        self.text.clear();
        insert(
            db,
            ("pgwake_digests", 3),
            self.digests.drain(..),
            |to, (id, digest)| to.bind(&[&id.0, &digest.bytes, &digest.hash]),
        )
    }

    pub fn write_ended(&mut self, db: &Connection) -> Result<()> {
        self.ended.sort_by_key(|version| version.table);
        let bind = |to: &mut Binder<'_, '_>, version: Version| {
            let Version {
                id,
                table,
                key,
                xmin,
                xmax,
            } = version;
            let (xid, at) = xmax.map(|xmax| (xmax.xid.0, xmax.at.0)).unzip();
            to.bind(&[&table.0, &at, &id.0, &key])?;
            to.bind(&[&xmin.xid.0, &top(xmin), &xmin.at.0])?;
            to.bind(&[&xid, &xmax.and_then(top)])
        };
        insert(db, ("pgwake_ended", 9), self.ended.drain(..), bind)
    }

    pub fn write_all(&mut self, db: &Connection) -> Result<()> {
        self.version_bytes = 0;
        self.write_documents(db)?;
        self.write_ended(db)?;
        insert(
            db,
            ("pgwake_live", 6),
            std::mem::take(&mut self.live),
            |to, ((table, key, id), xmin)| {
                to.bind(&[&table.0, &key, &id.0, &xmin.xid.0, &top(xmin), &xmin.at.0])
            },
        )?;
        self.write_outbox(db)
    }

    fn write_outbox(&mut self, db: &Connection) -> Result<()> {
        let bind = |to: &mut Binder<'_, '_>, write: Write| {
            let Version {
                id,
                table,
                key,
                xmin,
                xmax,
            } = write.version;
            let (xid, at) = xmax.map(|xmax| (xmax.xid.0, xmax.at.0)).unzip();
            let expected_xmax = write.expected_xmax.map(|xid| xid.0);
            to.bind(&[&table.0, &key, &id.0])?;
            to.bind(&[&xmin.xid.0, &top(xmin), &xmin.at.0])?;
            to.bind(&[&xid, &xmax.and_then(top), &at])?;
            to.bind(&[&(write.kind as u8), &expected_xmax, &write.sequence])
        };
        insert(db, ("pgwake_outbox", 12), self.outbox.drain(..), bind)
    }
}

//! The writes that a store in OpenSearch has yet to get. They are queued in the transaction that changes the index.

use rusqlite::Connection;
use sha2::{Digest as _, Sha256};

use super::scan;
use super::snapshot::Snapshot;
use super::write::Store;
use crate::replica::mvcc::{TableId, Version, VersionId};
use crate::types::{Result, Xid};

/// What a write counts for, beside its row.
const WRITE_BYTES: u64 = 300;
/// Beyond this, apply waits.
const BACKLOG_BYTES_MAX: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Create,
    Change,
    Remove,
}

/// Stands in for a row that is no longer here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest {
    pub bytes: i64,
    pub hash: i64,
}

impl Digest {
    pub fn of(row: &[u8]) -> Self {
        Self {
            bytes: row.len() as i64,
            hash: Sha256::digest(row)
                .first_chunk()
                .copied()
                .map_or(0, i64::from_be_bytes),
        }
    }
}

pub struct Queued {
    pub sequence: u64,
    pub kind: Kind,
    /// As it is to be; for a removal, as it was found.
    pub version: Version,
    /// The xmax that the document must still have.
    pub was: Option<Xid>,
    /// For a creation.
    pub row: Option<(String, Digest)>,
}

pub(super) fn digest(db: &Connection, id: VersionId) -> Result<Digest> {
    let mut statement =
        db.prepare_cached("SELECT bytes, digest FROM pgwake_digests WHERE id = ?")?;
    Ok(statement.query_row([id.0], |row| {
        Ok(Digest {
            bytes: row.get(0)?,
            hash: row.get(1)?,
        })
    })?)
}

impl Store {
    /// Does nothing unless this is an index.
    pub fn queue(
        &mut self,
        kind: Kind,
        version: &Version,
        was: Option<Xid>,
        row_bytes: usize,
    ) -> Result<()> {
        let Some(sequence) = &mut self.catalog.sequence else {
            return Ok(());
        };
        *sequence += WRITE_BYTES + row_bytes as u64;
        self.pending
            .get_mut()
            .queue(&self.db, (version.clone(), kind, was, *sequence))
    }

    /// Whether the cluster may have this version from us: it is in the index, or its removal has yet to be shipped.
    /// This and `is_backed_up` are for between transactions, when nothing is pending.
    pub fn has_written(&self, id: VersionId) -> Result<bool> {
        let sql = "SELECT 1 FROM pgwake_digests WHERE id = ?1 UNION ALL SELECT 1 FROM pgwake_outbox WHERE id = ?1";
        Ok(self.db.prepare_cached(sql)?.exists([id.0])?)
    }

    pub fn is_backed_up(&self) -> Result<bool> {
        let Some(end) = self.catalog.sequence else {
            return Ok(false);
        };
        let first: Option<u64> = self
            .db
            .prepare_cached("SELECT min(sequence) FROM pgwake_outbox")?
            .query_row([], |row| row.get(0))?;
        Ok(first.is_some_and(|first| end - first > BACKLOG_BYTES_MAX))
    }

    /// Lets go of what has been shipped.
    pub fn clear_outbox(&mut self, sequence: u64, last: VersionId) -> Result<()> {
        self.pending.get_mut().write_all(&self.db)?;
        self.execute("DELETE FROM pgwake_outbox WHERE sequence <= ?", [sequence])?;
        self.execute("DELETE FROM pgwake_documents WHERE id <= ?", [last.0])
            .map(drop)
    }

    /// For an empty index that is about to be filled from the cluster: no id or sequence number may come twice.
    pub fn continue_after(&mut self, sequence: u64, last: VersionId) {
        (self.catalog.sequence, self.catalog.last_id) = (Some(sequence), last);
    }

    /// Indexes a version that the cluster already has.
    pub fn adopt(&mut self, version: &Version, digest: Digest) -> Result<()> {
        self.pending.get_mut().digests.push((version.id, digest));
        self.change_statistics(version.table, |statistics| statistics.bytes += digest.bytes);
        self.link(version.clone())
    }
}

impl Snapshot {
    /// The end of the outbox; `None` unless this is an index.
    pub fn sequence(&self) -> Option<u64> {
        self.catalog.sequence
    }

    pub fn last_id(&self) -> VersionId {
        self.catalog.last_id
    }

    pub fn tables_with_removals(&self) -> Result<Vec<TableId>> {
        let mut statement = self
            .db
            .prepare("SELECT DISTINCT table_id FROM pgwake_outbox WHERE kind = 2")?;
        Ok(statement
            .query_map([], |row| row.get(0).map(TableId))?
            .collect::<Result<_, _>>()?)
    }

    /// The next writes after `sequence`, about `bytes` of them. Of a version that has since been removed, only the removal comes.
    pub fn queued(&self, sequence: u64, bytes: u64) -> Result<Vec<Queued>> {
        let sql = "SELECT o.*, bytes, digest, row FROM pgwake_outbox o LEFT JOIN pgwake_digests USING (id)
            LEFT JOIN pgwake_documents d ON kind = 0 AND d.id = o.id
                   WHERE sequence > ? AND (kind = 2 OR bytes IS NOT NULL) ORDER BY sequence";
        let mut statement = self.db.prepare_cached(sql)?;
        let (mut rows, mut queued) = (statement.query([sequence])?, Vec::<Queued>::new());
        while let Some(found) = rows.next()? {
            let (version, sequence) = (scan::version(found)?, found.get(11)?);
            let kind = match found.get(9)? {
                0 => Kind::Create,
                1 => Kind::Change,
                _ => Kind::Remove,
            };
            let row = match kind {
                Kind::Create => found.get::<_, Option<String>>(14)?.zip(Some(Digest {
                    bytes: found.get(12)?,
                    hash: found.get(13)?,
                })),
                _ => None,
            };
            queued.push(Queued {
                sequence,
                kind,
                version,
                was: found.get::<_, Option<u64>>(10)?.map(Xid),
                row,
            });
            if sequence - queued[0].sequence >= bytes {
                break;
            }
        }
        Ok(queued)
    }
}

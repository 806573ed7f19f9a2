//! The outbox as an external store uses it: the writes that it has yet to get.

use rusqlite::{OptionalExtension, Row};

use super::pending::Write;
use super::scan;
use super::snapshot::Snapshot;
use super::write::VersionIndex;
use crate::replica::format::v1::{Digest, WriteKind};
use crate::replica::mvcc::{Table, TableId, Version, VersionId};
use crate::types::{Result, Xid};

/// With more than this in the outbox, apply waits.
const BACKLOG_BYTES_MAX: u64 = 64 << 20;

/// A write as it is read back from the outbox.
pub struct Queued {
    pub write: Write,
    /// For a creation.
    pub row: Option<(String, Digest)>,
}

impl VersionIndex {
    /// Whether the server may have this version from us: it is in the index, or its removal has yet
    /// to be shipped. Like `is_backed_up`, it is for between transactions, with nothing pending.
    pub fn has_written(&self, id: VersionId) -> Result<bool> {
        let sql = "SELECT 1 FROM pgwake_digests WHERE id = ?1
                   UNION ALL SELECT 1 FROM pgwake_outbox WHERE id = ?1";
        Ok(self.db.prepare_cached(sql)?.exists([id.0])?)
    }

    pub(super) fn is_backed_up(&self) -> Result<bool> {
        let mut statement = self
            .db
            .prepare_cached("SELECT min(sequence) FROM pgwake_outbox")?;
        let first: Option<u64> = statement.query_row([], |row| row.get(0))?;
        Ok(first.is_some_and(|first| self.catalog.outbox_end - first > BACKLOG_BYTES_MAX))
    }

    /// Deletes the writes up to `sequence` and the rows up to `last`, which the server has.
    pub fn clear_outbox(&mut self, sequence: u64, last: VersionId) -> Result<()> {
        self.pending.get_mut().write_all(&self.db)?;
        self.execute("DELETE FROM pgwake_outbox WHERE sequence <= ?", [sequence])?;
        self.execute("DELETE FROM pgwake_documents WHERE id <= ?", [last.0])?;
        Ok(())
    }

    /// Moves the counters of an empty index that is about to be restored from its server, so that
    /// no id or sequence number comes twice.
    pub fn continue_after(&mut self, sequence: u64, last: VersionId) {
        self.catalog.outbox_end = sequence;
        self.catalog.last_id = last;
    }

    /// Indexes a version that the server already has.
    pub fn adopt(&mut self, version: &Version, digest: Digest) -> Result<()> {
        self.pending.get_mut().add_digest(version.id, digest);
        self.change_statistics(version.table, |statistics| statistics.bytes += digest.bytes);
        self.count_in_shape(version, 1)?;
        self.link(version.clone())
    }
}

impl Snapshot {
    /// The sequence number of the latest write that was queued.
    pub fn outbox_end(&self) -> u64 {
        self.catalog.outbox_end
    }

    pub fn last_id(&self) -> VersionId {
        self.catalog.last_id
    }

    /// The tables that the server is to have.
    pub fn unexpired_tables(&self) -> impl Iterator<Item = &Table> {
        let tables = self.catalog.tables.values();
        tables.filter(|table| !table.has_expired(&self.catalog.horizon))
    }

    /// The highest id that a table has had. The snapshot must be of all tables.
    pub fn last_table_id(&self) -> TableId {
        self.catalog.last_table_id()
    }

    /// The size of a version's row, or `None` if there is no such version.
    pub fn row_bytes(&self, id: VersionId) -> Result<Option<i64>> {
        let sql = "SELECT bytes FROM pgwake_digests WHERE id = ?";
        let mut statement = self.db.prepare_cached(sql)?;
        Ok(statement.query_row([id.0], |row| row.get(0)).optional()?)
    }

    pub fn tables_with_removals(&self) -> Result<Vec<TableId>> {
        let sql = "SELECT DISTINCT table_id FROM pgwake_outbox WHERE kind = ?";
        let mut statement = self.db.prepare(sql)?;
        let tables =
            statement.query_map([WriteKind::Remove as u8], |row| row.get(0).map(TableId))?;
        Ok(tables.collect::<Result<_, _>>()?)
    }

    /// The next writes after `sequence`, about `bytes` of them. Of a version that has since been
    /// removed, only the removal comes.
    pub fn queued(&self, sequence: u64, bytes: u64) -> Result<Vec<Queued>> {
        let mut statement = self.db.prepare_cached(include_str!("sql/queued.sql"))?;
        let mut rows = statement.query([sequence])?;
        let mut all = Vec::new();
        while let Some(row) = rows.next()? {
            let next = queued(row)?;
            let end = next.write.sequence;
            all.push(next);
            if end - all[0].write.sequence >= bytes {
                break;
            }
        }
        Ok(all)
    }
}

fn queued(row: &Row<'_>) -> Result<Queued> {
    let write = Write {
        version: scan::version(row)?,
        kind: WriteKind::from_column(row.get(9)?),
        expected_xmax: row.get::<_, Option<u64>>(10)?.map(Xid),
        sequence: row.get(11)?,
    };
    let Some(text) = row.get(14)? else {
        return Ok(Queued { write, row: None });
    };
    let digest = Digest {
        bytes: row.get(12)?,
        hash: row.get(13)?,
    };
    Ok(Queued {
        write,
        row: Some((text, digest)),
    })
}

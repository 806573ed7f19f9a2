//! What it takes to clear the file of values that a later mask hides.

use super::handle::IndexHandle;
use super::snapshot::Snapshot;
use super::space;
use crate::replica::maintenance::StoreSnapshot;
use crate::row::TableOid;
use crate::types::{Lsn, Position, Result, Xid};

impl Snapshot {
    /// The file has no value left of the exposures that had ended by this position.
    pub fn cleared_to(&self) -> Result<Position> {
        // A file of version 1, which only its writer migrates, has no such column.
        let read = |row: &rusqlite::Row<'_>| Ok(row.get("cleared_to").unwrap_or(0));
        let cleared = Position(self.db.query_row("SELECT * FROM pgwake_state", [], read)?);
        // One that is ahead of the store is of an earlier journal.
        Ok(Some(cleared)
            .filter(|cleared| *cleared <= self.checkpoint().position)
            .unwrap_or_default())
    }

    /// The highest xid and the latest LSN that have ended a version of these tables before
    /// `position`. Vacuum can remove them all once the horizon is past both.
    pub fn last_ending(&self, oids: &[TableOid], position: Position) -> Result<Option<(Xid, Lsn)>> {
        let sql = "SELECT max(xmax), max(xmax_at) FROM pgwake_ended
                   WHERE table_id = ? AND xmax_at < ?";
        let mut last = (None, None);
        for table in self
            .tables()
            .filter(|table| oids.contains(&table.relation.oid))
        {
            let read = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, row.get(1)?));
            let (xid, lsn) = self.db.query_row(sql, (table.id.0, position.0), read)?;
            last = (
                Option::<u64>::max(last.0, xid),
                Option::<u64>::max(last.1, lsn),
            );
        }
        Ok(last.0.map(Xid).zip(last.1.map(Lsn)))
    }
}

impl IndexHandle {
    /// Empties the log, and then notes that the file is cleared up to `position`. Says whether it
    /// could: a reader keeps the log, and with it the file's old pages.
    pub fn note_cleared(&self, position: Position) -> Result<bool> {
        if !space::empty_log(&self.writer.lock().db, &self.path)? {
            return Ok(false);
        }
        let sql = "UPDATE pgwake_state SET cleared_to = ?";
        self.write(|store| store.execute(sql, [position.0]).map(|_| true))
    }
}

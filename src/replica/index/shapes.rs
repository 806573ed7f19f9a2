//! Counts the versions of each earlier shape, so that one can be forgotten without reading a row.

use super::write::VersionIndex;
use crate::replica::mvcc::{Shape, Table, TableId, Version, VersionId};
use crate::types::Result;

const ADD: &str = "INSERT INTO pgwake_shapes VALUES (?, ?, ?)
                   ON CONFLICT DO UPDATE SET versions = versions + excluded.versions";

impl VersionIndex {
    /// The id that the next version gets.
    pub fn next_id(&self) -> VersionId {
        VersionId(self.catalog.last_id.0 + 1)
    }

    /// Counts the versions of a table's present shape, which is about to become an earlier one.
    pub fn close_shape(&mut self, id: TableId) -> Result<()> {
        let Table {
            start, statistics, ..
        } = self.table(id)?;
        let sql = "SELECT coalesce(sum(versions), 0) FROM pgwake_shapes WHERE table_id = ?";
        let earlier: i64 = self.db.query_row(sql, [id.0], |row| row.get(0))?;
        let versions = statistics.live + statistics.ended - earlier;
        self.execute(ADD, (id.0, start.first_id.0, versions))
            .map(drop)
    }

    /// Counts a version that is adopted or removed, if it has an earlier shape.
    pub(super) fn count_in_shape(&mut self, version: &Version, change: i64) -> Result<()> {
        let table = self.table(version.table)?;
        match table.earlier.get(table.place_of(version.id)) {
            Some(shape) => self
                .execute(ADD, (table.id.0, shape.start.first_id.0, change))
                .map(drop),
            None => Ok(()),
        }
    }

    /// Forgets the table's shapes that no version has, and that had ended by the horizon.
    pub(super) fn forget_shapes(&mut self, id: TableId) -> Result<()> {
        let (table, horizon) = (self.table(id)?, self.horizon());
        if table.earlier.is_empty() {
            return Ok(());
        }
        let sql = "DELETE FROM pgwake_shapes WHERE table_id = ? AND versions = 0";
        self.execute(sql, [id.0])?;
        let sql = "SELECT 1 FROM pgwake_shapes WHERE table_id = ? AND first_id = ?";
        let mut earlier: Vec<Shape> = Vec::new();
        for (shape, (next, _)) in table.earlier.iter().zip(table.shapes().skip(1)) {
            let first = shape.start.first_id;
            let has_ended = horizon.position.covers(next.lsn) && next.xid < horizon.xmin;
            // A shape that got no version shares its first id with the next.
            if !has_ended
                || (first < next.first_id
                    && self.db.prepare_cached(sql)?.exists([id.0, first.0])?)
            {
                earlier.push(shape.clone());
            }
        }
        if earlier.len() == table.earlier.len() {
            return Ok(());
        }
        self.save_table(Table {
            earlier,
            ..table.clone()
        })
    }
}

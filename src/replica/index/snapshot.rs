//! A reader's unchanging view of the index. It needs no running pipeline, and delays none.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use rusqlite::OptionalExtension;

use super::catalog::{self, Catalog, Placement};
use super::fetch::{Fetcher, FileOnly, RowSource, lost};
use super::reader::{Lease, Reader};
use super::scan::{self, Scan};
use crate::journal::Checkpoint;
use crate::replica::maintenance::{AbortedCounts, Candidates, StoreSnapshot};
use crate::replica::mvcc::{
    Fate, HiddenList, Projector, Scope, Start, Table, TableId, Version, VersionId,
};
use crate::row::Relation;
use crate::types::{Mark, Position, Result, Timestamp, Xid, XidSnapshot};

/// One read transaction on the index. While it is kept, SQLite cannot reuse its log.
pub struct Snapshot {
    pub(super) db: Lease,
    pub(super) catalog: Catalog,
    rows: Arc<dyn RowSource>,
}

impl Snapshot {
    /// `None` while there is no store yet.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        Self::take(&Reader::new(path), Scope::AllTables)
    }

    /// `None` while there is no store yet.
    pub fn take(reader: &Reader, scope: Scope) -> Result<Option<Self>> {
        let Some(db) = reader.begin()? else {
            return Ok(None);
        };
        Ok(Some(Self {
            catalog: Catalog::load(&db, scope)?,
            db,
            rows: Arc::new(FileOnly),
        }))
    }

    /// Says where the shipped rows are. Without it, only those in the file can be read.
    pub fn read_rows_from(&mut self, rows: Arc<dyn RowSource>) {
        self.rows = rows;
    }

    pub fn placement(&self) -> Placement {
        self.catalog.placement
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.catalog.checkpoint
    }

    /// No xid from here on had ended at the newest mark.
    pub fn first_unsettled_xid(&self) -> Result<Xid> {
        Ok(Xid(self.db.query_row(
            "SELECT unasked_xid FROM pgwake_state",
            [],
            |row| row.get(0),
        )?))
    }

    /// The source's snapshot under which the first copy was read.
    pub fn first_snapshot(&self) -> Result<Option<XidSnapshot>> {
        let text: Option<String> =
            self.db
                .query_row("SELECT first_snapshot FROM pgwake_state", [], |row| {
                    row.get(0)
                })?;
        text.map(|text| text.parse()).transpose()
    }

    pub fn newest_mark(&self) -> Result<Mark> {
        self.newest_mark_by(Timestamp(i64::MAX), None)
    }

    /// What any SQLite client sees.
    #[cfg(test)]
    pub fn rows_of_the_view(&self) -> Vec<String> {
        self.select("SELECT row FROM pgwake_rows")
    }

    /// The first column of a query's result.
    #[cfg(test)]
    pub fn select(&self, sql: &str) -> Vec<String> {
        let mut statement = self.db.prepare(sql).unwrap();
        statement
            .query_map([], |row| row.get(0))
            .unwrap()
            .map(Result::unwrap)
            .collect()
    }

    /// Visits the versions of `table` that `keep` picks, with their rows projected onto `shape`.
    pub fn visit_as(
        &self,
        table: &Table,
        shape: &Arc<Relation>,
        scan: Scan<'_>,
        keep: impl Fn(&Version) -> bool,
        mut each: impl FnMut(&Version, &str) -> Result<()>,
    ) -> Result<()> {
        let mut projector = Projector::new(table, shape);
        self.visit(scan, keep, |version, row| {
            each(version, projector.row(version.id, row)?)
        })
    }

    /// Visits the versions that `keep` picks, with their rows as they are stored.
    pub fn visit(
        &self,
        scan: Scan<'_>,
        keep: impl Fn(&Version) -> bool,
        mut each: impl FnMut(&Version, &str) -> Result<()>,
    ) -> Result<()> {
        let mut fetcher = self.fetcher(|version, row| match row {
            Some(row) => each(&version, &row),
            // A server is not part of the snapshot, and staged work may be undone at any time.
            None if !matches!(self.hidden().fate(&version.xmin), Fate::Committed(_)) => Ok(()),
            None => Err(lost(version.id)),
        });
        scan::visit(&self.db, scan, None, |version| {
            if keep(&version) {
                fetcher.add(version)?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        fetcher.flush()
    }

    /// Visits a scan's versions without their rows.
    pub fn scan(
        &self,
        scan: Scan<'_>,
        each: impl FnMut(Version) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        scan::visit(&self.db, scan, None, each)
    }

    /// Whether any version is kept in Postgres's own text too, as with `--full-rows`.
    pub fn has_tuples(&self) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT 1 FROM pgwake_tuples)";
        Ok(self.db.query_row(sql, [], |row| row.get(0))?)
    }

    /// That text of a version, whose shape begins at `start`.
    pub fn tuple(&self, id: VersionId, start: &Start) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT tuple FROM pgwake_tuples WHERE id = ? AND shape = ?";
        let mut statement = self.db.prepare_cached(sql)?;
        let found = statement.query_row((id.0, start.checksum), |row| row.get(0));
        Ok(found.optional()?)
    }

    /// Visits these versions with their stored rows, or with `None` for one that is lost.
    pub fn fetch(
        &self,
        versions: Vec<Version>,
        each: impl FnMut(Version, Option<String>) -> Result<()>,
    ) -> Result<()> {
        let mut fetcher = self.fetcher(each);
        versions.into_iter().try_for_each(|it| fetcher.add(it))?;
        fetcher.flush()
    }

    pub(super) fn fetcher<F>(&self, each: F) -> Fetcher<'_, F>
    where
        F: FnMut(Version, Option<String>) -> Result<()>,
    {
        Fetcher::new(&self.db, self.placement(), &*self.rows, each)
    }
}

impl StoreSnapshot for Snapshot {
    fn horizon(&self) -> Mark {
        self.catalog.horizon
    }

    fn hidden(&self) -> &HiddenList {
        &self.catalog.hidden
    }

    fn tables(&self) -> impl Iterator<Item = &Table> {
        self.catalog.tables.values()
    }

    fn newest_mark_by(&self, time: Timestamp, position: Option<Position>) -> Result<Mark> {
        let sql = "SELECT xmin, position, time FROM pgwake_marks
                   WHERE time <= ? AND (position > ?) IS NOT TRUE ORDER BY id DESC LIMIT 1";
        let found = self
            .db
            .query_row(
                sql,
                (time.0, position.map(|position| position.0)),
                catalog::mark,
            )
            .optional()?;
        Ok(found.unwrap_or(self.catalog.horizon))
    }

    fn aborted_counts(&self) -> Result<AbortedCounts> {
        let mut statement = self.db.prepare(include_str!("sql/aborted_counts.sql"))?;
        let mut aborted_counts = AbortedCounts::new();
        for (top, hidden) in self
            .hidden()
            .0
            .iter()
            .filter(|(_, hidden)| hidden.aborted_count() > 0)
        {
            let mut rows = statement.query((top.0, hidden.fate == Fate::Aborted))?;
            while let Some(row) = rows.next()? {
                let work = aborted_counts
                    .entry(TableId(row.get(0)?))
                    .or_default()
                    .entry(*top)
                    .or_default();
                work.created += row.get::<_, u64>(1)?;
                work.ended += row.get::<_, u64>(2)?;
                work.revived += row.get::<_, u64>(3)?;
            }
        }
        Ok(aborted_counts)
    }

    fn count_ended(&self, table: TableId, horizon: &Mark, limit: u64) -> Result<u64> {
        let sql = "SELECT count(*) FROM (SELECT 1 FROM pgwake_ended
                   WHERE table_id = ? AND xmax_at <= ?
                     AND coalesce(xmax_top, xmax) < ? LIMIT ?)";
        let values = (
            table.0,
            horizon.position.0,
            horizon.xmin.0,
            limit.min(i64::MAX as u64),
        );
        Ok(self
            .db
            .prepare_cached(sql)?
            .query_row(values, |row| row.get(0))?)
    }

    fn candidates(
        &self,
        table: TableId,
        source: Candidates,
        horizon: &Mark,
        after: Option<&Version>,
        each: impl FnMut(Version) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let scan = match source {
            Candidates::Ended => Scan::Ended {
                table,
                from: Position::default(),
                to: Position(horizon.position.0 + 1),
            },
            Candidates::CreatedBy(top) => Scan::CreatedByInTable(top, table),
        };
        scan::visit(&self.db, scan, after, each)
    }
}

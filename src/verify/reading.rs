//! One table of the source under one snapshot, as rows with the masks that the journal's have.

use std::sync::Arc;
use std::time::Duration;

use indicatif::ProgressBar;

use crate::capture::{Basis, LineReader, Masks, TableMasker};
use crate::postgres::catalog::Catalog;
use crate::postgres::{Part, Published, Scan, Sql, published_table, xacts};
use crate::row::{Relation, TableOid, Tuple};
use crate::runtime::failpoint;
use crate::types::{Result, XidSnapshot};

/// A lock that is in the way for longer is waited out with no snapshot held.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
const ROWS_PER_REDRAW: u64 = 1024;

/// An open snapshot on the source, for reading one table. After an error its connection must be
/// dropped, which releases the snapshot.
pub struct Reading<'a> {
    sql: &'a Sql,
    pub snapshot: XidSnapshot,
    /// `None` if the snapshot does not find it in the publication.
    table: Option<(Published, TableMasker)>,
    /// Rows a second.
    pub rate: Option<u32>,
    pub bar: ProgressBar,
}

impl<'a> Reading<'a> {
    pub async fn begin(
        sql: &'a Sql,
        publication: &str,
        oid: TableOid,
        masks: &Masks,
    ) -> Result<Self> {
        sql.begin_snapshot(LOCK_TIMEOUT).await?;
        let snapshot = xacts::snapshot(sql).await?;
        let table = match published_table(sql, publication, oid).await? {
            Some(table) => {
                let relation = Catalog::default().describe(sql, &table.description).await?;
                Some((table, masks.masker(sql, relation, Basis::Snapshot).await?))
            }
            None => None,
        };
        Ok(Self {
            sql,
            snapshot,
            table,
            rate: None,
            bar: ProgressBar::hidden(),
        })
    }

    pub fn relation(&self) -> Option<&Arc<Relation>> {
        self.table.as_ref().map(|(_, masker)| &masker.relation)
    }

    pub async fn pages(&self) -> Result<u64> {
        match &self.table {
            Some((table, _)) => Ok(Scan::open(self.sql, table, None).await??.pages()),
            None => Ok(0),
        }
    }

    /// Releases the snapshot without reading a row.
    pub async fn end(self) -> Result<()> {
        self.sql.end_snapshot().await
    }

    /// Reads the rows, and releases the snapshot. The error is retryable if the table has to be
    /// read again under a new snapshot.
    pub async fn read(
        mut self,
        part: &Part,
        mut each: impl FnMut(Tuple<'_>) -> Result<()>,
    ) -> Result<()> {
        if let Some((table, masker)) = &mut self.table {
            let scan = Scan::open(self.sql, table, self.rate).await??;
            let mut reader = LineReader::default();
            let mut count = 0_u64;
            self.bar.set_length(table.rows_estimate);
            let take = async |line: &[u8]| {
                count += 1;
                if count.is_multiple_of(ROWS_PER_REDRAW) {
                    self.bar.set_position(count);
                }
                each(masker.mask_row(reader.read(line, scan.columns())?)?)
            };
            scan.read(&[self.sql], part, take).await??;
        }
        self.end().await?;
        failpoint::hold("table-read");
        Ok(())
    }
}

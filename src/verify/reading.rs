//! One table of the source under one snapshot, as rows with the masks that the journal's have.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use crate::capture::{Basis, LineReader, Masks, TableMasker};
use crate::partition::Selection;
use crate::postgres::catalog::Catalog;
use crate::postgres::{Part, Published, Scan, Size, Sql, partitions, published_table, xacts};
use crate::row::{Column, Relation, TableOid, Tuple, labels_of};
use crate::runtime::failpoint;
use crate::types::{Error, Result, XidSnapshot};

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
    /// The table as the journal has it, once that is known to fit the snapshot.
    shape: Option<Arc<Relation>>,
    /// The only leaves to read.
    pub leaves: Option<BTreeSet<TableOid>>,
    /// Rows a second.
    pub rate: Option<u32>,
    /// Another reading may follow at once, so the last rows count against the `rate` too.
    pub is_one_of_many: bool,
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
            shape: None,
            leaves: None,
            rate: None,
            is_one_of_many: false,
            bar: ProgressBar::hidden(),
        })
    }

    pub fn relation(&self) -> Option<&Arc<Relation>> {
        let (_, masker) = self.table.as_ref()?;
        Some(self.shape.as_ref().unwrap_or(&masker.relation))
    }

    /// The names of the published columns that have no mask.
    pub fn clear_columns(&self) -> impl Iterator<Item = &str> {
        self.table.iter().flat_map(|(table, masker)| {
            let columns = table.description.columns.iter().enumerate();
            let clear = columns.filter(|(index, _)| !masker.is_masked(*index));
            clear.map(|(_, column)| &*column.name)
        })
    }

    /// Has the rows described by the journal's `shape`, which knows the missing values and former
    /// labels. The error is retryable: the next poll brings the shape up to date.
    pub fn adopt(&mut self, shape: &Arc<Relation>) -> Result<()> {
        let fits = |seen: &Arc<Relation>| {
            let mut pairs = seen.columns.iter().zip(&shape.columns);
            seen.is_same_shape(shape)
                && pairs.all(|(seen, known)| labels_of(&seen.ty) == labels_of(&known.ty))
        };
        if !self.relation().is_none_or(fits) {
            return Err(Error::unavailable(
                "it was altered after the catalog was last polled",
            ));
        }
        self.shape = Some(shape.clone());
        Ok(())
    }

    /// What a comparison of the `wanted` leaves takes in. `None` if they cannot be read alone.
    pub async fn select(&self, wanted: impl Fn(TableOid) -> bool) -> Result<Option<Selection>> {
        let (Some((table, masker)), Some(relation)) = (&self.table, self.relation()) else {
            return Ok(None);
        };
        let Some(tree) = partitions::tree(self.sql, relation.oid).await? else {
            return Ok(None);
        };
        let is_masked = |column: &Column| {
            let mut sources = table.description.columns.iter();
            let index = sources.position(|source| source.name == column.name);
            index.is_none_or(|index| masker.is_masked(index))
        };
        let selection = Selection::new(&tree, relation.clone(), &is_masked, wanted);
        let are_readable = (tree.leaves())
            .all(|leaf| leaf.is_readable_alone || !selection.leaves.contains(&leaf.oid));
        Ok(are_readable.then_some(selection))
    }

    async fn scan<'t>(
        sql: &Sql,
        table: &'t Published,
        leaves: Option<&BTreeSet<TableOid>>,
        rate: Option<u32>,
    ) -> Result<Scan<'t>> {
        Ok(match leaves {
            Some(leaves) => Scan::open_leaves(sql, table, leaves, rate).await??,
            None => Scan::open(sql, table, rate).await??,
        })
    }

    /// Of what it would read.
    pub async fn size(&self) -> Result<Size> {
        let Some((table, _)) = &self.table else {
            return Ok(Size::default());
        };
        let scan = Self::scan(self.sql, table, self.leaves.as_ref(), None).await?;
        Ok(scan.size())
    }

    /// Releases the snapshot without reading a row.
    pub async fn end(self) -> Result<()> {
        self.sql.end_snapshot().await
    }

    /// Reads the rows, and releases the snapshot. The error is retryable if the table has to be
    /// read again under a new snapshot.
    pub async fn read(
        self,
        part: &Part,
        mut each: impl FnMut(Tuple<'_>) -> Result<()>,
    ) -> Result<()> {
        self.read_by_leaf(part, |_, tuple| each(tuple)).await
    }

    /// The same with each row's leaf, which is known if there are `leaves`.
    pub async fn read_by_leaf(
        mut self,
        part: &Part,
        mut each: impl FnMut(Option<TableOid>, Tuple<'_>) -> Result<()>,
    ) -> Result<()> {
        let started = Instant::now();
        let mut count = 0_u64;
        if let Some((table, masker)) = &mut self.table {
            let scan = Self::scan(self.sql, table, self.leaves.as_ref(), self.rate).await?;
            let mut reader = LineReader::default();
            self.bar.set_length(table.rows_estimate);
            let take = async |leaf, line: &[u8]| {
                count += 1;
                if count.is_multiple_of(ROWS_PER_REDRAW) {
                    self.bar.set_position(count);
                }
                let row = masker.mask_row(reader.read(line, scan.columns())?)?;
                row.map_or(Ok(()), |row| each(leaf, row))
            };
            scan.read_by_leaf(&[self.sql], part, take).await??;
        }
        self.sql.end_snapshot().await?;
        if let Some(rate) = self.rate.filter(|_| self.is_one_of_many) {
            let due = Duration::from_secs_f64(count as f64 / f64::from(rate));
            tokio::time::sleep(due.saturating_sub(started.elapsed())).await;
        }
        failpoint::hold("table-read");
        Ok(())
    }
}

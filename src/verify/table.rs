//! Compares one table.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};

use super::buckets::{Bucket, Buckets};
use super::difference::{Difference, Kind, Suspects};
use super::overtaken;
use super::reading::Reading;
use super::stored::ReplicaTable;
use crate::capture::Masks;
use crate::journal::Journal;
use crate::postgres::{Part, Sql, xacts};
use crate::row::{Cell, Layout, Relation, TableOid, Tuple};
use crate::runtime::blocking;
use crate::types::{Error, Position, Result, XidSnapshot};

/// How often a table is read again while new buckets keep differing.
const PASSES_MAX: usize = 5;

/// The source's rows, and the differences of each kind.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    pub rows: u64,
    pub missing: u64,
    pub extra: u64,
    pub different: u64,
}

impl Counts {
    pub fn add(&mut self, other: Self) {
        self.rows += other.rows;
        self.missing += other.missing;
        self.extra += other.extra;
        self.different += other.different;
    }

    pub fn differences(&self) -> u64 {
        self.missing + self.extra + self.different
    }
}

/// What a comparison needs of the pipeline. None of it is waited for in a way that holds a snapshot
/// open on the source.
pub trait StoreSide {
    /// The horizon stands still for as long as this is kept.
    fn pin(&self) -> impl Sized;
    /// The store, once it has all that the snapshot sees.
    async fn replica(&self, oid: TableOid, snapshot: &XidSnapshot) -> Result<ReplicaTable>;
    /// The snapshot, just taken, sees every commit before this position.
    async fn seen_up_to(&self, snapshot: &XidSnapshot) -> Result<Position>;
    fn journal(&self) -> Result<Journal>;
}

/// The comparison of one table, ready to run.
pub struct Comparison<'a, S> {
    pub sql: &'a Sql,
    pub publication: &'a str,
    pub oid: TableOid,
    /// For a job: the journal's shape of the table, which the source must have.
    pub shape: Option<Arc<Relation>>,
    pub masks: &'a Masks,
    pub store: &'a S,
    /// Where temporary files go.
    pub scratch: &'a Path,
    /// Rows a second.
    pub rate: Option<u32>,
    pub bar: ProgressBar,
}

/// A comparison's result. It holds nothing open on the source, so it may be read slowly.
pub struct Compared {
    /// `None` if the table is not in the publication.
    pub relation: Option<Arc<Relation>>,
    /// How many were read from the source.
    pub rows: u64,
    /// `None` if nothing differs.
    pub found: Option<Found>,
}

/// The differences, and the snapshot under which they were found.
pub struct Found {
    pub suspects: Suspects,
    pub snapshot: XidSnapshot,
    /// The snapshot sees every commit before this.
    pub seen_up_to: Position,
}

impl Found {
    /// `None` if the `suspects`, which have both sides' rows, show no difference.
    pub(super) fn among(
        suspects: Suspects,
        journal: &Journal,
        oid: TableOid,
        snapshot: XidSnapshot,
        seen_up_to: Position,
    ) -> Result<Option<Self>> {
        if !suspects.has_differences()? {
            return Ok(None);
        }
        overtaken::exclude(journal, seen_up_to, &snapshot, oid, &suspects)?;
        Ok(suspects.has_differences()?.then_some(Self {
            suspects,
            snapshot,
            seen_up_to,
        }))
    }
}

/// Both sides under one snapshot.
struct Pass {
    compared: Compared,
    differing: BTreeSet<Bucket>,
}

impl<'a, S: StoreSide> Comparison<'a, S> {
    /// Compares the table. After an error the connection must be dropped.
    pub async fn run(&self) -> Result<Compared> {
        let mut pass = self.sum().await?;
        let mut suspect_buckets = BTreeSet::new();
        for _ in 0..PASSES_MAX {
            if pass.compared.found.is_some() || pass.differing.is_subset(&suspect_buckets) {
                return Ok(pass.compared);
            }
            suspect_buckets.extend(pass.differing);
            pass = self.examine(&suspect_buckets).await?;
        }
        Err(Error::unavailable(
            "it differs, but in other rows each time that it is read",
        ))
    }

    async fn begin(&self) -> Result<Reading<'a>> {
        let mut reading = Reading::begin(self.sql, self.publication, self.oid, self.masks).await?;
        reading.rate = self.rate;
        reading.bar = self.bar.clone();
        if let Some(shape) = &self.shape {
            reading.adopt(shape)?;
            reading.is_one_of_many = true;
        }
        Ok(reading)
    }

    /// A new snapshot, and a position before which it sees every commit. Finding that waits for
    /// the clog, so it is asked of an earlier snapshot that nothing holds.
    pub async fn begin_placed(&self) -> Result<(Reading<'a>, Position)> {
        let earlier = xacts::snapshot(self.sql).await?;
        let seen_up_to = self.store.seen_up_to(&earlier).await?;
        Ok((self.begin().await?, seen_up_to))
    }

    /// The first pass only adds both sides up. The source's side ends its snapshot by itself.
    async fn sum(&self) -> Result<Pass> {
        // Before the snapshot, so that the horizon cannot pass it.
        let _pin = self.store.pin();
        let reading = self.begin().await?;
        let relation = reading.relation().cloned();
        let snapshot = reading.snapshot.clone();
        let layout = layout_of(relation.as_ref());
        let stored = async {
            let replica = self.store.replica(self.oid, &snapshot).await?;
            blocking(move || sum_store(&replica, &layout, |_, _| Ok(()))).await
        };
        let (source, store) = tokio::try_join!(sum_source(reading, |_, _, _| Ok(())), stored)?;
        Ok(Pass {
            differing: store.differing(&source),
            compared: Compared {
                relation,
                rows: source.rows,
                found: None,
            },
        })
    }

    /// A later pass also keeps the rows of the suspect buckets. It has a new snapshot, since the
    /// last one was released before the store had answered.
    async fn examine(&self, suspect_buckets: &BTreeSet<Bucket>) -> Result<Pass> {
        let _pin = self.store.pin();
        let (reading, seen_up_to) = self.begin_placed().await?;
        let relation = reading.relation().cloned();
        let snapshot = reading.snapshot.clone();
        let layout = layout_of(relation.as_ref());
        let suspects = Suspects::new(self.scratch)?;
        let keep =
            |bucket: Bucket, row: &str, tuple: Tuple<'_>| match suspect_buckets.contains(&bucket) {
                true => suspects.add(&layout, row, Some(tuple)),
                false => Ok(()),
            };
        let source = sum_source(reading, keep).await?;
        let replica = self.store.replica(self.oid, &snapshot).await?;
        let keys = layout_of(
            relation
                .as_ref()
                .or(replica.table().map(|table| &table.relation)),
        );
        let journal = self.store.journal()?;
        let suspect_buckets = suspect_buckets.clone();
        blocking(move || {
            let keep = |bucket: Bucket, row: &str| match suspect_buckets.contains(&bucket) {
                true => suspects.add(&keys, row, None),
                false => Ok(()),
            };
            let differing = sum_store(&replica, &layout, keep)?.differing(&source);
            let found = Found::among(suspects, &journal, replica.oid, snapshot, seen_up_to)?;
            Ok(Pass {
                differing,
                compared: Compared {
                    relation,
                    rows: source.rows,
                    found,
                },
            })
        })
        .await
    }
}

pub(super) fn layout_of(relation: Option<&Arc<Relation>>) -> Layout {
    Layout::new(
        relation
            .cloned()
            .unwrap_or_else(|| Arc::new(Relation::none())),
    )
}

/// A row of the source as the store would have it, in the buffer `json`. One that is not UTF-8
/// has U+FFFD for those bytes, and is found to be missing.
pub(super) fn write_row<'a>(
    json: &'a mut Vec<u8>,
    layout: &Layout,
    cells: &[Cell<'_>],
) -> Cow<'a, str> {
    json.clear();
    layout.write_cells(json, 0..cells.len(), cells);
    // The strict check is the quicker.
    str::from_utf8(json).map_or_else(|_| String::from_utf8_lossy(json), Cow::Borrowed)
}

async fn sum_source(
    reading: Reading<'_>,
    mut each: impl FnMut(Bucket, &str, Tuple<'_>) -> Result<()>,
) -> Result<Buckets> {
    let layout = layout_of(reading.relation());
    let columns = layout.relation.columns.len();
    let mut buckets = Buckets::new();
    let mut json = Vec::new();
    let add = |tuple: Tuple<'_>| {
        let row = write_row(&mut json, &layout, &tuple.cells(columns)?);
        each(buckets.add(&layout, &row), &row, tuple)
    };
    reading.read(&Part::All, add).await?;
    Ok(buckets)
}

fn sum_store(
    replica: &ReplicaTable,
    layout: &Layout,
    mut each: impl FnMut(Bucket, &str) -> Result<()>,
) -> Result<Buckets> {
    let mut buckets = Buckets::new();
    replica.read(&layout.relation, |row| each(buckets.add(layout, row), row))?;
    Ok(buckets)
}

impl Compared {
    /// Gives `each` the differences, as those of table `name`.
    pub fn report(
        &self,
        name: &str,
        mut each: impl FnMut(Difference<'_>) -> Result<()>,
    ) -> Result<Counts> {
        let mut counts = Counts {
            rows: self.rows,
            ..Counts::default()
        };
        let Some(found) = &self.found else {
            return Ok(counts);
        };
        found.suspects.report(name, |difference| {
            *match difference.kind {
                Kind::Missing => &mut counts.missing,
                Kind::Extra => &mut counts.extra,
                Kind::Different => &mut counts.different,
            } += 1;
            each(difference)
        })?;
        Ok(counts)
    }
}

//! Compares one table.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use indicatif::ProgressBar;
use serde::{Deserialize, Serialize};

use super::buckets::{Bucket, Buckets};
use super::difference::{Difference, Doubts, Kind};
use super::overtaken;
use super::reading::Reading;
use crate::capture::Masks;
use crate::journal::Journal;
use crate::postgres::{Part, Sql, xacts};
use crate::replica::Documents;
use crate::replica::{Filter, Snapshot, StoreSnapshot, Table, View};
use crate::row::{Layout, Relation, TableOid, Tuple};
use crate::runtime::blocking;
use crate::types::{Error, Position, Result, XidSnapshot};

const PASSES_MAX: usize = 5;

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

/// The store's side, once it has all that the snapshot sees.
pub struct ReplicaTable {
    pub store: Snapshot,
    pub documents: Documents,
    pub oid: TableOid,
    pub view: View,
}

impl ReplicaTable {
    fn table(&self) -> Option<&Table> {
        self.store
            .tables()
            .find(|table| table.relation.oid == self.oid)
    }

    /// A cluster is searched, as applications search it: its index here would not show a stray document.
    fn read(&self, each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        match (self.table(), &self.documents.0) {
            (None, _) => Ok(()),
            (Some(table), None) => {
                Filter::new(table, &[])?.visible_rows(&self.store, &self.view, each)
            }
            (Some(table), Some(cluster)) => {
                cluster.visible_rows(table, self.store.hidden(), &self.view, each)
            }
        }
    }
}

/// What a comparison needs of the pipeline. None of it is waited for in a way that holds a snapshot open.
pub trait StoreSide {
    /// The horizon stands still for as long as this is kept.
    fn pin(&self) -> impl Sized;
    /// The store, once it has all that the snapshot sees.
    async fn replica(&self, oid: TableOid, snapshot: &XidSnapshot) -> Result<ReplicaTable>;
    /// The snapshot, just taken, sees every commit before this position.
    async fn seen_up_to(&self, snapshot: &XidSnapshot) -> Result<Position>;
    fn journal(&self) -> Result<Journal>;
}

pub struct Comparison<'a, S> {
    pub sql: &'a Sql,
    pub publication: &'a str,
    pub oid: TableOid,
    pub masks: &'a Masks,
    pub store: &'a S,
    /// Where temporary files go.
    pub scratch: &'a Path,
    /// Rows a second.
    pub rate: Option<u32>,
    pub bar: ProgressBar,
}

/// The result. The source is no longer read, so it may be taken at leisure.
pub struct Compared {
    /// `None` if the table is not in the publication.
    pub relation: Option<Arc<Relation>>,
    rows: u64,
    /// `None` if nothing differs.
    pub found: Option<Found>,
}

pub struct Found {
    pub doubts: Doubts,
    pub snapshot: XidSnapshot,
    /// The snapshot sees every commit before this.
    pub seen_up_to: Position,
}

/// Both sides under one snapshot.
struct Pass {
    compared: Compared,
    differing: BTreeSet<Bucket>,
}

impl<S: StoreSide> Comparison<'_, S> {
    /// After a fault the connection must be dropped.
    pub async fn run(&self) -> Result<Compared> {
        let mut pass = self.sum().await?;
        let mut in_doubt = BTreeSet::new();
        for _ in 0..PASSES_MAX {
            if pass.compared.found.is_some() || pass.differing.is_subset(&in_doubt) {
                return Ok(pass.compared);
            }
            in_doubt.extend(pass.differing);
            pass = self.examine(&in_doubt).await?;
        }
        Err(Error::unavailable(
            "it differs, but in other rows each time that it is read",
        ))
    }

    async fn begin(&self) -> Result<Reading<'_>> {
        let mut reading = Reading::begin(self.sql, self.publication, self.oid, self.masks).await?;
        reading.rate = self.rate;
        reading.bar = self.bar.clone();
        Ok(reading)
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
        let (theirs, ours) = tokio::try_join!(sum_source(reading, |_, _, _| Ok(())), stored)?;
        Ok(Pass {
            differing: ours.differing(&theirs),
            compared: Compared {
                relation,
                rows: theirs.rows,
                found: None,
            },
        })
    }

    /// A later pass also keeps the rows that are `in_doubt`. It has a new snapshot, since the last
    /// one was let go before the store had answered.
    async fn examine(&self, in_doubt: &BTreeSet<Bucket>) -> Result<Pass> {
        let _pin = self.store.pin();
        let seen_up_to = self
            .store
            .seen_up_to(&xacts::snapshot(self.sql).await?)
            .await?;
        let reading = self.begin().await?;
        let relation = reading.relation().cloned();
        let snapshot = reading.snapshot.clone();
        let layout = layout_of(relation.as_ref());
        let doubts = Doubts::new(self.scratch)?;
        let keep = |bucket: Bucket, row: &str, tuple: Tuple<'_>| match in_doubt.contains(&bucket) {
            true => doubts.add(&layout, row, Some(tuple)),
            false => Ok(()),
        };
        let theirs = sum_source(reading, keep).await?;
        let replica = self.store.replica(self.oid, &snapshot).await?;
        let keys = layout_of(
            relation
                .as_ref()
                .or(replica.table().map(|table| &table.relation)),
        );
        let journal = self.store.journal()?;
        let in_doubt = in_doubt.clone();
        blocking(move || {
            let keep = |bucket: Bucket, row: &str| match in_doubt.contains(&bucket) {
                true => doubts.add(&keys, row, None),
                false => Ok(()),
            };
            let differing = sum_store(&replica, &layout, keep)?.differing(&theirs);
            if doubts.has_differences()? {
                overtaken::excuse(&journal, seen_up_to, &snapshot, replica.oid, &doubts)?;
            }
            let found = doubts.has_differences()?.then_some(Found {
                doubts,
                snapshot,
                seen_up_to,
            });
            Ok(Pass {
                differing,
                compared: Compared {
                    relation,
                    rows: theirs.rows,
                    found,
                },
            })
        })
        .await
    }
}

fn layout_of(relation: Option<&Arc<Relation>>) -> Layout {
    Layout::new(
        relation
            .cloned()
            .unwrap_or_else(|| Arc::new(Relation::none())),
    )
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
        json.clear();
        layout.write_cells(&mut json, 0..columns, &tuple.cells(columns)?);
        let row = str::from_utf8(&json).map_err(|_| Error::halt("a value is not valid UTF-8"))?;
        each(buckets.add(&layout, row), row, tuple)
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
    replica.read(|row| each(buckets.add(layout, row), row))?;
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
        found.doubts.report(name, |difference| {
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

//! Comparisons that read the source once, for a job that expects differences.
//!
//! Every row that is read waits in a temporary file until the store has answered. So these are for
//! a small table, some leaves, or a sample.

use std::collections::BTreeSet;

use super::difference::Suspects;
use super::reading::Reading;
use super::stored::Routing;
use super::table::{Compared, Comparison, Found, StoreSide, layout_of, write_row};
use crate::partition::Selection;
use crate::postgres::Part;
use crate::replica::Key;
use crate::row::{TableOid, Tuple};
use crate::runtime::blocking;
use crate::types::{Position, Result};

/// Which rows are compared.
enum Extent {
    Table,
    Leaves(Box<Selection>),
    /// The store's rows are those with the sample's keys, so none is found to be extra.
    Sample,
}

impl<S: StoreSide> Comparison<'_, S> {
    /// Compares the table. If anything differs, the result has all of the source's rows.
    pub async fn run_once(&self) -> Result<Compared> {
        let _pin = self.store.pin();
        let (reading, seen_up_to) = self.begin_placed().await?;
        Ok(self.compare(reading, seen_up_to, Extent::Table).await?.0)
    }

    /// Compares the rows of a few pages of a keyed table.
    pub async fn run_on_sample(&self) -> Result<Compared> {
        let _pin = self.store.pin();
        let (reading, seen_up_to) = self.begin_placed().await?;
        Ok(self.compare(reading, seen_up_to, Extent::Sample).await?.0)
    }

    /// Compares the `wanted` leaves with the store's rows that no other leaf can hold. `None` if
    /// that cannot be told of every row, or the leaves cannot be read alone.
    pub async fn run_on_leaves(
        &self,
        wanted: impl Fn(TableOid) -> bool,
    ) -> Result<Option<Compared>> {
        let _pin = self.store.pin();
        let (mut reading, seen_up_to) = self.begin_placed().await?;
        let Some(selection) = reading.select(wanted).await? else {
            return reading.end().await.map(|()| None);
        };
        reading.leaves = Some(selection.leaves.clone());
        let extent = Extent::Leaves(Box::new(selection));
        let (compared, routing) = self.compare(reading, seen_up_to, extent).await?;
        Ok((routing == Routing::Sound).then_some(compared))
    }

    async fn compare(
        &self,
        reading: Reading<'_>,
        seen_up_to: Position,
        extent: Extent,
    ) -> Result<(Compared, Routing)> {
        let relation = reading.relation().cloned();
        let snapshot = reading.snapshot.clone();
        let layout = layout_of(relation.as_ref());
        let suspects = Suspects::new(self.scratch)?;
        let mut rows = 0;
        let mut routing = Routing::Sound;
        let mut keys = BTreeSet::new();
        let mut json = Vec::new();
        let keep = |leaf: Option<TableOid>, tuple: Tuple<'_>| {
            let cells = tuple.cells(layout.relation.columns.len())?;
            match &extent {
                Extent::Table => {}
                Extent::Sample => _ = keys.insert(Key::of_cells(&layout.relation, &cells)),
                Extent::Leaves(selection) => {
                    if !leaf.is_some_and(|leaf| selection.routes_to(leaf, &cells)) {
                        routing = Routing::Failed;
                    }
                }
            }
            rows += 1;
            suspects.add(&layout, &write_row(&mut json, &layout, &cells), Some(tuple))
        };
        let part = match extent {
            Extent::Sample => Part::Sample,
            Extent::Table | Extent::Leaves(_) => Part::All,
        };
        reading.read_by_leaf(&part, keep).await?;
        let replica = self.store.replica(self.oid, &snapshot).await?.attached();
        let journal = self.store.journal()?;
        blocking(move || {
            let source = &layout.relation;
            let keep = |row: &str| suspects.add(&layout, row, None);
            match &extent {
                Extent::Table => replica.read(source, keep)?,
                Extent::Sample => replica.read_keys(source, &keys, keep)?,
                Extent::Leaves(_) if routing == Routing::Failed => {}
                Extent::Leaves(selection) => {
                    routing = replica.read_inside(source, selection, keep)?
                }
            }
            let compared = Compared {
                relation,
                rows,
                found: Found::among(suspects, &journal, replica.oid, snapshot, seen_up_to)?,
            };
            Ok((compared, routing))
        })
        .await
    }
}

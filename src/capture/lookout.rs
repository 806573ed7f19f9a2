//! Finds the sightings in the stream: what it shows of a table that the last poll did not. Pure.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::journal::{JournalState, Op, Sighted};
use crate::row::labels::{each_in, label_hash, labels_of};
use crate::row::{Cell, Column, Fingerprint, Relation, TableOid};
use crate::types::Result;

/// A column of an enum or an array of one.
struct EnumColumn {
    index: usize,
    column: Column,
    /// The labels that the last poll saw.
    known: HashSet<Vec<u8>>,
}

/// What to look for in one table's changes.
struct Watch {
    /// A shape to report with its first change. A partition is described, but has no change.
    new_shape: Option<Arc<Relation>>,
    columns: usize,
    enums: Vec<EnumColumn>,
}

/// Watches one connection's stream.
#[derive(Default)]
pub struct Lookout {
    /// Only the tables with something to look for, so that the others cost nothing.
    watches: HashMap<TableOid, Watch>,
    shapes: HashMap<TableOid, Arc<Relation>>,
    /// The last two Relation messages since a change. With `publish_via_partition_root`, a leaf's
    /// first change follows its root's message and then its own.
    announced: [Option<TableOid>; 2],
}

impl Lookout {
    pub fn note_message(&mut self, table: TableOid) {
        self.announced = [self.announced[1], Some(table)];
    }

    /// Takes note of a table as the stream describes it: as its `source` is, and once `masked`.
    pub fn describe(&mut self, source: &Relation, masked: &Arc<Relation>, state: &JournalState) {
        let table = state.tables.get(&source.oid);
        let known = table.and_then(|table| table.shape.as_deref());
        let previous = self.shapes.insert(source.oid, masked.clone());
        // A return to the known shape is news too, or the poll would take another for the latest.
        let is_known = known.is_some_and(|known| known.is_same_shape(masked))
            && previous.is_none_or(|previous| previous.is_same_shape(masked))
            && !state.sightings.contains_key(&source.oid)
            && !table.is_some_and(|table| table.topic.is_empty);
        let watch = Watch {
            new_shape: (!is_known).then(|| masked.clone()),
            columns: source.columns.len(),
            enums: table.map_or(Vec::new(), |table| {
                enum_columns(source, known, &table.fingerprint)
            }),
        };
        if watch.new_shape.is_some() || !watch.enums.is_empty() {
            self.watches.insert(source.oid, watch);
        } else {
            self.watches.remove(&source.oid);
        }
    }

    /// Reports what one change shows.
    pub fn look(
        &mut self,
        table: TableOid,
        op: Op<'_>,
        state: &JournalState,
        mut report: impl FnMut(Sighted),
    ) -> Result<()> {
        if let [Some(root), Some(leaf)] = std::mem::take(&mut self.announced)
            && root == table
            && leaf != table
            && op != Op::Truncate
            && !(state.tables.get(&root)).is_some_and(|root| root.fingerprint.has_leaf(leaf))
        {
            report(Sighted::Leaf(leaf));
        }
        if let Some(watch) = self.watches.get_mut(&table) {
            if let Some(shape) = watch.new_shape.take() {
                report(Sighted::Shape(shape));
            }
            if watch.enums.is_empty() {
                self.watches.remove(&table);
            } else if let Op::Insert(new) | Op::Update { new, .. } = op {
                let pending = state.sightings.get(&table).map_or(&[][..], Vec::as_slice);
                watch.unknown_labels(&new.cells(watch.columns)?, |what| {
                    if pending.iter().all(|sighting| sighting.what != what) {
                        report(what);
                    }
                });
            }
        }
        if op == Op::Truncate
            && let Some(shape) = self.shapes.get(&table)
            && !shape.record_key.is_empty()
        {
            report(Sighted::Truncate(shape.clone()));
        }
        Ok(())
    }
}

impl Watch {
    fn unknown_labels(&self, cells: &[Cell<'_>], mut report: impl FnMut(Sighted)) {
        for EnumColumn {
            index,
            column,
            known,
        } in &self.enums
        {
            if let Cell::Text(text) = cells[*index] {
                each_in(&column.ty, text, &mut |label| {
                    if !known.contains(label) {
                        report(Sighted::Label(label_hash(column, label)));
                    }
                });
            }
        }
    }
}

/// The labels in `source` are the catalog's, and so may be newer than the poll.
fn enum_columns(
    source: &Relation,
    known: Option<&Relation>,
    polled: &Fingerprint,
) -> Vec<EnumColumn> {
    let was_polled = |label: &&String| {
        let hash = Fingerprint::hash(label);
        let mut all = polled.details.iter().flat_map(|details| &details.labels);
        all.any(|label| label.name == hash)
    };
    let watch = |(index, column): (usize, &Column)| {
        let present = labels_of(&column.ty)?;
        let known = known.and_then(|known| Some(&known.columns[known.index_of(column)?].ty));
        let labels: Vec<&String> = match known.map(labels_of) {
            Some(Some(labels)) => labels.iter().collect(),
            // A masked column is known only as text.
            Some(None) => present.iter().filter(was_polled).collect(),
            None => Vec::new(),
        };
        Some(EnumColumn {
            index,
            column: column.clone(),
            known: labels.iter().map(|label| label.as_bytes().into()).collect(),
        })
    };
    source
        .columns
        .iter()
        .enumerate()
        .filter_map(watch)
        .collect()
}

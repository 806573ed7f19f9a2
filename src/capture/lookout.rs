//! Finds the sightings in the stream: what it shows of a table that the last poll did not. Pure.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::tracker::Transaction;
use crate::journal::{JournalState, Op, Sighted};
use crate::row::labels::{each_in, label_hash, labels_of};
use crate::row::{Cell, Column, Relation, TableOid};
use crate::types::{Result, Xid};

/// A column of an enum or an array of one.
struct EnumColumn {
    index: usize,
    column: Column,
    /// The labels that the last poll saw.
    known: HashSet<Vec<u8>>,
}

/// What to look for in one table's changes.
#[derive(Default)]
struct Watch {
    /// What its Relation messages have shown. It is reported with a change, which a partition never
    /// has. Postgres sends a message once, even in a prepared transaction that then rolls back, so
    /// it stays until a transaction that is sure to commit has reported it.
    news: Vec<Sighted>,
    reported_by: Option<Xid>,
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
        let watch = self.watches.entry(source.oid).or_default();
        watch.news.retain(|what| !matches!(what, Sighted::Shape(_)));
        if !is_known {
            watch.add_news(Sighted::Shape(masked.clone()));
        }
        watch.columns = source.columns.len();
        watch.enums = table.map_or(Vec::new(), |_| enum_columns(source, masked, known));
    }

    /// Reports what one change shows.
    pub fn look(
        &mut self,
        table: TableOid,
        op: Op<'_>,
        transaction: Transaction,
        state: &JournalState,
        mut report: impl FnMut(Sighted),
    ) -> Result<()> {
        if let [Some(root), Some(leaf)] = std::mem::take(&mut self.announced)
            && root == table
            && leaf != table
            && op != Op::Truncate
        {
            self.watches.remove(&leaf);
            if !(state.tables.get(&root)).is_some_and(|root| root.fingerprint.has_leaf(leaf)) {
                let watch = self.watches.entry(root).or_default();
                watch.add_news(Sighted::Leaf(leaf));
            }
        }
        if let Some(watch) = self.watches.get_mut(&table) {
            if transaction.commits {
                watch.news.drain(..).for_each(&mut report);
            } else if watch.reported_by.replace(transaction.xid) != Some(transaction.xid) {
                watch.news.iter().cloned().for_each(&mut report);
            }
            if watch.enums.is_empty() {
                if watch.news.is_empty() {
                    self.watches.remove(&table);
                }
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
    fn add_news(&mut self, what: Sighted) {
        self.reported_by = None;
        if !self.news.contains(&what) {
            self.news.push(what);
        }
    }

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

/// A masked column is not watched: a sighting would tell its value.
fn enum_columns(source: &Relation, masked: &Relation, known: Option<&Relation>) -> Vec<EnumColumn> {
    let watch = |(index, column): (usize, &Column)| {
        labels_in(masked, column)?;
        let labels = known
            .and_then(|known| labels_in(known, column))
            .unwrap_or_default();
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

fn labels_in<'a>(shape: &'a Relation, column: &Column) -> Option<&'a [String]> {
    labels_of(&shape.columns[shape.index_of(column)?].ty)
}

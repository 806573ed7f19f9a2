//! A table's shapes, and its rows as they read under one of them.
//!
//! Version ids ascend, and work is staged only under the present shape, so each shape has one range
//! of ids. A row is stored once, under the shape of its time, and is projected when it is read.

use std::sync::Arc;

use super::key::Key;
use super::table::{Start, Table};
use super::version::VersionId;
use super::visibility::View;
use crate::row::{Column, Projection, Relation, labels_of};
use crate::types::Result;

impl Table {
    /// Its shapes, oldest first. The last is `relation`.
    pub fn shapes(&self) -> impl DoubleEndedIterator<Item = (&Start, &Arc<Relation>)> {
        let earlier = self.earlier.iter();
        earlier
            .map(|shape| (&shape.start, &shape.relation))
            .chain([(&self.start, &self.relation)])
    }

    /// The place of a version's shape in `shapes`.
    pub fn place_of(&self, id: VersionId) -> usize {
        if id >= self.start.first_id {
            return self.earlier.len();
        }
        let begun = self.earlier.partition_point(|old| old.start.first_id <= id);
        begun.saturating_sub(1)
    }

    /// The shape at this place in `shapes`.
    pub fn shape(&self, place: usize) -> (&Start, &Arc<Relation>) {
        match self.earlier.get(place) {
            Some(shape) => (&shape.start, &shape.relation),
            None => (&self.start, &self.relation),
        }
    }

    /// The shape under which a version's row is stored.
    #[cfg(test)]
    pub fn shape_of(&self, id: VersionId) -> &Arc<Relation> {
        self.shape(self.place_of(id)).1
    }

    /// The newest shape whose transaction `view` sees. That is the first to write under it, or the
    /// poll's, so it may be later than the DDL.
    pub fn shape_at(&self, view: &View) -> &Arc<Relation> {
        let is_seen = |start: &Start| match view {
            View::At(position) => position.covers(start.lsn),
            View::Snapshot(snapshot) => snapshot.sees(start.xid),
        };
        let seen = self.shapes().rev().find(|(start, _)| is_seen(start));
        seen.unwrap_or(self.shape(0)).1
    }

    /// A shape that was read from the source's catalog, with the missing values and former labels
    /// by which the store reads those columns. The catalog's own count only for a column that the
    /// store has yet to hear of: a comparison must see what readers see.
    pub fn reading_of(&self, described: &Relation) -> Arc<Relation> {
        let mut wanted = described.clone();
        for column in &mut wanted.columns {
            let ours = |(_, shape): (_, &Arc<Relation>)| {
                Some(shape.columns[shape.index_of(column)?].clone())
            };
            if let Some(newest) = self.shapes().rev().find_map(ours) {
                rename_labels_of(column, &newest);
                column.missing = newest.missing;
            }
        }
        Arc::new(wanted)
    }

    /// The key that a version with this stored row has now. For many rows, use a `Projector`.
    pub fn key_of(&self, id: VersionId, row: &str) -> Result<Key> {
        Projector::new(self, &self.relation).key(id, row)
    }
}

/// Gives `column` the renames that lead to its own labels, from the store's newest shape of it.
/// An older one must not count: readers know no rename from it that the newest lacks.
fn rename_labels_of(column: &mut Column, ours: &Column) {
    let Some(labels) = labels_of(&column.ty) else {
        return;
    };
    let mut renames = std::mem::take(&mut column.renamed_labels);
    let mut add = |former: &String, label: &String| {
        if !labels.contains(former) && labels.contains(label) {
            renames.insert(former.clone(), label.clone());
        }
    };
    // Labels are neither removed nor moved, so two lists of one length pair them up.
    let paired = labels_of(&ours.ty).filter(|ours| ours.len() == labels.len());
    for (former, label) in paired.unwrap_or_default().iter().zip(labels) {
        add(former, label);
        let older = ours.renamed_labels.iter().filter(|(_, to)| *to == former);
        older.for_each(|(older, _)| add(older, label));
    }
    for (former, label) in &ours.renamed_labels {
        add(former, label);
    }
    column.renamed_labels = renames;
}

/// Projects a table's stored rows, whatever their shape, onto one shape.
pub struct Projector {
    table: Table,
    onto: Arc<Relation>,
    /// By the place of the shape. Each is built when it is first needed.
    projections: Vec<Option<Projection>>,
    buffer: Vec<u8>,
}

impl Projector {
    pub fn new(table: &Table, onto: &Arc<Relation>) -> Self {
        Self {
            projections: table.shapes().map(|_| None).collect(),
            table: table.clone(),
            onto: onto.clone(),
            buffer: Vec::new(),
        }
    }

    /// The table as it was when this was made.
    pub fn table(&self) -> &Table {
        &self.table
    }

    fn parts(&mut self, id: VersionId) -> (&Projection, &mut Vec<u8>) {
        let place = self.table.place_of(id);
        let build = || Projection::of_stored(self.table.shape(place).1, &self.onto);
        let projection = self.projections[place].get_or_insert_with(build);
        (projection, &mut self.buffer)
    }

    /// The projection from this version's shape.
    pub fn projection(&mut self, id: VersionId) -> &Projection {
        self.parts(id).0
    }

    pub fn row<'a>(&'a mut self, id: VersionId, row: &'a str) -> Result<&'a str> {
        let (projection, buffer) = self.parts(id);
        projection.row(row, buffer)
    }

    /// The key of the projected row.
    pub fn key(&mut self, id: VersionId, row: &str) -> Result<Key> {
        let onto = self.onto.clone();
        Key::of_row(&onto, self.row(id, row)?)
    }
}

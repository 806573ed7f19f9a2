//! What a new relation makes of a table's shapes, and what that does to its stored rows.

use std::collections::HashMap;
use std::sync::Arc;

use super::key::Key;
use super::table::{Shape, Start, Table};
use crate::row::{Column, MissingValue, Origin, Projection, Relation};

/// A table after a new relation.
pub struct Reshaped {
    pub table: Table,
    /// Every row reads as the source's does, if it did before.
    pub is_exact: bool,
    /// Some versions may have another key now.
    pub changes_keys: bool,
}

impl Table {
    /// The table with `relation` as its present shape. If that is a new one, it begins at `start`.
    pub fn reshaped(&self, relation: &Arc<Relation>, start: Start) -> Reshaped {
        let mut table = Self {
            relation: relation.clone(),
            ..self.clone()
        };
        if !refines(relation, &self.relation) {
            table.start = start;
            table.earlier.push(Shape {
                relation: self.relation.clone(),
                start: self.start,
            });
        }
        if relation.is_numbered() {
            number(&mut table.earlier, relation);
        }
        let (old, new) = (&self.relation, relation);
        let step = Projection::of_stored(old, new);
        let mut is_exact = (0..new.columns.len()).all(|place| step.is_exact(place))
            && (old.has_columns_of(new) || (old.is_numbered() && new.is_numbered()));
        let mut changes_keys = false;
        for ((_, before), (_, after)) in self.shapes().zip(table.shapes()) {
            let before = Projection::of_stored(before, old);
            let after = Projection::of_stored(after, new);
            changes_keys |= key_origins(&before, old) != key_origins(&after, new);
            let stays_known = |(place, origin): (usize, &Origin)| match origin {
                Origin::Column { index, .. } => {
                    !is_unknown(&after, new, place) || is_unknown(&before, old, *index)
                }
                Origin::Missing { .. } => true,
            };
            is_exact &= step.origins().iter().enumerate().all(stays_known);
        }
        Reshaped {
            table,
            is_exact,
            changes_keys,
        }
    }

    /// `relation` with the labels that the table has now. A transaction that is read again from
    /// the journal may be older than a rename, which takes no lock on the table, and its relation
    /// would undo that.
    pub fn with_present_labels(&self, relation: &Arc<Relation>) -> Arc<Relation> {
        let mut newer = relation.clone();
        for (place, column) in relation.columns.iter().enumerate() {
            if let Some(index) = Projection::source_of(&self.relation, relation, place)
                && let ours = &self.relation.columns[index]
                && ours.renamed_labels != column.renamed_labels
                && ours.ty.reads_like(&column.ty)
            {
                let column = &mut Arc::make_mut(&mut newer).columns[place];
                column.ty.clone_from(&ours.ty);
                column.missing.clone_from(&ours.missing);
                column.renamed_labels.clone_from(&ours.renamed_labels);
            }
        }
        newer
    }
}

/// Whether `new` only says more of the same shape, so that no reader of the past needs `old`.
fn refines(new: &Relation, old: &Relation) -> bool {
    let is_same = |(new, old): (&Column, &Column)| {
        (old.number.is_none() || old.number == new.number)
            && (old.missing == MissingValue::Unknown || old.missing == new.missing)
            && old.renamed_labels == new.renamed_labels
    };
    (&new.name, &new.key, &new.record_key) == (&old.name, &old.key, &old.record_key)
        && new.has_columns_of(old)
        && new.columns.iter().zip(&old.columns).all(is_same)
}

/// Gives each unnumbered column the number of the one that it reads as in `numbered`. The others
/// are gone, and get negative numbers, so that no later column of their name takes their values.
fn number(shapes: &mut [Shape], numbered: &Relation) {
    let columns = shapes.iter().flat_map(|shape| &shape.relation.columns);
    let lowest = columns.filter_map(|column| column.number).min();
    let mut next = lowest.unwrap_or(0).min(0);
    let mut gone: HashMap<String, i16> = HashMap::new();
    for shape in shapes {
        if shape.relation.is_numbered() {
            continue;
        }
        let old = shape.relation.clone();
        let columns = &mut Arc::make_mut(&mut shape.relation).columns;
        for (place, column) in numbered.columns.iter().enumerate() {
            if let Some(index) = Projection::source_of(&old, numbered, place) {
                columns[index].number = column.number;
            }
        }
        for column in columns.iter_mut().filter(|column| column.number.is_none()) {
            column.number = Some(*gone.entry(column.name.clone()).or_insert_with(|| {
                next = next.saturating_sub(1);
                next
            }));
        }
    }
}

/// Whether the rows lack this column of `onto`, and nothing says what it holds in them.
fn is_unknown(projection: &Projection, onto: &Relation, place: usize) -> bool {
    matches!(projection.origins()[place], Origin::Missing { .. })
        && onto.columns[place].missing == MissingValue::Unknown
}

/// What a key is made of. While this stays equal, a stored row keeps its key.
#[derive(PartialEq, Eq)]
enum KeyOrigins<'a> {
    Plain(&'a Origin),
    Joined(Vec<&'a Origin>),
    /// A keyless row's hash leaves out NULLs and names.
    Hashed(Vec<&'a Origin>),
}

fn key_origins<'a>(projection: &'a Projection, onto: &Relation) -> KeyOrigins<'a> {
    let origins = projection.origins();
    let is_null = |origin: &Origin| matches!(origin, Origin::Missing { text: None, .. });
    match Key::plain_column(onto) {
        Some(place) => KeyOrigins::Plain(&origins[place]),
        None if onto.key.is_empty() => {
            KeyOrigins::Hashed(origins.iter().filter(|origin| !is_null(origin)).collect())
        }
        None => KeyOrigins::Joined(onto.key.iter().filter_map(|at| origins.get(*at)).collect()),
    }
}

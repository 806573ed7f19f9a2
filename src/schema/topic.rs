//! What a table's consumers are owed after its shapes have changed. Pure.
//!
//! A consumer keeps the last record of each key. It takes a field that a record lacks for NULL, and
//! ignores one that the table no longer has. It gets rows again only if it would be wrong
//! otherwise.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::journal::{GoneKeys, Resend, Sighted, Sighting, TopicState};
use crate::row::{Column, Relation, Type, oid};
use crate::types::Position;

/// The shapes that a table's records have had since the last poll, oldest first.
pub struct History<'a> {
    pub shapes: Vec<&'a Arc<Relation>>,
    /// The first of them was in force up to here, at least.
    from: Position,
}

impl<'a> History<'a> {
    /// `polled_at` is where the journal was before the catalog was read.
    pub fn new(
        known: Option<&'a Arc<Relation>>,
        sightings: &'a [Sighting],
        polled_at: Position,
    ) -> Self {
        let sighted = sightings
            .iter()
            .filter_map(|sighting| match &sighting.what {
                Sighted::Shape(shape) => Some((shape, sighting.from)),
                _ => None,
            });
        let (shapes, starts): (Vec<_>, Vec<_>) = sighted.unzip();
        Self {
            shapes: known.into_iter().chain(shapes).collect(),
            from: starts.into_iter().fold(polled_at, Position::min),
        }
    }

    /// Owes a delete for the keys of every shape up to the last that differs from `now` in topic
    /// or key. One before that may look the same, but has missed the deletes in between.
    pub fn add_gone(&self, topic: &mut TopicState, now: Option<&Relation>) {
        let is_current = |shape: &Relation| now.is_some_and(|now| spells_keys_as(shape, now));
        let Some(last) = self.shapes.iter().rposition(|shape| !is_current(shape)) else {
            return;
        };
        let shapes = &self.shapes[..=last];
        for (nth, shape) in shapes.iter().enumerate() {
            let is_repeated = (shapes[nth + 1..].iter()).any(|later| spells_keys_as(shape, later));
            if !shape.record_key.is_empty() && !is_repeated {
                topic.add_gone(GoneKeys {
                    shape: Arc::clone(shape),
                    from: self.from,
                    to: None,
                });
            }
        }
    }

    /// Owes every row again if a record would be wrong under `now`, and says whether it does.
    pub fn add_resend(&self, topic: &mut TopicState, now: &Relation) -> bool {
        for shape in &self.shapes {
            let dropped = (shape.columns.iter()).filter(|column| now.index_of(column).is_none());
            (topic.dropped_columns).extend(dropped.map(|column| column.name.clone()));
        }
        let mut reasons = self.shapes.iter();
        let reason = reasons.find_map(|shape| reason_to_resend(shape, now, topic));
        reason.inspect(|reason| resend(topic, reason)).is_some()
    }

    /// Whether records without a key are followed by some with one, which do not replace them.
    pub fn has_gained_a_key(&self, now: &Relation) -> bool {
        let was_keyless =
            |shape: &&Arc<Relation>| shape.name == now.name && shape.record_key.is_empty();
        !now.record_key.is_empty() && self.shapes.iter().any(was_keyless)
    }
}

/// Owes every row again, from the start.
pub fn resend(topic: &mut TopicState, reason: &str) {
    topic.dropped_columns.clear();
    topic.resend = Some(Resend {
        reason: reason.into(),
        after: None,
    });
}

/// Owes a delete for each key that a TRUNCATE has removed. Its event reaches one partition only.
pub fn add_truncated(topic: &mut TopicState, sightings: &[Sighting]) {
    for sighting in sightings {
        if let Sighted::Truncate(shape) = &sighting.what {
            topic.add_gone(GoneKeys {
                shape: shape.clone(),
                from: sighting.from,
                to: Some(sighting.to),
            });
        }
    }
}

/// Whether a row has the same topic and the same key under both.
fn has_same_keys(old: &Relation, new: &Relation) -> bool {
    let is_same = |(old, new): (&Column, &Column)| {
        old.is(new) && old.name == new.name && old.renamed_labels == new.renamed_labels
    };
    old.name == new.name
        && old.record_key.len() == new.record_key.len()
        && (old.record_key_columns().zip(new.record_key_columns())).all(is_same)
}

/// The same, and in the same JSON. Only its own shape can name a key whose type has changed since.
fn spells_keys_as(old: &Relation, new: &Relation) -> bool {
    let is_integer = |ty: &Type| matches!(ty, Type::Builtin(oid::INT2 | oid::INT4 | oid::INT8));
    let is_kept = |(old, new): (&Column, &Column)| {
        new.ty.keeps_values_of(&old.ty) || (is_integer(&old.ty) && is_integer(&new.ty))
    };
    has_same_keys(old, new) && (old.record_key_columns().zip(new.record_key_columns())).all(is_kept)
}

fn reason_to_resend(old: &Relation, new: &Relation, topic: &TopicState) -> Option<&'static str> {
    let of_column = |column: &Column| match old.index_of(column).map(|index| &old.columns[index]) {
        Some(old) if old.name != column.name => Some("a column was renamed"),
        Some(old) if !is_subset(&column.renamed_labels, &old.renamed_labels) => {
            Some("an enum label was renamed")
        }
        Some(_) => None,
        None if column.missing.text().is_some() => Some("a column with a default was added"),
        None => (topic.dropped_columns.contains(&column.name))
            .then_some("a column has the name of a dropped one"),
    };
    if old.name != new.name {
        return Some("it was renamed");
    }
    let reason = new.columns.iter().find_map(of_column);
    reason.or((!has_same_keys(old, new)).then_some("its key changed"))
}

fn is_subset<K: Ord, V: PartialEq>(part: &BTreeMap<K, V>, whole: &BTreeMap<K, V>) -> bool {
    part.iter()
        .all(|(key, value)| whole.get(key) == Some(value))
}

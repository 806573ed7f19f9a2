//! What a change to a table's enums calls for. Pure.
//!
//! The stream prints a label as it was at the time, and says nothing when one is added or renamed.
//! So rows can hold a name that no poll ever saw. Capture reports each label that the last poll did
//! not know, which settles it as long as only one label has changed.

use std::collections::BTreeSet;

use super::description::Description;
use crate::journal::{Sighted, Sighting};
use crate::postgres::fingerprints::Observed;
use crate::row::labels::labels_of;
use crate::row::{Fingerprint, Label, Relation};

/// What the stored rows need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LabelChange {
    /// Nothing, or only the shape's `renamed_labels`.
    None,
    /// A new label may have had another name, where capture could not see that.
    Doubt,
    /// Rows hold labels that cannot be told from their present names.
    Untraceable,
}

/// Judges the labels, and records a renamed one in `shape`.
pub fn judge(
    old: &Fingerprint,
    now: &Observed,
    description: &Description,
    sightings: &[Sighting],
    shape: &mut Relation,
    known: Option<&Relation>,
) -> LabelChange {
    let (Some(old), Some(new)) = (&old.details, &now.fingerprint.details) else {
        return LabelChange::None;
    };
    let before = |label: &Label| old.labels.iter().find(|old| old.oid == label.oid);
    let changed: Vec<&Label> = (new.labels.iter())
        .filter(|label| before(label) != Some(label) && !now.trusted_labels.contains(&label.oid))
        .collect();
    let mut is_used = false;
    for sighting in sightings {
        match &sighting.what {
            Sighted::Label(hash) if description.labels.contains(hash) => is_used = true,
            Sighted::Label(_) | Sighted::OldLabels => return untraceable(shape),
            _ => {}
        }
    }
    let is_rename = changed.iter().any(|label| before(label).is_some());
    if is_rename && (changed.len() > 1 || description.has_hidden_labels) {
        return untraceable(shape);
    }
    if let [label] = changed[..]
        && let Some((old, known)) = before(label).zip(known)
        && !rename(shape, known, old.name, label.name)
    {
        return untraceable(shape);
    }
    if has_reused_a_label(shape) {
        untraceable(shape)
    } else if (changed.len() > 1 && is_used)
        || (!changed.is_empty() && description.has_hidden_labels)
    {
        LabelChange::Doubt
    } else {
        LabelChange::None
    }
}

/// A repair follows, and compares the rows as they read with the renames that are left.
fn untraceable(shape: &mut Relation) -> LabelChange {
    for column in &mut shape.columns {
        let present = labels_of(&column.ty).unwrap_or_default();
        (column.renamed_labels).retain(|former, _| !present.contains(former));
    }
    LabelChange::Untraceable
}

/// Records the rename in each column that had the label. False if a former name of another label
/// has been taken.
fn rename(shape: &mut Relation, known: &Relation, old: u64, new: u64) -> bool {
    let named = |labels: &[String], hash: u64| {
        let found = labels.iter().find(|label| Fingerprint::hash(label) == hash);
        found.cloned()
    };
    for column in &mut shape.columns {
        let had = known.index_of(column).map(|index| &known.columns[index].ty);
        let has = labels_of(&column.ty).unwrap_or_default();
        // A column that is new since the last poll may have been written under either name.
        let had = had.and_then(labels_of).unwrap_or_default();
        let Some((from, to)) = named(had, old).zip(named(has, new)) else {
            continue;
        };
        // Another enum may have a label of that name.
        if has.contains(&from) {
            continue;
        }
        let renamed = &mut column.renamed_labels;
        if renamed.remove(&to).is_some_and(|present| present != from) {
            return false;
        }
        for present in renamed.values_mut().filter(|present| **present == from) {
            present.clone_from(&to);
        }
        renamed.insert(from, to);
    }
    true
}

fn has_reused_a_label(shape: &Relation) -> bool {
    shape.columns.iter().any(|column| {
        let present = BTreeSet::from_iter(labels_of(&column.ty).unwrap_or_default());
        (column.renamed_labels.keys()).any(|former| present.contains(former))
    })
}

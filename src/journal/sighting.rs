//! Sightings: what the stream has shown of a table that the last poll of the catalog did not.
//!
//! A change that is undone between two polls leaves no trace in the catalog, but the rows that were
//! written meanwhile keep its effect. So capture journals what it sees, and the next poll judges
//! it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::masked::Exposed;
use crate::row::{Relation, TableOid};
use crate::types::{Position, Xid};

/// A table's sightings are merged from this many on. A merged one cannot be judged until its latest
/// transaction is visible.
const UNMERGED_MAX: usize = 64;

/// What was seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sighted {
    /// Rows were written under this shape.
    Shape(Arc<Relation>),
    /// A row was written to this partition.
    Leaf(TableOid),
    /// A value had the enum label with this hash.
    Label(u64),
    /// Its transaction was open while a label was renamed, and may have written the old one.
    OldLabels,
    /// The table was truncated while it had this shape.
    Truncate(Arc<Relation>),
    /// A poll that did not yet know it by its name has emptied that name's topic.
    TopicEmptied,
    /// Capture left a change out, since the table was outside the patterns at the time.
    Skipped,
}

/// A committed sighting. Its transactions' work took effect in `from..to`, staged work included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub what: Sighted,
    /// The latest of its transactions.
    pub xid: Xid,
    pub from: Position,
    pub to: Position,
}

/// Each table's sightings that no poll has judged, oldest first.
pub type Sightings = BTreeMap<TableOid, Vec<Sighting>>;

/// What the journal's state holds for the schema watch and for vacuum, which run beside capture.
#[derive(Clone, Debug, Default)]
pub struct Outstanding {
    pub sightings: Sightings,
    /// Consumers may yet need deletes for the versions that were visible here, so the horizon must
    /// not pass it.
    pub keys_needed_from: Option<Position>,
    pub exposed: Vec<Exposed>,
}

/// Adds a sighting. In a long list it takes the place of equal ones, so that grows only with DDL.
pub(super) fn add(sightings: &mut Vec<Sighting>, mut new: Sighting) {
    if sightings.len() >= UNMERGED_MAX {
        for old in sightings.extract_if(.., |old| old.what == new.what) {
            new.from = new.from.min(old.from);
        }
    }
    sightings.push(new);
}

//! What the masks have matched so far. What was once masked stays masked.

use std::collections::{BTreeMap, BTreeSet};

use crate::row::TableOid;
use crate::types::{Position, TableName, Timestamp};

/// The coverage of every mask. It is journaled before any row that it masked.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Masked {
    /// One for each mask, in the order of `stamps`.
    pub coverage: Vec<Coverage>,
    /// `None` while the masks are those of the first start.
    pub stamps: Option<Vec<MaskStamp>>,
    /// The masks that are new or stricter, and whose tables have no job for it yet.
    pub tightened: BTreeSet<u64>,
    /// Tables that have lost a mask, and have no job for it yet.
    pub to_resend: BTreeSet<TableOid>,
    /// Tables of which rows may have been sent with other masks, and that have no job for it yet.
    pub to_repair: BTreeSet<TableOid>,
}

impl Masked {
    pub fn is_empty(&self) -> bool {
        self.coverage.is_empty() && self.stamps.is_none()
    }
}

/// Tells one mask from the others, and from what it was in an earlier run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MaskStamp {
    /// A hash of its column or its pattern.
    pub mask: u64,
    /// Goes up with each change of its treatment or its key.
    pub revision: u32,
    /// Of its treatment: the strictest has 0.
    pub laxity: u8,
    /// The table that the user named.
    pub table: Option<TableOid>,
}

impl MaskStamp {
    /// Whether both are one mask, with no change in between.
    pub fn is(&self, other: &Self) -> bool {
        (self.mask, self.revision, self.laxity) == (other.mask, other.revision, other.laxity)
    }
}

/// A table has been sent with values that a later mask hides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exposure {
    /// When the mask was first in force.
    pub time: Timestamp,
    /// Every row had been sent again by here, so no later commit has such a value.
    pub ended_at: Option<Position>,
}

/// A table with an exposure.
#[derive(Clone, Debug)]
pub struct Exposed {
    pub oid: TableOid,
    pub name: TableName,
    /// No other table's rows can be sent again.
    pub is_published: bool,
    pub exposure: Exposure,
}

/// All that one mask covers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// The tables, each with the numbers of its masked columns.
    pub tables: BTreeMap<TableOid, BTreeSet<i16>>,
    /// Every name that one of those columns has had.
    pub names: BTreeSet<String>,
    /// Every list of column names that one of those tables has had. A copy is recognised by it.
    pub shapes: BTreeSet<Vec<String>>,
    /// The column names of old tables that have a masked name and are no copies. A table with the
    /// same ones, like a new partition of theirs, is not taken for a replacement.
    pub unrelated: BTreeSet<BTreeSet<String>>,
    /// For tables that the catalog did not show: where the stream had a masked column, counting
    /// from 1.
    pub positions: BTreeMap<TableOid, BTreeSet<i16>>,
}

impl Coverage {
    /// Covers what `other` does too, and returns the tables in which that is more.
    pub fn add(&mut self, other: Self) -> Vec<TableOid> {
        self.names.extend(other.names);
        self.shapes.extend(other.shapes);
        let mut grown = Vec::new();
        for (oid, numbers) in other.tables {
            let own = self.tables.entry(oid).or_default();
            grown.extend((!numbers.is_subset(own)).then_some(oid));
            own.extend(numbers);
        }
        grown
    }

    /// The tables in which it masks a column.
    pub fn masked_tables(&self) -> impl Iterator<Item = TableOid> {
        let masked = self
            .tables
            .iter()
            .filter(|(_, numbers)| !numbers.is_empty());
        masked.map(|(oid, _)| *oid)
    }
}

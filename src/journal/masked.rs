//! What the masks have matched so far. What was once masked stays masked.

use std::collections::{BTreeMap, BTreeSet};

use crate::row::TableOid;

/// The coverage of every mask. It is journaled before any row that it masked.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Masked {
    /// One for each of the manifest's masks, in their order.
    pub coverage: Vec<Coverage>,
    /// Tables of which rows may have been sent with other masks, and that have no job for it yet.
    pub to_repair: BTreeSet<TableOid>,
}

impl Masked {
    pub fn is_empty(&self) -> bool {
        self.coverage.is_empty()
    }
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

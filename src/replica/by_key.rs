//! A table's rows by their keys. The version index decides, so no other row is fetched.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::index::{Scan, Snapshot};
use super::maintenance::StoreSnapshot;
use super::mvcc::{Key, Table, Version, View};
use crate::row::Relation;
use crate::types::{Position, Result};

/// Which keys are wanted.
pub enum Keys<'a> {
    These(&'a BTreeSet<Key>),
    Matching {
        /// For a key of one integer: no wanted key is outside these. They do not overlap.
        within: Option<&'a [RangeInclusive<i64>]>,
        is_wanted: &'a dyn Fn(&Key) -> bool,
    },
}

impl Snapshot {
    /// Visits the rows with these `keys` that `view` sees, projected onto `shape`.
    pub fn rows_by_key(
        &self,
        table: &Table,
        shape: &Arc<Relation>,
        view: &View,
        keys: Keys<'_>,
        mut each: impl FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        let id = table.id;
        let mut visit = |scan: Scan<'_>, is_wanted: &dyn Fn(&Key) -> bool| {
            let keep = |version: &Version| {
                self.hidden().is_visible(version, view) && is_wanted(&version.key)
            };
            self.visit_as(table, shape, scan, keep, |_, row| each(row))
        };
        match keys {
            Keys::These(keys) => {
                for key in keys {
                    visit(Scan::LiveByKey(id, key), &|_| true)?;
                    visit(Scan::EndedByKey(id, key), &|_| true)?;
                }
            }
            Keys::Matching { within, is_wanted } => {
                for range in within.unwrap_or_default() {
                    let scan = Scan::LiveBetween(id, *range.start(), *range.end());
                    visit(scan, is_wanted)?;
                }
                if within.is_none() {
                    visit(Scan::Live(id), is_wanted)?;
                }
                visit(Scan::ended_from(id, Position::default()), is_wanted)?;
            }
        }
        Ok(())
    }
}

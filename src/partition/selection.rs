//! Some leaves of a table, and the rows of the store that are to be compared with them.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde_json::value::RawValue;

use super::router::{Route, Router, Text};
use crate::postgres::partitions::Tree;
use crate::row::{Cell, Column, Relation, TableOid, members};

/// The leaves that a comparison reads.
pub struct Selection {
    router: Router,
    relation: Arc<Relation>,
    pub leaves: BTreeSet<TableOid>,
}

/// Whether a row of the store belongs to a comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// No leaf that is left unread can hold it.
    Inside,
    Outside,
    /// It cannot be routed. Inside it might be deleted by mistake, and outside be kept by mistake.
    Unknown,
}

impl Selection {
    /// Those of the `wanted` leaves that `tree` has, and all to which no row can be routed.
    pub fn new(
        tree: &Tree,
        relation: Arc<Relation>,
        is_masked: &dyn Fn(&Column) -> bool,
        wanted: impl Fn(TableOid) -> bool,
    ) -> Self {
        let router = Router::new(tree, &relation, is_masked);
        let leaves = tree.leaves().map(|leaf| leaf.oid);
        Self {
            leaves: leaves
                .filter(|oid| wanted(*oid) || router.unroutable.contains(oid))
                .collect(),
            router,
            relation,
        }
    }

    /// Whether a row that was read from `leaf` routes to it. If not, no route can be trusted.
    pub fn routes_to(&self, leaf: TableOid, cells: &[Cell<'_>]) -> bool {
        let text = |column: usize| match cells.get(column)? {
            Cell::Text(text) => Some(Some(str::from_utf8(text).ok()?.into())),
            Cell::Null => Some(None),
            Cell::Unchanged => None,
        };
        match self.router.route(text) {
            Some(Route::Leaf(found)) => found == leaf,
            Some(Route::Unroutable) => self.router.unroutable.contains(&leaf),
            Some(Route::Nowhere) | None => false,
        }
    }

    /// For a stored row.
    pub fn side_of_row(&self, row: &str) -> Side {
        let Ok(values) = members(row) else {
            return Side::Unknown;
        };
        self.side(|column| text_of(values.get(&self.relation.columns.get(column)?.name)?))
    }

    /// Whether a row's key is enough to route it.
    pub fn is_decided_by_key(&self) -> bool {
        let key = &self.relation.key;
        !key.is_empty() && self.router.columns.iter().all(|at| key.contains(at))
    }

    /// For a key of one column, as text.
    pub fn side_of_plain_key(&self, text: &str) -> Side {
        self.side(|column| (self.relation.key == [column]).then_some(Some(text.into())))
    }

    /// For a key as the JSON of its columns, with commas between.
    pub fn side_of_joined_key(&self, json: &str) -> Side {
        let key = &self.relation.key;
        let array = format!("[{json}]");
        match serde_json::from_str::<Vec<&RawValue>>(&array) {
            Ok(values) if values.len() == key.len() => {
                self.side(|column| text_of(values[key.iter().position(|at| *at == column)?]))
            }
            _ => Side::Unknown,
        }
    }

    /// For a key of one integer column: ascending ranges that hold every key which is not outside.
    pub fn key_ranges(&self) -> Vec<RangeInclusive<i64>> {
        let Some(cuts) = &self.router.cuts else {
            return vec![i64::MIN..=i64::MAX];
        };
        let later = || cuts.iter().copied().filter(|cut| *cut > i64::MIN);
        let firsts = [i64::MIN].into_iter().chain(later());
        let lasts = later().map(|cut| cut - 1).chain([i64::MAX]);
        let mut ranges: Vec<RangeInclusive<i64>> = Vec::new();
        for (first, last) in firsts.zip(lasts) {
            if self.side_of_plain_key(&first.to_string()) != Side::Outside {
                let adjacent = ranges.pop_if(|before| *before.end() + 1 == first);
                ranges.push(adjacent.map_or(first, |before| *before.start())..=last);
            }
        }
        ranges
    }

    fn side<'a>(&self, text: impl Fn(usize) -> Option<Text<'a>>) -> Side {
        match self.router.route(text) {
            Some(Route::Leaf(leaf)) if !self.leaves.contains(&leaf) => Side::Outside,
            Some(_) => Side::Inside,
            None => Side::Unknown,
        }
    }
}

/// A JSON scalar without its quotes.
fn text_of(json: &RawValue) -> Option<Text<'_>> {
    Some(match json.get() {
        "null" => None,
        json if json.starts_with('"') => Some(match serde_json::from_str(json) {
            Ok(unescaped) => Cow::Borrowed(unescaped),
            Err(_) => Cow::Owned(serde_json::from_str(json).ok()?),
        }),
        json => Some(json.into()),
    })
}

//! Selects a table's rows by `COLUMN=VALUE` conditions, by index where they name the key.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::index::{Scan, Snapshot};
use super::maintenance::StoreSnapshot;
use super::mvcc::{Key, Table, Version, View};
use crate::row::{Projection, Relation, json, members};
use crate::types::{Error, Position, Result};

/// The conditions of `query`, `inspect` or the API on one table. All must hold.
pub struct Filter<'a> {
    table: &'a Table,
    /// The shape that the conditions name, and that the rows come in.
    shape: Arc<Relation>,
    conditions: Vec<Condition>,
    /// Every key that the conditions may mean, if they name all of the key's columns.
    keys: Option<Vec<Key>>,
}

/// One `COLUMN=VALUE`.
struct Condition {
    column: usize,
    /// The JSON that the value may mean: as it was written, or as a string.
    spellings: [String; 2],
}

/// Each key column doubles the spellings to look up.
const INDEXED_COLUMNS_MAX: usize = 8;

impl<'a> Filter<'a> {
    /// For rows in the table's present shape.
    pub fn new(table: &'a Table, conditions: &[String]) -> Result<Self> {
        Self::in_shape(table, &table.relation, conditions)
    }

    pub fn in_shape(
        table: &'a Table,
        shape: &Arc<Relation>,
        conditions: &[String],
    ) -> Result<Self> {
        let conditions = conditions
            .iter()
            .map(|text| parse(shape, text))
            .collect::<Result<Vec<_>>>()?;
        Ok(Self {
            table,
            shape: shape.clone(),
            keys: possible_keys(&table.relation, shape, &conditions),
            conditions,
        })
    }

    /// Visits the matching rows that `view` sees.
    pub fn visible_rows(
        &self,
        store: &Snapshot,
        view: &View,
        mut each: impl FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        let id = self.table.id;
        let mut visit = |scan, keep: &dyn Fn(&Version) -> bool| {
            let visible =
                |version: &Version| keep(version) && store.hidden().is_visible(version, view);
            store.visit_as(self.table, &self.shape, scan, visible, |_, row| {
                if self.matches(row)? {
                    each(row)
                } else {
                    Ok(())
                }
            })
        };
        if let Some(keys) = &self.keys {
            let mut scans = keys
                .iter()
                .flat_map(|key| [Scan::LiveByKey(id, key), Scan::EndedByKey(id, key)]);
            return scans.try_for_each(|scan| visit(scan, &|_| true));
        }
        visit(Scan::Live(id), &|_| true)?;
        let View::At(at) = *view else {
            return visit(Scan::ended_from(id, Position::default()), &|_| true);
        };
        visit(Scan::ended_from(id, at), &|_| true)?;
        // An xmax from before the position may still not count, if it was staged.
        let earlier = |version: &Version| version.xmax.is_some_and(|xmax| at.covers(xmax.at));
        store
            .hidden()
            .excluding(at)
            .into_iter()
            .try_for_each(|top| visit(Scan::EndedByInTable(top, id), &earlier))
    }

    /// Visits every matching version, visible or not, by key and then by age.
    pub fn all_versions(
        &self,
        store: &Snapshot,
        mut each: impl FnMut(&Version, &str) -> Result<()>,
    ) -> Result<()> {
        let keys: Vec<Option<&Key>> = self
            .keys
            .as_ref()
            .map_or(vec![None], |keys| keys.iter().map(Some).collect());
        keys.into_iter().try_for_each(|key| {
            store.visit_as(
                self.table,
                &self.shape,
                Scan::History(self.table.id, key),
                |_| true,
                |version, row| {
                    if self.matches(row)? {
                        each(version, row)
                    } else {
                        Ok(())
                    }
                },
            )
        })
    }

    fn matches(&self, row: &str) -> Result<bool> {
        if self.conditions.is_empty() {
            return Ok(true);
        }
        let members = members(row)?;
        let holds = |condition: &Condition| {
            let value = members
                .get(&self.shape.columns[condition.column].name)
                .map_or("null", |value| value.get());
            condition.spellings.iter().any(|text| text == value)
        };
        Ok(self.conditions.iter().all(holds))
    }
}

/// The key for each combination of spellings. `None` unless the conditions, which are on `shape`,
/// name the whole key with the values that it has now: the index has no other.
fn possible_keys(
    relation: &Relation,
    shape: &Relation,
    conditions: &[Condition],
) -> Option<Vec<Key>> {
    let on_column = |&place: &usize| {
        let index = Projection::source_of(shape, relation, place)?;
        let (then, now) = (&shape.columns[index], &relation.columns[place]);
        let is_same = then.renamed_labels == now.renamed_labels && then.missing == now.missing;
        conditions.iter().find(|on| is_same && on.column == index)
    };
    let on_key: Vec<&Condition> = relation.key.iter().map(on_column).collect::<Option<_>>()?;
    if !(1..=INDEXED_COLUMNS_MAX).contains(&on_key.len()) {
        return None;
    }
    // Bit n of `choice` picks the spelling of the key's column n.
    let key = |choice: usize| {
        let mut texts = on_key
            .iter()
            .enumerate()
            .map(|(nth, condition)| &condition.spellings[choice >> nth & 1]);
        Key::new(relation, |out, _| {
            out.extend(texts.next().into_iter().flat_map(|text| text.bytes()))
        })
    };
    let keys: BTreeSet<Key> = (0..1 << on_key.len()).map(key).collect();
    Some(keys.into_iter().collect())
}

/// A column's name may itself hold `=`, so the columns decide where the value starts.
fn parse(shape: &Relation, condition: &str) -> Result<Condition> {
    let columns = &shape.columns;
    let named = columns.iter().enumerate().filter_map(|(index, column)| {
        Some((
            index,
            condition.strip_prefix(&column.name)?.strip_prefix('=')?,
        ))
    });
    let Some((index, value)) = named.min_by_key(|(_, value)| value.len()) else {
        let names: Vec<&str> = columns.iter().map(|column| &*column.name).collect();
        return Err(Error::invalid_input(format!(
            "--where {condition:?} names no column of {}",
            shape.name
        ))
        .remedy(format!(
            "write COLUMN=VALUE with one of: {}",
            names.join(", ")
        )));
    };
    let mut quoted = Vec::new();
    json::write_string(&mut quoted, value.as_bytes());
    Ok(Condition {
        column: index,
        spellings: [value.into(), String::from_utf8_lossy(&quoted).into()],
    })
}

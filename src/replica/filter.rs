//! Selects a table's rows by `COLUMN=VALUE` conditions, through the key's index where they name the key.

use super::index::{Scan, Snapshot};
use super::maintenance::StoreSnapshot;
use super::mvcc::{Key, Table, Version, View};
use crate::row::{json, members};
use crate::types::{Error, Position, Result};

pub struct Filter<'a> {
    table: &'a Table,
    /// A column's index, and the JSON texts that the value may mean.
    conditions: Vec<(usize, [String; 2])>,
    /// Every key that the conditions may mean, if they name all of the key's columns.
    keys: Option<Vec<Key>>,
}

/// Each key column doubles the spellings to look up.
const INDEXED_COLUMNS_MAX: usize = 8;

impl<'a> Filter<'a> {
    pub fn new(table: &'a Table, conditions: &[String]) -> Result<Self> {
        let conditions = conditions
            .iter()
            .map(|text| parse(table, text))
            .collect::<Result<Vec<_>>>()?;
        let relation = &table.relation;
        let spellings = |column: &usize| {
            conditions
                .iter()
                .find(|(index, _)| index == column)
                .map(|(_, texts)| texts)
        };
        let spellings: Option<Vec<&[String; 2]>> = relation.key.iter().map(spellings).collect();
        let keys = spellings
            .filter(|all| (1..=INDEXED_COLUMNS_MAX).contains(&all.len()))
            .map(|all| {
                let key = |choice: usize| {
                    let mut texts = all
                        .iter()
                        .enumerate()
                        .map(|(nth, texts)| &texts[choice >> nth & 1]);
                    Key::new(relation, |out, _| {
                        out.extend(texts.next().into_iter().flat_map(|text| text.bytes()))
                    })
                };
                (0..1 << all.len())
                    .map(key)
                    .collect::<std::collections::BTreeSet<Key>>()
                    .into_iter()
                    .collect()
            });
        Ok(Self {
            table,
            conditions,
            keys,
        })
    }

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
            store.visit(scan, visible, |_, row| {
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

    /// In key order, and the versions of one key in the order in which they were written.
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
            store.visit(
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
        let holds = |(index, texts): &(usize, [String; 2])| {
            let value = members
                .get(&self.table.relation.columns[*index].name)
                .map_or("null", |value| value.get());
            texts.iter().any(|text| text == value)
        };
        Ok(self.conditions.iter().all(holds))
    }
}

/// A column's name may itself hold `=`, so the columns decide where the value starts.
fn parse(table: &Table, condition: &str) -> Result<(usize, [String; 2])> {
    let columns = &table.relation.columns;
    let named = columns.iter().enumerate().filter_map(|(index, column)| {
        Some((
            index,
            condition.strip_prefix(&column.name)?.strip_prefix('=')?,
        ))
    });
    let Some((index, value)) = named.min_by_key(|(_, value)| value.len()) else {
        let names: Vec<&str> = columns.iter().map(|column| &*column.name).collect();
        return Err(Error::halt(format!(
            "--where {condition:?} names no column of {}",
            table.name()
        ))
        .remedy(format!(
            "write COLUMN=VALUE with one of: {}",
            names.join(", ")
        )));
    };
    let mut quoted = Vec::new();
    json::write_string(&mut quoted, value.as_bytes());
    Ok((
        index,
        [value.into(), String::from_utf8_lossy(&quoted).into()],
    ))
}

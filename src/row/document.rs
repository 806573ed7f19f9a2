//! A whole row as one JSON object.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::value::RawValue;

use super::json::{write_string, write_value};
use super::relation::{Column, Relation};
use super::tuple::Cell;
use crate::types::Result;

/// A stored row's values by column name, each exactly as it was written.
pub fn members(row: &str) -> Result<HashMap<String, &RawValue>> {
    Ok(serde_json::from_str(row)?)
}

/// Takes the next member off `rest` and gives its value, if it has this label.
fn take_member<'a>(rest: &mut &'a str, label: &[u8]) -> Option<&'a str> {
    // Past the brace or the comma.
    let after = rest
        .get(1..)
        .filter(|rest| rest.as_bytes().starts_with(label))?
        .get(label.len()..)?;
    let mut values = serde_json::Deserializer::from_str(after).into_iter();
    let value: &RawValue = values.next()?.ok()?;
    *rest = after.get(value.get().len()..)?;
    Some(value.get())
}

/// A relation with its JSON member names, escaped once instead of once a row.
pub struct Layout {
    pub relation: Arc<Relation>,
    labels: Vec<Vec<u8>>,
}

impl Layout {
    pub fn new(relation: Arc<Relation>) -> Self {
        let label = |name: &str| {
            let mut label = Vec::new();
            write_string(&mut label, name.as_bytes());
            label.push(b':');
            label
        };
        let labels = relation
            .columns
            .iter()
            .map(|column| label(&column.name))
            .collect();
        Self { relation, labels }
    }

    /// Whether this layout is for `relation`. The journal repeats a relation in each segment, so an
    /// equal one counts, and is adopted to make the next check a pointer comparison.
    pub fn describes(&mut self, relation: &Arc<Relation>) -> bool {
        if Arc::ptr_eq(&self.relation, relation) {
            return true;
        }
        let equal = self.relation == *relation;
        if equal {
            self.relation = relation.clone();
        }
        equal
    }

    /// The key's columns of a stored row, as an object; `None` for a keyless table.
    pub fn key_of(&self, row: &str) -> Result<Option<String>> {
        let relation = &self.relation;
        if relation.key.is_empty() {
            return Ok(None);
        }
        let members = members(row)?;
        let mut key = Vec::new();
        self.write_object(&mut key, relation.key.iter().copied(), |out, index| {
            out.extend(
                members
                    .get(&relation.columns[index].name)
                    .iter()
                    .flat_map(|value| value.get().bytes()),
            );
        });
        Ok(String::from_utf8(key).ok())
    }

    /// Appends the values of a stored row's key, reading no more of the row than it must.
    pub fn write_key_values(&self, out: &mut Vec<u8>, row: &str) {
        let before = out.len();
        if self.write_key_values_in_order(out, row).is_none() {
            out.truncate(before);
            let members = members(row).unwrap_or_default();
            let values = self
                .relation
                .key_columns()
                .filter_map(|column| members.get(&column.name));
            values.for_each(|value| out.extend_from_slice(value.get().as_bytes()));
        }
    }

    /// `None` if the row was written under other columns.
    fn write_key_values_in_order(&self, out: &mut Vec<u8>, mut rest: &str) -> Option<()> {
        for (index, label) in self
            .labels
            .iter()
            .enumerate()
            .take(self.relation.key.last()? + 1)
        {
            let value = take_member(&mut rest, label)?;
            if self.relation.key.contains(&index) {
                out.extend_from_slice(value.as_bytes());
            }
        }
        Some(())
    }

    /// The JSON of each column in a stored row, or `None` where the row lacks it.
    pub fn values<'a>(&self, row: &'a str) -> Result<Vec<Option<&'a str>>> {
        let mut rest = row;
        let next = |label: &Vec<u8>| take_member(&mut rest, label).map(Some);
        if let Some(in_order) = self.labels.iter().map(next).collect() {
            return Ok(in_order);
        }
        let members = members(row)?;
        let value = |column: &Column| members.get(&column.name).map(|value| value.get());
        Ok(self.relation.columns.iter().map(value).collect())
    }

    /// What identifies a row: its key as JSON, or for a keyless table all of it.
    pub fn identity(&self, cells: &[Cell<'_>]) -> Vec<u8> {
        match &self.relation.key[..] {
            [] => self.project(0..cells.len(), cells),
            key => self.project(key.iter().copied(), cells),
        }
    }

    /// An object of these columns' values.
    pub fn project(&self, columns: impl IntoIterator<Item = usize>, cells: &[Cell<'_>]) -> Vec<u8> {
        let mut json = Vec::new();
        self.write_cells(&mut json, columns, cells);
        json
    }

    /// Appends an object of these columns' values. An unchanged one is left out.
    pub fn write_cells(
        &self,
        out: &mut Vec<u8>,
        columns: impl IntoIterator<Item = usize>,
        cells: &[Cell<'_>],
    ) {
        self.write_object(out, columns, |out, index| match cells[index] {
            Cell::Text(text) => _ = write_value(out, &self.relation.columns[index].ty, text),
            Cell::Null => out.extend_from_slice(b"null"),
            Cell::Unchanged => {}
        });
    }

    /// Appends an object of `columns`. A column for which `value` writes nothing is left out.
    pub fn write_object(
        &self,
        out: &mut Vec<u8>,
        columns: impl IntoIterator<Item = usize>,
        mut value: impl FnMut(&mut Vec<u8>, usize),
    ) {
        out.push(b'{');
        let empty = out.len();
        for index in columns {
            let before = out.len();
            if before > empty {
                out.push(b',');
            }
            out.extend_from_slice(&self.labels[index]);
            let labelled = out.len();
            value(out, index);
            if out.len() == labelled {
                out.truncate(before);
            }
        }
        out.push(b'}');
    }
}

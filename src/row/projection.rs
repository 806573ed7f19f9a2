//! A row of one shape of a table, as it reads under another.
//!
//! The result has the bytes that the source's row would give under that shape, because verify
//! compares hashes. A value whose type has changed keeps its JSON: only the source can tell what a
//! rewrite made of it.

use std::borrow::Cow;
use std::sync::Arc;

use serde::de::IgnoredAny;

use super::document::Layout;
use super::json::{write_string, write_value};
use super::labels::{Renames, labels_of};
use super::relation::{Column, MissingValue, Relation, Type};
use super::text::text_of;
use super::tuple::{Cell, Tuple, TupleWriter};
use crate::types::{Error, Result};

/// Where a projected column gets its value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// From the row's column with this index.
    Column { index: usize, renames: Renames },
    /// The row lacks the column, and has its missing value. The `text` of NULL is `None`.
    Missing { text: Option<Vec<u8>>, json: String },
}

/// Turns rows and tuples of one shape into those of another.
pub struct Projection {
    from: Layout,
    to: Layout,
    /// One for each column of `to`.
    origins: Vec<Origin>,
    /// The places in `to` of the columns that have been masked since `from`. They read as NULL, or
    /// an old row and an unchanged TOAST value would carry the clear value on. A key must stay,
    /// since only it can name its row in a delete.
    masked_since: Vec<usize>,
    is_identity: bool,
}

impl Projection {
    pub fn new(from: &Arc<Relation>, to: &Arc<Relation>) -> Self {
        Self::build(from, to, |_, _| true)
    }

    /// For the store's rows, which never have a label that was a former one under their own shape.
    /// So a rename costs nothing on the rows that were written after it.
    pub fn of_stored(from: &Arc<Relation>, to: &Arc<Relation>) -> Self {
        Self::build(from, to, |column, former| {
            !column.renamed_labels.contains_key(former)
        })
    }

    fn build(
        from: &Arc<Relation>,
        to: &Arc<Relation>,
        may_have: impl Fn(&Column, &str) -> bool,
    ) -> Self {
        let mut masked_since = Vec::new();
        let origin = |(place, column): (usize, &Column)| {
            let Some(index) = Self::source_of(from, to, place) else {
                return missing(column);
            };
            if column.mask_revision > from.columns[index].mask_revision
                && !(to.key.contains(&place) || to.record_key.contains(&place))
            {
                masked_since.push(place);
                let json = "null".into();
                return Origin::Missing { text: None, json };
            }
            let needed = renames(column).filter(|(old, _)| may_have(&from.columns[index], old));
            Origin::Column {
                index,
                renames: Renames::new(needed),
            }
        };
        let origins: Vec<Origin> = to.columns.iter().enumerate().map(origin).collect();
        let stays = |(place, origin): (usize, &Origin)| {
            matches!(origin, Origin::Column { index, renames }
                if *index == place && renames.is_empty())
                && from.columns[place].name == to.columns[place].name
        };
        Self {
            is_identity: from.columns.len() == origins.len()
                && origins.iter().enumerate().all(stays),
            from: Layout::new(from.clone()),
            to: Layout::new(to.clone()),
            origins,
            masked_since,
        }
    }

    /// The index in `from` of the column that is at `place` in `to`.
    ///
    /// Without numbers, a key column that keeps its place under a new name counts as the same.
    /// Otherwise every row would read with a NULL key, and a repair could name none of them.
    pub fn source_of(from: &Relation, to: &Relation, place: usize) -> Option<usize> {
        let column = to.columns.get(place)?;
        // Most columns keep their place, and a search for each would be quadratic.
        let old = from.columns.get(place);
        if column.number.is_some() && old.is_some_and(|old| old.number == column.number) {
            return Some(place);
        }
        let is_renamed_key = |old: &Column| {
            old.number.zip(column.number).is_none()
                && from.key == to.key
                && to.key.contains(&place)
                && to.index_of(old).is_none()
        };
        from.index_of(column)
            .or_else(|| old.is_some_and(is_renamed_key).then_some(place))
    }

    /// Whether it leaves every stored row as it is.
    pub fn is_identity(&self) -> bool {
        self.is_identity
    }

    /// One for each column of the result.
    pub fn origins(&self) -> &[Origin] {
        &self.origins
    }

    /// Whether the shapes alone tell the value of this column of the result. If not, it is right
    /// only once the row has been compared with the source's.
    pub fn is_exact(&self, place: usize) -> bool {
        let column = &self.to.relation.columns[place];
        match self.origins[place] {
            Origin::Column { index, .. } => {
                let old = &self.from.relation.columns[index];
                column.ty.keeps_values_of(&old.ty)
                    && (old.number.zip(column.number).is_some()
                        || self.to.relation.has_columns_of(&self.from.relation))
            }
            Origin::Missing { .. } if self.masked_since.contains(&place) => false,
            Origin::Missing { .. } => column.missing != MissingValue::Unknown,
        }
    }

    /// Projects a stored row. A member that it ought to have and lacks stays left out.
    pub fn row<'a>(&self, row: &'a str, buffer: &'a mut Vec<u8>) -> Result<&'a str> {
        if self.is_identity {
            return Ok(row);
        }
        let values = self.from.values(row)?;
        buffer.clear();
        let write = |out: &mut Vec<u8>, place: usize| match &self.origins[place] {
            Origin::Column { index, renames } => {
                renames.write_json(out, values[*index].unwrap_or_default().as_bytes());
            }
            Origin::Missing { json, .. } => out.extend_from_slice(json.as_bytes()),
        };
        self.to.write_object(buffer, 0..self.origins.len(), write);
        str::from_utf8(buffer).map_err(|error| Error::invalid_input(error.to_string()))
    }

    /// Projects a tuple. A value whose type has changed gets the text that gives the JSON which it
    /// had, or is `Cell::Unchanged` if there is none.
    pub fn tuple<'a>(&self, tuple: Tuple<'a>, writer: &'a mut TupleWriter) -> Result<Tuple<'a>> {
        let (from, to) = (&self.from.relation.columns, &self.to.relation.columns);
        let mut pairs = from.iter().zip(to);
        if self.is_identity && pairs.all(|(old, new)| new.ty.keeps_values_of(&old.ty)) {
            return Ok(tuple);
        }
        let cells = tuple.cells(from.len())?;
        writer.start(to.len());
        for (place, (origin, column)) in self.origins.iter().zip(to).enumerate() {
            match origin {
                Origin::Missing { .. } if self.masked_since.contains(&place) => {
                    writer.push(Cell::Unchanged);
                }
                Origin::Missing { text, .. } => {
                    writer.push(text.as_deref().map_or(Cell::Null, Cell::Text));
                }
                Origin::Column { index, renames } => match cells[*index] {
                    Cell::Text(text) => match retyped(&from[*index].ty, &column.ty, text) {
                        Some(text) => writer.push(Cell::Text(&renames.in_text(&column.ty, &text))),
                        None => writer.push(Cell::Unchanged),
                    },
                    other => writer.push(other),
                },
            }
        }
        Ok(writer.tuple())
    }
}

fn renames(column: &Column) -> impl Iterator<Item = (&String, &String)> {
    let is_enum = labels_of(&column.ty).is_some();
    column.renamed_labels.iter().filter(move |_| is_enum)
}

fn missing(column: &Column) -> Origin {
    let renames = Renames::new(renames(column));
    let text = column.missing.text();
    let text = text.map(|text| renames.in_text(&column.ty, text.as_bytes()).into_owned());
    let mut json = b"null".to_vec();
    if let Some(text) = &text {
        json = json_of(&column.ty, text);
        // The text is from the catalog, so it may be of a type that the column no longer has.
        if serde_json::from_slice::<IgnoredAny>(&json).is_err() {
            json.clear();
            write_string(&mut json, text);
        }
    }
    let json = String::from_utf8_lossy(&json).into();
    Origin::Missing { text, json }
}

fn json_of(ty: &Type, text: &[u8]) -> Vec<u8> {
    let mut json = Vec::new();
    write_value(&mut json, ty, text);
    json
}

/// The text of type `new` that gives the JSON which `text` gave under `old`.
fn retyped<'a>(old: &Type, new: &Type, text: &'a [u8]) -> Option<Cow<'a, [u8]>> {
    if new.keeps_values_of(old) {
        return Some(Cow::Borrowed(text));
    }
    let json = json_of(old, text);
    if json_of(new, text) == json {
        return Some(Cow::Borrowed(text));
    }
    let text = text_of(new, str::from_utf8(&json).ok()?)?.into_bytes();
    (json_of(new, &text) == json).then_some(Cow::Owned(text))
}

//! A row's key, by which its versions are found.

use crate::replica::format::v1;
use crate::row::{Cell, Relation, Type, json, members};
use crate::types::Result;

/// The replica identity's values as one value that SQLite can index. A keyless row has a hash of
/// all its values, which only narrows the search: the rows themselves decide.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Integer(i64),
    Text(String),
}

impl Key {
    /// The column that the key is a plain copy of, if there is one.
    pub fn plain_column(relation: &Relation) -> Option<usize> {
        let &[index] = &relation.key[..] else {
            return None;
        };
        let ty = &relation.columns.get(index)?.ty;
        matches!(ty, Type::Builtin(oid) if v1::PLAIN_KEY_TYPES.contains(oid)).then_some(index)
    }

    /// `value` appends the JSON of the column with the given index.
    pub fn new(relation: &Relation, value: impl FnMut(&mut Vec<u8>, usize)) -> Self {
        let encoded = match Self::plain_column(relation) {
            Some(column) => v1::Key::plain(column, value),
            None if relation.key.is_empty() => v1::Key::hashed(relation.columns.len(), value),
            None => v1::Key::joined(&relation.key, value),
        };
        encoded.into()
    }

    /// The memory that it takes beside its own size.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Integer(_) => 0,
            Self::Text(text) => text.len(),
        }
    }

    /// The key of a row as the source sent it.
    pub fn of_cells(relation: &Relation, cells: &[Cell<'_>]) -> Self {
        Self::new(relation, |out, index| match cells[index] {
            Cell::Text(text) => _ = json::write_value(out, &relation.columns[index].ty, text),
            Cell::Null => out.extend_from_slice(b"null"),
            Cell::Unchanged => {}
        })
    }

    /// The key of a stored row.
    pub fn of_row(relation: &Relation, row: &str) -> Result<Self> {
        let members = members(row)?;
        Ok(Self::new(relation, |out, index| {
            out.extend(
                members
                    .get(&relation.columns[index].name)
                    .map_or("null", |value| value.get())
                    .bytes(),
            );
        }))
    }
}

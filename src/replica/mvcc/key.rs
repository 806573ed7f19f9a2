//! What finds a row's versions. Pure, and stored: its form must never change.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::row::{Cell, Relation, Type, json, members, oid};
use crate::types::Result;

/// A single integer or text key is stored as itself, so that a view can look it up
/// by index. Any other is its JSON values, joined. A keyless row has a hash of its
/// values; that only narrows the search, and the rows themselves decide.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(untagged)]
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
        let plain = [
            oid::INT2,
            oid::INT4,
            oid::INT8,
            oid::TEXT,
            oid::VARCHAR,
            oid::UUID,
        ];
        matches!(relation.columns.get(index)?.ty, Type::Builtin(oid) if plain.contains(&oid))
            .then_some(index)
    }

    /// `value` appends the JSON of the column with the given index.
    pub fn new(relation: &Relation, mut value: impl FnMut(&mut Vec<u8>, usize)) -> Self {
        let mut json = Vec::new();
        if relation.key.is_empty() {
            let mut hasher = Sha256::new();
            for index in 0..relation.columns.len() {
                json.clear();
                value(&mut json, index);
                // Leaving out NULLs keeps the hash of every row when a column is added.
                if !matches!(&json[..], b"null" | b"") {
                    hasher.update(&json);
                    hasher.update(b",");
                }
            }
            return Self::Integer(
                hasher
                    .finalize()
                    .first_chunk()
                    .copied()
                    .map_or(0, i64::from_be_bytes),
            );
        }
        for (nth, &index) in relation.key.iter().enumerate() {
            if nth > 0 {
                json.push(b',');
            }
            value(&mut json, index);
        }
        let json = String::from_utf8_lossy(&json);
        let plain = || {
            json.parse()
                .ok()
                .map(Self::Integer)
                .or_else(|| serde_json::from_str(&json).ok().map(Self::Text))
        };
        Self::plain_column(relation)
            .and_then(|_| plain())
            .unwrap_or_else(|| Self::Text(json.into()))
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

//! A change that a stage cannot take: what identifies it, and what is kept of it. Pure.

use std::fmt::Write;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::letter::{Description, Excerpt, KeyValue, Operation};
use crate::row::{Cell, Layout, Relation};
use crate::types::{Error, Lsn, Result, Stage, Timestamp, Xid};

/// What a letter keeps at most: of one value, of all of them with their names, and of its key and
/// its cause.
const EXCERPT_BYTES: usize = 100;
const EXCERPTS_BYTES: usize = 2000;
const KEY_BYTES: usize = 2000;
const SHOWN_KEY_CHARACTERS: usize = 300;
const CAUSE_CHARACTERS: usize = 1000;
const FAULTY_COLUMNS_MAX: usize = 8;

/// A change that has failed.
#[derive(Clone)]
pub struct Refusal<'a> {
    pub stage: Stage,
    pub relation: &'a Arc<Relation>,
    pub operation: Operation,
    /// `None` for a row that has no place in the journal yet.
    pub lsn: Option<Lsn>,
    pub xid: Option<Xid>,
    /// The masked row that it writes or deletes. Empty for a truncate and a message.
    pub cells: &'a [Cell<'a>],
    /// The columns whose values fail whatever the rest of the row is.
    pub faulty: Vec<usize>,
    /// Why, with the remedy that loses nothing.
    pub error: Error,
}

/// A digest of a row's key, or for a keyless table of all its values. A renamed column leaves it
/// as it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowId(pub(super) Vec<u8>);

impl RowId {
    pub fn of_cells(relation: &Arc<Relation>, cells: &[Cell<'_>]) -> Result<Self> {
        let layout = Layout::new(relation.clone());
        match cells {
            [] => Self::of_json(&layout, "{}"),
            _ => Self::of_json(&layout, &String::from_utf8_lossy(&layout.identity(cells))),
        }
    }

    /// `row` is as a comparison has it, with U+FFFD for what is not UTF-8.
    pub fn of_json(layout: &Layout, row: &str) -> Result<Self> {
        let key = &layout.relation.key;
        let mut digest = Sha256::new();
        for (index, value) in layout.values(row)?.into_iter().enumerate() {
            if key.is_empty() || key.contains(&index) {
                digest.update(value.unwrap_or_default());
                digest.update([0]);
            }
        }
        Ok(Self(digest.finalize()[..16].into()))
    }
}

impl Refusal<'_> {
    /// What tells it from the row's other changes, and is the same each time that it is read. A
    /// version has only its values for that: a redo gives it another id, xid and LSN.
    pub(super) fn change_id(&self) -> Vec<u8> {
        if self.operation != Operation::Write {
            return self.lsn.unwrap_or_default().0.to_be_bytes().into();
        }
        let mut digest = Sha256::new();
        for cell in self.cells {
            if let Cell::Text(text) = cell {
                digest.update(text);
                digest.update([1]);
            }
            digest.update([0]);
        }
        digest.finalize()[..16].into()
    }

    pub(super) fn describe(&self) -> Description {
        let relation = self.relation;
        let has_key = !relation.key.is_empty() && !self.cells.is_empty();
        let key = has_key.then(|| {
            let json = Layout::new(relation.clone()).identity(self.cells);
            format!("{:.SHOWN_KEY_CHARACTERS$}", String::from_utf8_lossy(&json))
        });
        let faulty = self.faulty.iter().take(FAULTY_COLUMNS_MAX);
        Description {
            table: match self.operation {
                Operation::Message => String::new(),
                _ => relation.name.to_string(),
            },
            operation: self.operation,
            lsn: self.lsn,
            xid: self.xid.filter(|xid| xid.is_normal()),
            time: Timestamp::now(),
            cause: format!("{:.CAUSE_CHARACTERS$}", self.error.cause),
            key,
            key_values: self.key_values().unwrap_or_default(),
            excerpts: self.excerpts(),
            faulty: (faulty.map(|&index| relation.columns[index].name.clone())).collect(),
        }
    }

    fn key_values(&self) -> Option<Vec<KeyValue>> {
        let mut room = KEY_BYTES;
        let value = |&index: &usize| {
            let Cell::Text(text) = self.cells.get(index)? else {
                return None;
            };
            room = room.checked_sub(text.len())?;
            Some(KeyValue {
                number: self.relation.columns.get(index)?.number?,
                text: str::from_utf8(text).ok()?.into(),
            })
        };
        self.relation.key.iter().map(value).collect()
    }

    fn excerpts(&self) -> Vec<Excerpt> {
        let mut room = EXCERPTS_BYTES;
        let cells = self.relation.columns.iter().zip(self.cells);
        let excerpts = cells.filter_map(|(column, cell)| {
            let text = match *cell {
                Cell::Unchanged => return None,
                Cell::Null => None,
                Cell::Text(text) => Some(text),
            };
            Some(Excerpt {
                column: column.name.clone(),
                text: text.map(start_of),
                bytes: text.map_or(0, <[u8]>::len) as u64,
            })
        });
        let fits = |excerpt: &Excerpt| {
            let bytes = excerpt.column.len() + excerpt.text.as_ref().map_or(0, String::len);
            // Each also has the names of its members.
            room.checked_sub(bytes + 32)
                .map(|left| room = left)
                .is_some()
        };
        excerpts.take_while(fits).collect()
    }
}

/// The first bytes of a value, up to the end of a character.
fn start_of(value: &[u8]) -> String {
    let mut shown = String::new();
    // A character that this cuts lies beyond the limit.
    for chunk in value[..value.len().min(EXCERPT_BYTES + 3)].utf8_chunks() {
        shown.push_str(chunk.valid());
        for byte in chunk.invalid() {
            _ = write!(shown, "\\x{byte:02x}");
        }
    }
    shown.truncate(shown.floor_char_boundary(EXCERPT_BYTES));
    shown
}

/// The columns with a value for which `is_faulty` holds.
pub fn columns_where(cells: &[Cell<'_>], is_faulty: impl Fn(&[u8]) -> bool) -> Vec<usize> {
    let has_fault = |&index: &usize| matches!(cells[index], Cell::Text(text) if is_faulty(text));
    (0..cells.len()).filter(has_fault).collect()
}

pub fn is_not_utf8(value: &[u8]) -> bool {
    str::from_utf8(value).is_err()
}

/// The error for a row whose `faulty` columns are not UTF-8. The journal has those bytes for good,
/// so correcting the source is no remedy by itself.
pub fn not_utf8(relation: &Relation, faulty: &[usize]) -> Error {
    Error::refused(match faulty.first() {
        Some(&index) => format!(
            "the value of column {:?} is not valid UTF-8",
            relation.columns[index].name
        ),
        None => "a value is not valid UTF-8".into(),
    })
}

/// An old row as the source sends it without `REPLICA IDENTITY FULL`, with the relation that says
/// so. `None` for a keyless table, whose rows only all their values can name.
pub fn keep_key<'a>(
    relation: &Relation,
    cells: &[Cell<'a>],
) -> Option<(Arc<Relation>, Vec<Cell<'a>>)> {
    let keep = |(index, cell): (usize, &Cell<'a>)| match relation.key.contains(&index)
        || relation.record_key.contains(&index)
    {
        true => *cell,
        false => Cell::Null,
    };
    (!relation.key.is_empty()).then(|| {
        let relation = Relation {
            full_identity: false,
            ..relation.clone()
        };
        let cells = cells.iter().enumerate().map(keep).collect();
        (Arc::new(relation), cells)
    })
}

#[cfg(test)]
impl<'a> Refusal<'a> {
    pub(super) fn example(relation: &'a Arc<Relation>, cells: &'a [Cell<'a>], lsn: u64) -> Self {
        Self {
            stage: Stage::Feed,
            relation,
            operation: Operation::Insert,
            lsn: Some(Lsn(lsn)),
            xid: None,
            cells,
            faulty: Vec::new(),
            error: Error::refused("no"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dead_letter::format;
    use crate::row::{Column, Type, oid};

    #[test]
    fn a_letter_is_small_however_wide_and_large_its_row_is() {
        let column = |nth| Column::new(&format!("{nth:063}"), Type::Builtin(oid::TEXT));
        let relation = Arc::new(Relation {
            columns: (0..1600).map(column).collect(),
            ..Relation::example()
        });
        for value in [
            vec![1; 50_000],
            vec![0xFF; 50_000],
            "語".repeat(9000).into(),
        ] {
            let cells = vec![Cell::Text(&value); 1600];
            let refusal = Refusal {
                faulty: (0..1600).collect(),
                error: Error::refused("x".repeat(1 << 20)),
                ..Refusal::example(&relation, &cells, 1)
            };
            let description = refusal.describe();
            assert_eq!(description.key_values, []);
            assert!(format::encode(description).unwrap().len() < 16 << 10);
        }
        assert_eq!(start_of(b"caf\xE9!"), r"caf\xe9!");
        assert_eq!(start_of("語".repeat(50).as_bytes()), "語".repeat(33));
    }

    #[test]
    fn a_row_has_one_id_from_its_cells_and_from_a_comparison() {
        let mut relation = Relation::example();
        relation.columns[0].ty = Type::Builtin(oid::TEXT);
        let keyless = Relation {
            key: Vec::new(),
            ..relation.clone()
        };
        for (relation, counts_value) in [(relation, false), (keyless, true)] {
            let relation = Arc::new(relation);
            let layout = Layout::new(relation.clone());
            let id = RowId::of_cells(&relation, &[Cell::Text(b"a\xFF"), Cell::Text(b"1")]).unwrap();
            let is_id = |row| RowId::of_json(&layout, row).unwrap() == id;
            assert!(is_id("{\"k\":\"a\u{FFFD}\",\"v\":1}"));
            assert!(!is_id(r#"{"k":"a","v":1}"#));
            assert_eq!(is_id("{\"k\":\"a\u{FFFD}\",\"v\":2}"), !counts_value);
        }
    }
}

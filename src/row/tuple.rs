//! A row's values as text, in pgoutput's TupleData layout, so that capture
//! journals the stream's bytes as they are.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::types::{Error, Result};

/// One column's value in a tuple.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cell<'a> {
    Null,
    /// A TOAST value that an update left alone, and that the source did not send.
    Unchanged,
    Text(&'a [u8]),
}

/// One row's cells, borrowed. These bytes are also its stored form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuple<'a>(&'a [u8]);

/// Calls `each` for every cell, and returns what follows the tuple.
fn walk<'a>(bytes: &'a [u8], mut each: impl FnMut(Cell<'a>)) -> Option<&'a [u8]> {
    let (count, mut rest) = bytes.split_first_chunk()?;
    for _ in 0..u16::from_be_bytes(*count) {
        let (kind, after) = rest.split_first()?;
        rest = after;
        each(match kind {
            b'n' => Cell::Null,
            b'u' => Cell::Unchanged,
            b't' => {
                let (length, after) = rest.split_first_chunk()?;
                let (text, after) = after.split_at_checked(u32::from_be_bytes(*length) as usize)?;
                rest = after;
                Cell::Text(text)
            }
            _ => return None,
        });
    }
    Some(rest)
}

impl<'a> Tuple<'a> {
    /// Splits one well-formed tuple off the front of `bytes`.
    pub fn split(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let rest = walk(bytes, |_| {})?;
        Some((Self(&bytes[..bytes.len() - rest.len()]), rest))
    }

    /// Takes the bytes unchecked; `cells` fails if they are malformed.
    pub fn from_bytes(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn cells(self, expected: usize) -> Result<Vec<Cell<'a>>> {
        let mut cells = Vec::with_capacity(expected);
        match walk(self.0, |cell| cells.push(cell)) {
            Some(_) if cells.len() == expected => Ok(cells),
            _ => Err(Error::invalid_input(format!(
                "a row has {} values for {expected} columns",
                cells.len()
            ))),
        }
    }
}

/// Fills the unchanged cells of `new` from `old`, where the source sent them there.
pub fn fill_unchanged<'a>(new: &mut [Cell<'a>], old: &[Cell<'a>]) {
    for (new, old) in new.iter_mut().zip(old) {
        if let (Cell::Unchanged, Cell::Text(_)) = (*new, old) {
            *new = *old;
        }
    }
}

impl Serialize for Tuple<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(self.0)
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Tuple<'a> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(from).map(Self)
    }
}

/// Builds tuples in one reused buffer.
#[derive(Default)]
pub struct TupleWriter(Vec<u8>);

impl TupleWriter {
    pub fn of(cells: &[Cell<'_>]) -> Self {
        let mut writer = Self::default();
        writer.start(cells.len());
        cells.iter().for_each(|cell| writer.push(*cell));
        writer
    }

    pub fn start(&mut self, columns: usize) {
        self.0.clear();
        self.0.extend((columns as u16).to_be_bytes());
    }

    pub fn push(&mut self, cell: Cell<'_>) {
        match cell {
            Cell::Null => self.0.push(b'n'),
            Cell::Unchanged => self.0.push(b'u'),
            Cell::Text(text) => {
                self.0.push(b't');
                self.0.extend((text.len() as u32).to_be_bytes());
                self.0.extend_from_slice(text);
            }
        }
    }

    pub fn tuple(&self) -> Tuple<'_> {
        Tuple(&self.0)
    }
}

//! The model's one table, `t (k, v, big)`, where `big` is stored out of line.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::journal::Op;
use crate::row::{Cell, Column, Relation, TupleWriter};
use crate::types::Xid;

pub const PAGES: u8 = 3;

/// The table's replica identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// `k` is the primary key.
    Key,
    /// There is no key, and equal rows are common.
    Full,
}

/// One version of a row in the heap. An update makes another, on any page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    pub id: u32,
    pub page: u8,
    pub xmin: Xid,
    /// `k`, `v` and `big`.
    pub values: [u32; 3],
}

/// The table's rows, by id.
pub type Rows = BTreeMap<u32, Row>;

/// What a statement does to the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Insert(Row),
    Update(Row, Row),
    Delete(Row),
    Truncate,
}

/// An action with the xid that made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Write {
    /// The transaction, or its savepoint.
    pub by: Xid,
    pub action: Action,
}

pub fn with_writes(mut rows: Rows, writes: &[Write]) -> Rows {
    for write in writes {
        let (old, new) = write.action.rows();
        rows.retain(|id, _| {
            write.action != Action::Truncate && old.is_none_or(|old| old.id != *id)
        });
        rows.extend(new.map(|new| (new.id, new)));
    }
    rows
}

pub fn sorted_values(rows: &Rows) -> Vec<[u32; 3]> {
    let mut values: Vec<[u32; 3]> = rows.values().map(|row| row.values).collect();
    values.sort_unstable();
    values
}

impl Identity {
    pub fn relation(self) -> Arc<Relation> {
        let mut relation = Relation::example();
        relation.columns.push(Column {
            name: "big".into(),
            ..relation.columns[1].clone()
        });
        if self == Self::Full {
            relation = Relation {
                key: Vec::new(),
                record_key: Vec::new(),
                full_identity: true,
                ..relation
            };
        }
        Arc::new(relation)
    }
}

impl Row {
    /// Its first `sent` values, and then `filler`.
    fn tuple_of(self, sent: usize, filler: Cell<'_>) -> TupleWriter {
        let texts = self.values.map(|value| value.to_string());
        let cell = |index: usize| {
            if index < sent {
                Cell::Text(texts[index].as_bytes())
            } else {
                filler
            }
        };
        TupleWriter::of(&[0, 1, 2].map(cell))
    }

    pub fn tuple(self) -> TupleWriter {
        self.tuple_of(3, Cell::Null)
    }
}

impl Action {
    /// The old version and the new one.
    pub fn rows(self) -> (Option<Row>, Option<Row>) {
        match self {
            Self::Insert(new) => (None, Some(new)),
            Self::Update(old, new) => (Some(old), Some(new)),
            Self::Delete(old) => (Some(old), None),
            Self::Truncate => (None, None),
        }
    }

    /// Whether one has to wait for the other's transaction.
    pub fn conflicts_with(self, other: Self, identity: Identity) -> bool {
        let locks = |action: Self| {
            let (old, new) = action.rows();
            let lock = |row: Row| {
                if identity == Identity::Key {
                    row.values[0]
                } else {
                    row.id
                }
            };
            [old.map(lock), new.map(lock)]
        };
        self == Self::Truncate
            || other == Self::Truncate
            || locks(self)
                .iter()
                .flatten()
                .any(|lock| locks(other).contains(&Some(*lock)))
    }

    /// As pgoutput sends it: an unchanged `big` is left out, and so is all of an old row but a key
    /// that changed.
    pub fn op(self, identity: Identity, [before, after]: &mut [TupleWriter; 2]) -> Op<'_> {
        let old_tuple =
            |old: Row| old.tuple_of(if identity == Identity::Key { 1 } else { 3 }, Cell::Null);
        match self {
            Self::Insert(new) => {
                *after = new.tuple();
                Op::Insert(after.tuple())
            }
            Self::Update(old, new) => {
                *before = old_tuple(old);
                *after = new.tuple_of(
                    if old.values[2] == new.values[2] { 2 } else { 3 },
                    Cell::Unchanged,
                );
                let sends_old = identity == Identity::Full || old.values[0] != new.values[0];
                Op::Update {
                    old: sends_old.then(|| before.tuple()),
                    new: after.tuple(),
                }
            }
            Self::Delete(old) => {
                *before = old_tuple(old);
                Op::Delete(before.tuple())
            }
            Self::Truncate => Op::Truncate,
        }
    }
}

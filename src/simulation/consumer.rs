//! A naive consumer of the feed. It keeps what it has of a value that an update leaves out, and
//! takes a delete of a row that it lacks in its stride.

use super::table::Identity;
use crate::journal::Op;
use crate::row::{Cell, Tuple};

/// `None` for a value that it was never sent.
type Values = [Option<u32>; 3];

pub struct Consumer {
    identity: Identity,
    rows: Vec<Values>,
}

fn values(tuple: Tuple<'_>) -> Values {
    let cells = tuple.cells(3).unwrap();
    [0, 1, 2].map(|index| match cells[index] {
        Cell::Text(text) => serde_json::from_slice(text).unwrap(),
        Cell::Null | Cell::Unchanged => None,
    })
}

impl Consumer {
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            rows: Vec::new(),
        }
    }

    pub fn sorted_rows(&self) -> Vec<Values> {
        let mut rows = self.rows.clone();
        rows.sort_unstable();
        rows
    }

    fn remove(&mut self, wanted: Values) -> Option<Values> {
        let is_it = |row: &Values| {
            if self.identity == Identity::Key {
                row[0] == wanted[0]
            } else {
                *row == wanted
            }
        };
        self.rows
            .iter()
            .position(is_it)
            .map(|index| self.rows.swap_remove(index))
    }

    fn put(&mut self, row: Values) {
        if self.identity == Identity::Key {
            self.remove(row);
        }
        self.rows.push(row);
    }

    pub fn take(&mut self, op: Op<'_>) {
        match op {
            Op::Truncate => self.rows.clear(),
            Op::Reconcile { row, rows, had } => {
                let had = if self.identity == Identity::Key && rows > 0 {
                    0
                } else {
                    had
                };
                (rows..had).for_each(|_| _ = self.remove(values(row)));
                (had..rows).for_each(|_| self.put(values(row)));
            }
            _ => {
                let (old, new) = op.images().unwrap_or_default();
                let old = old.map(values);
                let previous = old.and_then(|old| self.remove(old));
                let kept = old
                    .and_then(|old| old[2])
                    .or(previous.and_then(|previous| previous[2]));
                new.map(values)
                    .into_iter()
                    .for_each(|[k, v, big]| self.put([k, v, big.or(kept)]));
            }
        }
    }
}

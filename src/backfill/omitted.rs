//! Looks in the journal for the TOAST values that the stream left out.
//!
//! An update leaves out a value that it did not touch, and the store takes it from the row's last
//! version, which is wrong until a job has reached that row. An update that moves a row into a row
//! filter comes as an insert, and nothing can complete that.

use std::ops::ControlFlow;

use crate::journal::{Event, Journal, Op, read_committed};
use crate::row::{Cell, Relation};
use crate::types::{Moment, Position, Result};

/// Which changes to look at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Among {
    Inserts,
    InsertsAndUpdates,
}

/// Whether a commit from `from` on has left out a value of the table. It may have, if the journal
/// no longer reaches back there.
pub fn may_have_omitted(
    journal: &Journal,
    table: &Relation,
    from: Position,
    among: Among,
) -> Result<bool> {
    // The old row has every value.
    if table.full_identity {
        return Ok(false);
    }
    let from = Moment::Position(from);
    if !(journal.retained()?).is_some_and(|retained| retained.reaches_back_to(from)) {
        return Ok(true);
    }
    let mut reader = journal.reader_near(from)?;
    while let Some((_, event)) = reader.next_event()? {
        let Event::Commit(commit) = event else {
            continue;
        };
        if !commit.has_wal_record() || commit.is_before(from) {
            continue;
        }
        let found = read_committed(&mut reader, &commit, |relation, change| {
            let new = match change.op {
                _ if relation.oid != table.oid => None,
                Op::Insert(new) => Some(new),
                Op::Update { new, .. } if among == Among::InsertsAndUpdates => Some(new),
                _ => None,
            };
            let cells = new.map(|new| new.cells(relation.columns.len()));
            Ok(match cells.transpose()? {
                Some(cells) if cells.contains(&Cell::Unchanged) => ControlFlow::Break(()),
                _ => ControlFlow::Continue(()),
            })
        })?;
        if found.is_break() {
            return Ok(true);
        }
    }
    Ok(false)
}

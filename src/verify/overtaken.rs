//! Rows in which a backfill has overtaken a commit.
//!
//! A commit is in the WAL before it is visible, and for long if it waits for a synchronous standby.
//! A backfill plays it over its rows at once, and commits them under an xid of its own:
//!
//! ```text
//! journal    C: UPDATE row 1    M: backfill of row 1, as C left it
//! snapshot   does not see C     sees M
//! ```
//!
//! Under that snapshot the source has row 1 as before C, and the store as after. Neither is wrong,
//! so such rows are left out of the comparison.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::difference::Suspects;
use crate::journal::{Change, Commit, Event, Journal, Op, Reader, read_committed};
use crate::row::{Layout, Relation, TableOid, fill_unchanged};
use crate::types::{Moment, Position, Result, XidSnapshot};

/// Takes such rows out of the `suspects`. `snapshot` sees every commit before `from`.
pub fn exclude(
    journal: &Journal,
    from: Position,
    snapshot: &XidSnapshot,
    oid: TableOid,
    suspects: &Suspects,
) -> Result<()> {
    let from = Moment::Position(from);
    if !journal
        .retained()?
        .is_some_and(|retained| retained.reaches_back_to(from))
    {
        return Ok(());
    }
    let mut last_seen_backfill = None;
    each_commit(journal.reader_near(from)?, |reader, commit| {
        if !commit.has_wal_record() && snapshot.sees(commit.xid) && writes_to(reader, commit, oid)?
        {
            last_seen_backfill = Some(Position(commit.lsn.0));
        }
        Ok(())
    })?;
    if last_seen_backfill.is_none() {
        return Ok(());
    }
    each_commit(
        journal.reader_near(from)?.until(last_seen_backfill),
        |reader, commit| {
            let is_unseen = commit.has_wal_record() && !snapshot.sees(commit.xid);
            if is_unseen {
                exclude_rows(reader, commit, oid, suspects)
            } else {
                Ok(())
            }
        },
    )
}

fn each_commit(
    mut reader: Reader,
    mut each: impl FnMut(&mut Reader, &Commit) -> Result<()>,
) -> Result<()> {
    while let Some((_, event)) = reader.next_event()? {
        if let Event::Commit(commit) = event {
            each(&mut reader, &commit)?;
        }
    }
    Ok(())
}

fn writes_to(reader: &mut Reader, commit: &Commit, oid: TableOid) -> Result<bool> {
    let found = read_committed(reader, commit, |relation, change| {
        let is_row = relation.oid == oid && matches!(change.op, Op::Reconcile { .. });
        Ok(if is_row {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    })?;
    Ok(found.is_break())
}

fn exclude_rows(
    reader: &mut Reader,
    commit: &Commit,
    oid: TableOid,
    suspects: &Suspects,
) -> Result<()> {
    let exclude = |relation: &Arc<Relation>, change: Change<'_>| {
        let Some((old, new)) = change.op.images().filter(|_| relation.oid == oid) else {
            return Ok(ControlFlow::Continue(()));
        };
        let layout = Layout::new(relation.clone());
        let old = old
            .map(|old| old.cells(relation.columns.len()))
            .transpose()?;
        let mut new = new
            .map(|new| new.cells(relation.columns.len()))
            .transpose()?;
        new.iter_mut()
            .for_each(|new| fill_unchanged(new, old.as_deref().unwrap_or_default()));
        for cells in old.iter().chain(&new) {
            suspects.forget(&String::from_utf8_lossy(&layout.identity(cells)))?;
        }
        Ok(ControlFlow::Continue(()))
    };
    read_committed(reader, commit, exclude).map(drop)
}

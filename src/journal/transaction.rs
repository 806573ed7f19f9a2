//! Reads a transaction back from its chain of chunks.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::change::Change;
use super::event::{Commit, Event};
use super::place::Cursor;
use super::reader::Reader;
use crate::row::Relation;
use crate::types::{Component, Error, Result, Xid, XidSet};

/// Visits the transaction's changes in order, less those of its aborted subtransactions.
pub fn read_committed(
    reader: &mut Reader,
    commit: &Commit,
    mut each: impl FnMut(&Arc<Relation>, Change<'_>) -> Result<ControlFlow<()>>,
) -> Result<ControlFlow<()>> {
    read_chain(
        reader,
        commit.xid,
        commit.last,
        |relation, change, rolled_back| {
            if rolled_back {
                Ok(ControlFlow::Continue(()))
            } else {
                each(relation, change)
            }
        },
    )
}

/// Visits every change of the chain that ends at `link`. The third argument of `each` says whether
/// the chain also holds the rollback of the change's savepoint.
pub fn read_chain(
    reader: &mut Reader,
    top: Xid,
    mut link: Option<Cursor>,
    mut each: impl FnMut(&Arc<Relation>, Change<'_>, bool) -> Result<ControlFlow<()>>,
) -> Result<ControlFlow<()>> {
    let broken = || {
        let cause = format!("the journal's chain of xid {top} is broken");
        Error::corrupt(Component::Journal, cause)
    };
    let mut chunks = Vec::new();
    let mut aborted = XidSet::default();
    while let Some(at) = link {
        link = match reader.event_at(at)? {
            Event::Chunk(chunk) if chunk.xid == top => {
                chunks.push((chunk.start, at));
                chunk.previous
            }
            Event::SubAbort {
                xid,
                subxid,
                previous,
                ..
            } if xid == top => {
                aborted.insert(subxid);
                previous
            }
            _ => return Err(broken()),
        };
        // Links lead backwards, or this would never end.
        if link.is_some_and(|previous| previous >= at) {
            return Err(broken());
        }
    }
    for (start, end) in chunks.into_iter().rev() {
        let flow = reader.read_chunk(start, end, |relation, change| {
            each(
                relation,
                change,
                change.subxid.is_some_and(|subxid| aborted.contains(subxid)),
            )
        })?;
        if flow.is_break() {
            return Ok(flow);
        }
    }
    Ok(ControlFlow::Continue(()))
}

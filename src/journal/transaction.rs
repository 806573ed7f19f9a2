//! Reads a committed transaction back from its chain of chunks.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::reader::Reader;
use super::record::{Change, Commit, Event};
use crate::base::{Fault, Result, XidSet};
use crate::row::Relation;

/// Visits the transaction's changes in order, less those of its aborted subtransactions.
pub fn read_committed(
    reader: &mut Reader,
    commit: &Commit,
    mut each: impl FnMut(&Arc<Relation>, Change<'_>) -> Result<ControlFlow<()>>,
) -> Result<ControlFlow<()>> {
    let mut chunks = Vec::new();
    let mut aborted = XidSet::default();
    let mut link = commit.last;
    while let Some(at) = link {
        link = match reader.event_at(at)? {
            Event::Chunk(chunk) if chunk.xid == commit.xid => {
                chunks.push((chunk.start, at));
                chunk.previous
            }
            Event::SubAbort { xid, subxid, previous, .. } if xid == commit.xid => {
                aborted.insert(subxid);
                previous
            }
            _ => return Err(Fault::halt(format!("the journal's chain of xid {} is broken", commit.xid))),
        };
    }
    for (start, end) in chunks.into_iter().rev() {
        let flow = reader.read_chunk(start, end, |relation, change| match change.subxid {
            Some(subxid) if aborted.contains(subxid) => Ok(ControlFlow::Continue(())),
            _ => each(relation, change),
        })?;
        if flow.is_break() {
            return Ok(flow);
        }
    }
    Ok(ControlFlow::Continue(()))
}

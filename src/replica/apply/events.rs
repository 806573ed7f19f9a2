//! One journal event to the store.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use super::changes::{Deferred, Writing};
use super::tables::Tables;
use crate::journal::{
    Change, Checkpoint, Chunk, ChunkKind, Commit, Cursor, Event, Reader, read_committed,
};
use crate::replica::index::{Missing, Scan, Store};
use crate::replica::mvcc::{Fate, Stamp};
use crate::row::Relation;
use crate::types::{Context, Result, Xid};

/// A buffer that one huge row has grown is not kept.
const BUFFER_BYTES_KEPT: usize = 1 << 20;

pub struct Applier {
    tables: Tables,
    buffer: Vec<u8>,
    pub checkpoint: Checkpoint,
    /// When this passes, a long event is left half done, so that the store can commit.
    pub deadline: Instant,
    /// What must be fetched before the change at the checkpoint can be applied.
    pub missing: Option<Missing>,
}

impl Applier {
    pub fn new(store: &Store) -> Self {
        Self {
            tables: Tables::new(store),
            buffer: Vec::new(),
            checkpoint: store.checkpoint(),
            deadline: Instant::now(),
            missing: None,
        }
    }

    /// Breaks if the event is not finished; it is then to be given again.
    pub fn apply(
        &mut self,
        store: &mut Store,
        reader: &mut Reader,
        at: Cursor,
        event: &Event,
    ) -> Result<ControlFlow<()>> {
        let is_open = |store: &Store, xid: Xid| {
            store
                .hidden()
                .get(xid)
                .is_some_and(|hidden| hidden.fate.is_open())
        };
        match *event {
            Event::Chunk(chunk) => return self.chunk(store, reader, at, chunk),
            Event::Commit(commit) if is_open(store, commit.xid) => {
                return self.commit(store, reader, &commit);
            }
            Event::SubAbort {
                xid, subxid, late, ..
            } if is_open(store, xid) => {
                store.hide_aborted_subxid(xid, subxid)?;
                if late {
                    store.hide(xid, |hidden| hidden.redo = true)?;
                }
            }
            Event::Prepare { xid, .. }
                if is_open(store, xid) && event.is_lasting_prepare(self.checkpoint.position) =>
            {
                store.hide(xid, |hidden| hidden.fate = Fate::Prepared)?;
            }
            Event::Abort { xid, .. } if is_open(store, xid) => {
                store.hide(xid, |hidden| hidden.fate = Fate::Aborted)?
            }
            Event::Began { mark, ref snapshot } => store.begin(mark, snapshot.as_ref())?,
            Event::Mark { mark, ref settled } => store.add_mark(&mark, settled.next)?,
            Event::Table {
                ref table,
                job_done,
            } => self.tables.note(store, table, job_done)?,
            Event::Void | Event::Gap => {
                let is_withdrawn = |fate: Fate| {
                    fate == Fate::InProgress || (fate.is_open() && *event == Event::Gap)
                };
                let withdrawn = store
                    .hidden()
                    .0
                    .iter()
                    .filter(|(_, hidden)| is_withdrawn(hidden.fate));
                for xid in withdrawn.map(|(xid, _)| *xid).collect::<Vec<Xid>>() {
                    if self.undo(store, xid)?.is_break() {
                        return Ok(ControlFlow::Break(()));
                    }
                    store.unhide(xid)?;
                }
            }
            // Outcomes of transactions that staged nothing.
            Event::Commit(_)
            | Event::SubAbort { .. }
            | Event::Prepare { .. }
            | Event::Abort { .. } => {}
            Event::Progress(_) | Event::Copying { .. } | Event::Server(_) => {}
        }
        Ok(ControlFlow::Continue(()))
    }

    fn chunk(
        &mut self,
        store: &mut Store,
        reader: &mut Reader,
        at: Cursor,
        chunk: Chunk,
    ) -> Result<ControlFlow<()>> {
        let Chunk {
            xid, kind, start, ..
        } = chunk;
        let stamp = match kind {
            ChunkKind::Ordinary(commit_lsn) => Stamp {
                xid,
                staged_by: None,
                at: commit_lsn,
            },
            ChunkKind::Staged => {
                // On the list before any of its work is in the store.
                if store.hidden().get(xid).is_none() {
                    store.hide(xid, |_| {})?;
                }
                // Never its own, older LSN, which a reader may already have passed.
                Stamp {
                    xid,
                    staged_by: Some(xid),
                    at: self.checkpoint.position.first_uncovered(),
                }
            }
        };
        let mut index = 0;
        reader.read_chunk(start, at, |relation, change| {
            self.change(store, relation, change, stamp, &mut index)
        })
    }

    fn commit(
        &mut self,
        store: &mut Store,
        reader: &mut Reader,
        commit: &Commit,
    ) -> Result<ControlFlow<()>> {
        if store
            .hidden()
            .get(commit.xid)
            .is_some_and(|hidden| !hidden.redo)
        {
            return store
                .hide(commit.xid, |hidden| {
                    hidden.fate = Fate::Committed(commit.lsn)
                })
                .map(ControlFlow::Continue);
        }
        let stamp = Stamp {
            xid: commit.xid,
            staged_by: None,
            at: commit.lsn,
        };
        let mut index = 0;
        if self.undo(store, commit.xid)?.is_break()
            || read_committed(reader, commit, |relation, change| {
                self.change(store, relation, change, stamp, &mut index)
            })?
            .is_break()
        {
            return Ok(ControlFlow::Break(()));
        }
        store.unhide(commit.xid).map(ControlFlow::Continue)
    }

    /// `index` counts the event's changes; those that the checkpoint covers are passed over.
    fn change(
        &mut self,
        store: &mut Store,
        relation: &Arc<Relation>,
        change: Change<'_>,
        mut stamp: Stamp,
        index: &mut u64,
    ) -> Result<ControlFlow<()>> {
        *index += 1;
        if *index <= self.checkpoint.changes_done || !change.op.has_table() {
            return Ok(ControlFlow::Continue(()));
        }
        if let Some(top) = stamp.staged_by {
            if store
                .hidden()
                .get(top)
                .is_none_or(|hidden| hidden.redo || !hidden.fate.is_open())
            {
                return Ok(ControlFlow::Continue(()));
            }
            stamp.xid = change.subxid.unwrap_or(top);
        }
        if let Some(missing) = self.tables.missing(store, relation, &stamp, &change.op)? {
            return Ok(self.stop_before(*index, missing));
        }
        let applied = match self.tables.target(store, relation, &stamp, &change.op)? {
            Some(target) => {
                let applied = Writing {
                    store,
                    target,
                    stamp,
                    lsn: change.lsn,
                    buffer: &mut self.buffer,
                }
                .apply(change.op);
                applied.context(|| {
                    format!(
                        "cannot apply the change to {} at {}",
                        relation.name, change.lsn
                    )
                })?
            }
            None if stamp.staged_by.is_some() => Err(Deferred::Redo),
            None => Ok(()),
        };
        match applied {
            Ok(()) => {}
            Err(Deferred::Redo) => store.hide(stamp.top(), |hidden| hidden.redo = true)?,
            Err(Deferred::Fetch(missing)) => return Ok(self.stop_before(*index, missing)),
        }
        if self.buffer.capacity() > BUFFER_BYTES_KEPT {
            self.buffer = Vec::new();
        }
        // Resuming reads the event's earlier changes again, so a longer event gets longer turns.
        let resumed_at = self.checkpoint.changes_done;
        if index.is_multiple_of(1024)
            && *index >= resumed_at + resumed_at / 8
            && Instant::now() >= self.deadline
        {
            self.checkpoint.changes_done = *index;
            return Ok(ControlFlow::Break(()));
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Leaves the event half done, to resume with its change number `index`, counted from 1.
    fn stop_before(&mut self, index: u64, missing: Missing) -> ControlFlow<()> {
        self.checkpoint.changes_done = index - 1;
        self.missing = Some(missing);
        ControlFlow::Break(())
    }

    /// Takes back a transaction's staged work. It stays hidden meanwhile, so this may stop at any page.
    fn undo(&self, store: &mut Store, xid: Xid) -> Result<ControlFlow<()>> {
        for scan in [Scan::CreatedBy(xid), Scan::EndedBy(xid)] {
            loop {
                let page = store.page(scan, None)?;
                if page.is_empty() {
                    break;
                }
                for version in &page {
                    match version.xmin.staged_by == Some(xid) {
                        true => store.remove(version)?,
                        false => store.set_xmax(version, None)?,
                    };
                }
                if Instant::now() >= self.deadline {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

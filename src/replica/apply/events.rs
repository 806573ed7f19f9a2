//! One journal event to the store.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use super::changes::{Applied, RowWriter};
use super::tables::{Found, Tables, Turn};
use crate::journal::{
    Audience, Change, Checkpoint, Chunk, Commit, Cursor, Event, OpenState, Reader, Transition,
    Withdrawal, read_committed,
};
use crate::replica::index::{Missing, Scan, VersionIndex};
use crate::replica::mvcc::{Attachment, Fate, Stamp};
use crate::row::{Relation, TupleWriter};
use crate::types::{Context, Result, Xid};

/// A buffer that one huge row has grown is not kept.
const BUFFER_BYTES_KEPT: usize = 1 << 20;

/// How many changes are applied between looks at the clock.
const DEADLINE_CHECK_CHANGES: u64 = 1024;

fn open_state(fate: Fate) -> Option<OpenState> {
    match fate {
        Fate::InProgress => Some(OpenState::InProgress),
        Fate::Prepared => Some(OpenState::Prepared),
        Fate::Aborted | Fate::Committed(_) => None,
    }
}

/// Whether this transaction has staged work, and has not ended.
fn is_open(store: &VersionIndex, xid: Xid) -> bool {
    store
        .hidden()
        .get(xid)
        .is_some_and(|hidden| hidden.fate.is_open())
}

fn is_redone(store: &VersionIndex, xid: Xid) -> bool {
    (store.hidden().get(xid)).is_some_and(|hidden| hidden.redo && hidden.fate.is_open())
}

/// Applies events in order. A new one can resume from the store alone.
pub struct Applier {
    pub tables: Tables,
    buffer: Vec<u8>,
    pub checkpoint: Checkpoint,
    /// When this passes, a long event is left half done, so that the store can commit.
    pub deadline: Instant,
    /// What must be fetched before the change at the checkpoint can be applied.
    pub missing: Option<Missing>,
}

impl Applier {
    pub fn new(store: &VersionIndex) -> Self {
        Self {
            tables: Tables::new(store),
            buffer: Vec::new(),
            checkpoint: store.checkpoint(),
            deadline: Instant::now(),
            missing: None,
        }
    }

    /// Applies the event at `at`. Breaks at the deadline or a missing row, and must then be given
    /// the same event again.
    pub fn apply(
        &mut self,
        store: &mut VersionIndex,
        reader: &mut Reader,
        at: Cursor,
        event: &Event,
    ) -> Result<ControlFlow<()>> {
        if let Event::Commit(commit) = event
            && let Some(past) = store.attachment().past_after(commit)
        {
            store.set_attachment(Attachment {
                past,
                ..store.attachment().clone()
            })?;
        }
        if let Some(transition) = Transition::of(event, self.checkpoint.position) {
            return self.transition(store, reader, at, transition);
        }
        match event {
            Event::Began { mark, snapshot } => store.begin(*mark, snapshot.as_ref())?,
            Event::Mark { mark, settled } => store.add_mark(mark, settled.next)?,
            Event::Table { table, job_done } => {
                // First, or the need's stale mark would outlast the job that meets the need.
                (self.tables).note_fill(store, table, self.checkpoint.position)?;
                self.tables.apply_state(store, table, *job_done)?;
            }
            _ => {}
        }
        Ok(ControlFlow::Continue(()))
    }

    fn transition(
        &mut self,
        store: &mut VersionIndex,
        reader: &mut Reader,
        at: Cursor,
        transition: Transition<'_>,
    ) -> Result<ControlFlow<()>> {
        match transition {
            // The store joined in the middle of it, and takes it whole at its commit.
            Transition::Ordinary { chunk, .. } if is_redone(store, chunk.xid) => {}
            Transition::Ordinary { chunk, commit_lsn } => {
                let stamp = Stamp {
                    xid: chunk.xid,
                    staged_by: None,
                    at: commit_lsn,
                };
                return self.chunk(store, reader, at, chunk, stamp);
            }
            Transition::Staged(chunk) => {
                // On the list before any of its work is in the store, or a reader would see that.
                if store.hidden().get(chunk.xid).is_none() {
                    store.hide(chunk.xid, |_| {})?;
                }
                // It takes effect where the stream is. A reader may have passed its own, older LSN.
                let stamp = Stamp {
                    xid: chunk.xid,
                    staged_by: Some(chunk.xid),
                    at: self.checkpoint.position.first_uncovered(),
                };
                return self.chunk(store, reader, at, chunk, stamp);
            }
            Transition::SubAborted(abort) if is_open(store, abort.xid) => {
                store.hide_aborted_subxid(abort.xid, abort.subxid)?;
                if abort.is_late {
                    store.hide(abort.xid, |hidden| hidden.redo = true)?;
                }
            }
            Transition::Prepared {
                xid,
                is_lasting: true,
                ..
            } if is_open(store, xid) => {
                store.hide(xid, |hidden| hidden.fate = Fate::Prepared)?;
            }
            Transition::Committed(commit) if is_open(store, commit.xid) => {
                return self.commit(store, reader, commit);
            }
            Transition::Aborted(abort) if is_open(store, abort.xid) => {
                store.hide(abort.xid, |hidden| hidden.fate = Fate::Aborted)?;
            }
            Transition::Withdrawn(withdrawal) => return self.withdraw(store, withdrawal),
            // The transaction has staged nothing, or its prepare does not last.
            Transition::SubAborted(_)
            | Transition::Prepared { .. }
            | Transition::Committed(_)
            | Transition::Aborted(_) => {}
        }
        Ok(ControlFlow::Continue(()))
    }

    fn chunk(
        &mut self,
        store: &mut VersionIndex,
        reader: &mut Reader,
        at: Cursor,
        chunk: &Chunk,
        stamp: Stamp,
    ) -> Result<ControlFlow<()>> {
        let mut index = 0;
        reader.read_chunk(chunk.start, at, |relation, change| {
            self.change(store, relation, change, stamp, Turn::InOrder, &mut index)
        })
    }

    /// Undoes and forgets the transactions that `withdrawal` concerns. Breaks at the deadline.
    pub fn withdraw(
        &self,
        store: &mut VersionIndex,
        withdrawal: Withdrawal,
    ) -> Result<ControlFlow<()>> {
        let is_withdrawn = |fate| open_state(fate).is_some_and(|state| withdrawal.withdraws(state));
        let withdrawn = store
            .hidden()
            .0
            .iter()
            .filter(|(_, hidden)| is_withdrawn(hidden.fate));
        for xid in Vec::from_iter(withdrawn.map(|(xid, _)| *xid)) {
            if self.undo(store, xid)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
            store.unhide(xid)?;
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Commits a staged transaction: on the hidden list alone, unless it is flagged for redo.
    fn commit(
        &mut self,
        store: &mut VersionIndex,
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
                self.change(store, relation, change, stamp, Turn::Redone, &mut index)
            })?
            .is_break()
        {
            return Ok(ControlFlow::Break(()));
        }
        store.unhide(commit.xid).map(ControlFlow::Continue)
    }

    /// Applies one change. `index` counts the event's changes, and those that the checkpoint covers
    /// are skipped.
    fn change(
        &mut self,
        store: &mut VersionIndex,
        relation: &Arc<Relation>,
        change: Change<'_>,
        mut stamp: Stamp,
        turn: Turn,
        index: &mut u64,
    ) -> Result<ControlFlow<()>> {
        *index += 1;
        let is_ours = change.op.has_table() && change.audience != Audience::Feed;
        if *index <= self.checkpoint.changes_done || !is_ours {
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
        let applied = match self
            .tables
            .target(store, relation, &stamp, &change.op, turn)?
        {
            Found::Target(target) => {
                let mut relabelled = <[TupleWriter; 2]>::default();
                let mut writer = RowWriter {
                    store,
                    target,
                    stamp,
                    lsn: change.lsn,
                    buffer: &mut self.buffer,
                };
                let op = target.relabel(change.op, &mut relabelled);
                let (name, lsn) = (&relation.name, change.lsn);
                match op.and_then(|op| writer.apply(op)) {
                    Err(halt) if halt.is_refusal() => return Err(halt),
                    done => {
                        done.context(|| format!("cannot apply the change to {name} at {lsn}"))?
                    }
                }
            }
            Found::Nothing => Applied::Done,
            Found::NeedsRedo => Applied::NeedsRedo,
            Found::NeedsFetch(missing) => Applied::NeedsFetch(missing),
        };
        match applied {
            Applied::Done => {}
            Applied::NeedsRedo => store.hide(stamp.top(), |hidden| hidden.redo = true)?,
            Applied::NeedsFetch(missing) => return Ok(self.stop_before(*index, missing)),
        }
        if self.buffer.capacity() > BUFFER_BYTES_KEPT {
            self.buffer = Vec::new();
        }
        // Resuming reads the event's earlier changes again, so a longer event gets longer batches.
        let resumed_at = self.checkpoint.changes_done;
        if index.is_multiple_of(DEADLINE_CHECK_CHANGES)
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

    /// Undoes a transaction's staged work. It stays hidden meanwhile, so this may stop at any page.
    fn undo(&self, store: &mut VersionIndex, xid: Xid) -> Result<ControlFlow<()>> {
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

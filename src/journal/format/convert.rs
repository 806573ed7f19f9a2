//! Conversions between the working changes and events and the stored ones. That of a change moves
//! only references and numbers, so it allocates nothing.

use super::{v1, v2};
use crate::journal::change::{Audience, Change, Op};
use crate::journal::event::{Chunk, ChunkKind, Commit, Event, Seen, Server, Settled};
use crate::journal::place::{Address, Cursor};
use crate::journal::progress::Checkpoint;
use crate::types::format::{convert_all, convert_both_ways, convert_fields};

convert_both_ways!(Address, v1::Address, |address| Self(address.0));
convert_fields!(Cursor, v1::Cursor, { batch, offset });
convert_fields!(Checkpoint, v1::Checkpoint, { cursor, changes_done, position });
convert_fields!(Server, v1::Server, { timeline, started });

impl<'a> From<v1::Change<'a>> for Change<'a> {
    #[inline]
    fn from(stored: v1::Change<'a>) -> Self {
        Self {
            subxid: stored.subxid,
            ..Self::new(stored.lsn, stored.op.into())
        }
    }
}

/// `None` for one that format 1 lacks. The audience is not part of it.
#[inline]
pub fn stored_change(change: Change<'_>) -> Option<v1::Change<'_>> {
    Some(v1::Change {
        subxid: change.subxid,
        lsn: change.lsn,
        op: stored_op(change.op)?,
    })
}

convert_both_ways!(Audience, v2::Audience, |audience| match audience {
    Source::All => Self::All,
    Source::Feed => Self::Feed,
    Source::Store => Self::Store,
});

impl<'a> From<v1::Op<'a>> for Op<'a> {
    #[inline]
    fn from(op: v1::Op<'a>) -> Self {
        match op {
            v1::Op::Declare => Self::Declare,
            v1::Op::Read(new) => Self::Read(new),
            v1::Op::Insert(new) => Self::Insert(new),
            v1::Op::Update { old, new } => Self::Update { old, new },
            v1::Op::Delete(old) => Self::Delete(old),
            v1::Op::Truncate => Self::Truncate,
            v1::Op::Message {
                transactional,
                prefix,
                content,
            } => Self::Message {
                transactional,
                prefix,
                content,
            },
            v1::Op::Origin { name, lsn } => Self::Origin { name, lsn },
            v1::Op::Reconcile { row, rows, had } => Self::Reconcile { row, rows, had },
            v1::Op::DeleteOlderThan(lsn) => Self::DeleteOlderThan(lsn),
            v1::Op::Dropped => Self::Dropped,
        }
    }
}

/// `None` for the one that format 1 lacks.
#[inline]
fn stored_op(op: Op<'_>) -> Option<v1::Op<'_>> {
    Some(match op {
        Op::Declare => v1::Op::Declare,
        Op::Read(new) => v1::Op::Read(new),
        Op::Insert(new) => v1::Op::Insert(new),
        Op::Update { old, new } => v1::Op::Update { old, new },
        Op::Delete(old) => v1::Op::Delete(old),
        Op::Truncate => v1::Op::Truncate,
        Op::Message {
            transactional,
            prefix,
            content,
        } => v1::Op::Message {
            transactional,
            prefix,
            content,
        },
        Op::Origin { name, lsn } => v1::Op::Origin { name, lsn },
        Op::Reconcile { row, rows, had } => v1::Op::Reconcile { row, rows, had },
        Op::DeleteOlderThan(lsn) => v1::Op::DeleteOlderThan(lsn),
        Op::Dropped => v1::Op::Dropped,
        Op::Reshape => return None,
    })
}

impl From<v1::Event> for Event {
    #[inline]
    fn from(event: v1::Event) -> Self {
        match event {
            v1::Event::Chunk(chunk) => Self::Chunk(chunk.into()),
            v1::Event::SubAbort {
                xid,
                subxid,
                previous,
                by,
                time,
                late,
            } => Self::SubAbort {
                xid,
                subxid,
                previous: previous.map(Into::into),
                by,
                time,
                late,
            },
            v1::Event::Prepare {
                xid,
                gid,
                lsn,
                end,
                time,
            } => Self::Prepare {
                xid,
                gid,
                lsn,
                end,
                time,
            },
            v1::Event::Commit(commit) => Self::Commit(commit.into()),
            v1::Event::Abort {
                xid,
                seen,
                gid,
                end,
                by,
                exact,
                time,
            } => Self::Abort {
                xid,
                seen: seen.into(),
                gid,
                end,
                by,
                exact,
                time,
            },
            v1::Event::Progress(position) => Self::Progress(position),
            v1::Event::Mark { mark, settled } => Self::Mark {
                mark: mark.into(),
                settled: settled.into(),
            },
            v1::Event::Void => Self::Void,
            v1::Event::Began { mark, snapshot } => Self::Began {
                mark: mark.into(),
                snapshot: snapshot.map(Into::into),
            },
            v1::Event::Copying { mark, snapshot } => Self::Copying {
                mark: mark.into(),
                snapshot: snapshot.into(),
            },
            v1::Event::Table { table, job_done } => Self::Table {
                table: Box::new((*table).into()),
                job_done,
            },
            v1::Event::Gap => Self::Gap,
            v1::Event::Server(server) => Self::Server(server.into()),
        }
    }
}

/// `None` for the one that format 1 lacks.
#[inline]
pub fn stored_event(event: Event) -> Option<v1::Event> {
    Some(match event {
        Event::Chunk(chunk) => v1::Event::Chunk(chunk.into()),
        Event::SubAbort {
            xid,
            subxid,
            previous,
            by,
            time,
            late,
        } => v1::Event::SubAbort {
            xid,
            subxid,
            previous: previous.map(Into::into),
            by,
            time,
            late,
        },
        Event::Prepare {
            xid,
            gid,
            lsn,
            end,
            time,
        } => v1::Event::Prepare {
            xid,
            gid,
            lsn,
            end,
            time,
        },
        Event::Commit(commit) => v1::Event::Commit(commit.into()),
        Event::Abort {
            xid,
            seen,
            gid,
            end,
            by,
            exact,
            time,
        } => v1::Event::Abort {
            xid,
            seen: seen.into(),
            gid,
            end,
            by,
            exact,
            time,
        },
        Event::Progress(position) => v1::Event::Progress(position),
        Event::Mark { mark, settled } => v1::Event::Mark {
            mark: mark.into(),
            settled: settled.into(),
        },
        Event::Void => v1::Event::Void,
        Event::Began { mark, snapshot } => v1::Event::Began {
            mark: mark.into(),
            snapshot: snapshot.map(Into::into),
        },
        Event::Copying { mark, snapshot } => v1::Event::Copying {
            mark: mark.into(),
            snapshot: snapshot.into(),
        },
        Event::Table { table, job_done } => v1::Event::Table {
            table: Box::new((*table).into()),
            job_done,
        },
        Event::Gap => v1::Event::Gap,
        Event::Server(server) => v1::Event::Server(server.into()),
        Event::Sighted { .. } => return None,
    })
}

convert_both_ways!(Chunk, v1::Chunk, |chunk| Self {
    xid: chunk.xid,
    kind: chunk.kind.into(),
    start: chunk.start.into(),
    previous: chunk.previous.map(Into::into),
});

convert_both_ways!(ChunkKind, v1::ChunkKind, |kind| match kind {
    Source::Ordinary(lsn) => Self::Ordinary(lsn),
    Source::Staged => Self::Staged,
});

convert_both_ways!(Commit, v1::Commit, |commit| Self {
    xid: commit.xid,
    lsn: commit.lsn,
    end: commit.end,
    time: commit.time,
    sent: commit.sent,
    previous: commit.previous,
    last: commit.last.map(Into::into),
});

convert_both_ways!(Seen, v1::Seen, |seen| match seen {
    Source::Stream => Self::Stream,
    Source::Prepared => Self::Prepared,
    Source::Subtransaction => Self::Subtransaction,
    Source::Status => Self::Status,
});

convert_both_ways!(Settled, v1::Settled, |settled| Self {
    asked: convert_all(settled.asked),
    aborted: convert_all(settled.aborted),
    running: convert_all(settled.running),
    forgotten: convert_all(settled.forgotten),
    next: settled.next,
    complete_to: settled.complete_to,
});

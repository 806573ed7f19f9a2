//! What an event does to a transaction. Pure.
//!
//! The journal's state, apply and the clog each keep a table of open transactions. All three read
//! events through `Transition`, so they cannot disagree on what an event means.
//!
//! ```text
//!         Staged, SubAborted
//!              ┌──┐
//!              ▼  │       Prepared, if lasting
//! Staged ─► in progress ───────────────────────► prepared
//!              │  └───► Committed | Aborted ◄───────┘ │
//!              └─ void or gap ─► Withdrawn ◄─── gap ──┘
//! ```
//!
//! Withdrawn is not an outcome: the source may send the transaction again, from its start.

use super::event::{Chunk, ChunkKind, Commit, Event, Seen};
use crate::types::{Lsn, Position, Timestamp, Xid};

/// One step in the life of a transaction, or with `Withdrawn`, of several.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transition<'a> {
    /// Changes of an ordinary transaction, which the source sends only once it has committed.
    Ordinary {
        chunk: &'a Chunk,
        commit_lsn: Lsn,
    },
    /// Changes of a streamed or prepared transaction, whose outcome is still open.
    Staged(&'a Chunk),
    SubAborted(SubAborted),
    Prepared {
        xid: Xid,
        gid: &'a str,
        /// Whether the source will never send its changes again. A transaction that was prepared
        /// before the slot was ready comes just ahead of its commit, and comes again after a void,
        /// so it has to stay in progress.
        is_lasting: bool,
    },
    Committed(&'a Commit),
    Aborted(Aborted<'a>),
    Withdrawn(Withdrawal),
}

/// A rollback to a savepoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SubAborted {
    /// The top-level transaction.
    pub xid: Xid,
    pub subxid: Xid,
    pub position: AbortPosition,
    pub time: Timestamp,
    /// It was found only when the transaction ended, so later changes were staged as if the
    /// savepoint's still stood.
    pub is_late: bool,
}

/// The rollback of a whole transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aborted<'a> {
    pub xid: Xid,
    pub seen: Seen,
    pub gid: Option<&'a str>,
    pub position: AbortPosition,
    pub time: Timestamp,
}

/// What is known of where in the WAL an abort happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AbortPosition {
    /// The end of its WAL record.
    Exact(Position),
    /// At or before this.
    AtMost(Position),
    /// The stream did not say. The next mark bounds it.
    Unknown,
}

/// The state of a transaction that has not ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenState {
    InProgress,
    /// By a lasting prepare.
    Prepared,
}

/// A break in the stream, after which some open transactions must be forgotten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withdrawal {
    /// A new connection to the same slot.
    Void,
    /// A new slot, which knows nothing of what the old one sent.
    Gap,
}

impl Withdrawal {
    /// Whether it withdraws a transaction in this state.
    pub fn withdraws(self, state: OpenState) -> bool {
        match (self, state) {
            (Self::Void, OpenState::Prepared) => false,
            (Self::Void, OpenState::InProgress) | (Self::Gap, _) => true,
        }
    }
}

impl AbortPosition {
    /// A position by which the abort had happened.
    pub fn upper_bound(self) -> Option<Position> {
        match self {
            Self::Exact(position) | Self::AtMost(position) => Some(position),
            Self::Unknown => None,
        }
    }
}

impl<'a> Transition<'a> {
    /// Reads `event`, given the stream's position before it. `None` if it concerns no transaction.
    pub fn of(event: &'a Event, before: Position) -> Option<Self> {
        Some(match *event {
            Event::Chunk(ref chunk) => match chunk.kind {
                ChunkKind::Ordinary(commit_lsn) => Self::Ordinary { chunk, commit_lsn },
                ChunkKind::Staged => Self::Staged(chunk),
            },
            Event::SubAbort {
                xid,
                subxid,
                by,
                time,
                late,
                ..
            } => Self::SubAborted(SubAborted {
                xid,
                subxid,
                position: match by {
                    Some(by) if late => AbortPosition::AtMost(by),
                    Some(by) => AbortPosition::Exact(by),
                    None => AbortPosition::Unknown,
                },
                time,
                is_late: late,
            }),
            Event::Prepare {
                xid, ref gid, lsn, ..
            } => Self::Prepared {
                xid,
                gid,
                is_lasting: !before.covers(lsn),
            },
            Event::Commit(ref commit) => Self::Committed(commit),
            Event::Abort {
                xid,
                seen,
                ref gid,
                by,
                exact,
                time,
                ..
            } => Self::Aborted(Aborted {
                xid,
                seen,
                gid: gid.as_deref(),
                position: match by {
                    Some(by) if exact => AbortPosition::Exact(by),
                    Some(by) => AbortPosition::AtMost(by),
                    None => AbortPosition::Unknown,
                },
                time,
            }),
            Event::Void => Self::Withdrawn(Withdrawal::Void),
            Event::Gap => Self::Withdrawn(Withdrawal::Gap),
            Event::Progress(_)
            | Event::Mark { .. }
            | Event::Began { .. }
            | Event::Copying { .. }
            | Event::Table { .. }
            | Event::Server(_)
            | Event::Sighted { .. } => return None,
        })
    }
}

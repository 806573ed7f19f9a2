//! What identifies a record, so that one which a sink holds can be found again in the journal.

use crate::journal::Commit;
use crate::types::{Lsn, Position, Xid};

/// The steps of a transaction's two records in the transaction topic.
pub const BEGIN_STEP: u64 = 0;
pub const END_STEP: u64 = 1;

/// The ordinals from here on are those of a sweep's deletes. No transaction has so many events, and
/// a consumer that reads numbers as doubles still has every digit.
pub const SWEEP_ORDINALS: u64 = 1 << 48;

/// The event that a record was made from, as far as its bytes say. Changes sort first, by commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Identity {
    /// A row change or a logical message.
    Change {
        commit: Lsn,
        step: u64,
    },
    /// A BEGIN or an END. `xid` has 32 bits, and the transaction ends at `lsn` or later.
    Transaction {
        xid: u64,
        lsn: Lsn,
        step: u64,
    },
    Abort {
        xid: Xid,
    },
}

/// The step of the change with this ordinal. It leaves room for a tombstone, one step later.
pub fn change_step(ordinal: u64) -> u64 {
    ordinal << 1
}

/// The xid as Debezium gives it: its low 32 bits.
pub fn short_xid(xid: Xid) -> u64 {
    xid.0 & 0xFFFF_FFFF
}

impl Identity {
    /// That of the tombstone that follows this record, if one can.
    pub fn tombstone(self) -> Option<Self> {
        match self {
            Self::Change { commit, step } if step % 2 == 0 => Some(Self::Change {
                commit,
                step: step + 1,
            }),
            _ => None,
        }
    }

    /// The feed's position when it sent this record, if a sweep made it.
    pub fn swept_at(self) -> Option<Position> {
        match self {
            Self::Change { commit, step } if step >= change_step(SWEEP_ORDINALS) => {
                Some(Position(commit.0.saturating_add(1)))
            }
            _ => None,
        }
    }

    pub fn is_tombstone(self) -> bool {
        matches!(self, Self::Change { step, .. } if step % 2 == 1)
    }

    /// The `step` that the record was sent with.
    pub fn step(self) -> u64 {
        match self {
            Self::Change { step, .. } | Self::Transaction { step, .. } => step,
            Self::Abort { xid } => xid.0,
        }
    }

    /// Whether the record is one of this transaction's.
    pub fn is_of(self, candidate: &Commit) -> bool {
        match self {
            Self::Change { commit, .. } => commit == candidate.lsn,
            Self::Transaction { xid, lsn, .. } => {
                xid == short_xid(candidate.xid) && lsn.0 <= candidate.end.0
            }
            Self::Abort { .. } => false,
        }
    }
}

//! Reads back from a record in Kafka which part of the journal it was made from. Pure.

use serde::Deserialize;

use super::envelope::transaction_id;
use crate::journal::Commit;
use crate::types::{Lsn, Xid};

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

/// Leaves room for the change's tombstone, which is one step later.
pub(super) fn change_step(ordinal: u64) -> u64 {
    ordinal << 1
}

pub(super) fn transaction_step(status: &str) -> u64 {
    u64::from(status == "END")
}

/// The members of a value that tell, in any of the formats.
#[derive(Deserialize)]
struct Value {
    payload: Option<Box<Value>>,
    source: Option<Source>,
    status: Option<String>,
    id: Option<String>,
    xid: Option<u64>,
}

#[derive(Deserialize)]
struct Source {
    commit_lsn: u64,
    ordinal: u64,
}

impl Identity {
    /// `None` for a record that pgwake did not write.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let mut value: Value = serde_json::from_slice(value).ok()?;
        if let Some(payload) = value.payload {
            value = *payload;
        }
        if let Some(Source {
            commit_lsn,
            ordinal,
        }) = value.source
        {
            return Some(Self::Change {
                commit: Lsn(commit_lsn),
                step: change_step(ordinal),
            });
        }
        if let Some((status, id)) = value.status.zip(value.id) {
            let (xid, lsn) = id.split_once(':')?;
            let step = transaction_step(&status);
            return Some(Self::Transaction {
                xid: xid.parse().ok()?,
                lsn: Lsn(lsn.parse().ok()?),
                step,
            });
        }
        value.xid.map(|xid| Self::Abort { xid: Xid(xid) })
    }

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

    pub fn is_of(self, candidate: &Commit) -> bool {
        match self {
            Self::Change { commit, .. } => commit == candidate.lsn,
            Self::Transaction { xid, lsn, .. } => {
                xid == transaction_id(candidate.xid) && lsn.0 <= candidate.end.0
            }
            Self::Abort { .. } => false,
        }
    }
}

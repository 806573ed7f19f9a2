//! Reads back from a record's value which event it was made from.

use serde::Deserialize;

use crate::feed::event::{BEGIN_STEP, END_STEP, Identity, change_step};
use crate::types::{Lsn, Xid};

/// The members that identify a value, whichever kind of event it is.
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

/// `None` for a value that pgwake did not write.
pub fn identify(value: &[u8]) -> Option<Identity> {
    let mut value: Value = serde_json::from_slice(value).ok()?;
    if let Some(payload) = value.payload {
        value = *payload;
    }
    if let Some(source) = value.source {
        return Some(Identity::Change {
            commit: Lsn(source.commit_lsn),
            step: change_step(source.ordinal),
        });
    }
    if let Some((status, id)) = value.status.zip(value.id) {
        let (xid, lsn) = id.split_once(':')?;
        return Some(Identity::Transaction {
            xid: xid.parse().ok()?,
            lsn: Lsn(lsn.parse().ok()?),
            step: if status == "END" {
                END_STEP
            } else {
                BEGIN_STEP
            },
        });
    }
    value.xid.map(|xid| Identity::Abort { xid: Xid(xid) })
}

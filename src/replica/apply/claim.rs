//! Whether a writer may end a version. Pure.

use crate::replica::mvcc::{Fate, HiddenList, Stamp, Version};
use crate::types::Xid;

/// What a version is to a writer that wants to update or delete it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// The writer cannot have seen this version on the source.
    Unseen,
    /// It is current: it has no xmax, or an aborted one.
    Free,
    /// Another open transaction has ended it. The source allows one writer
    /// at a time, so one of the two has aborted and the stream has yet to say so.
    Held(Xid),
}

pub fn claim(version: &Version, writer: &Stamp, hidden: &HiddenList) -> Claim {
    let own = |stamp: &Stamp| stamp.top() == writer.top();
    let seen = match hidden.fate(&version.xmin) {
        Fate::Committed(_) => true,
        Fate::InProgress | Fate::Prepared => own(&version.xmin),
        Fate::Aborted => false,
    };
    match version.xmax.map(|xmax| (xmax, hidden.fate(&xmax))) {
        None | Some((_, Fate::Aborted)) if seen => Claim::Free,
        Some((xmax, Fate::InProgress | Fate::Prepared)) if seen && !own(&xmax) => {
            Claim::Held(xmax.top())
        }
        _ => Claim::Unseen,
    }
}

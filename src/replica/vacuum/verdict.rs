//! The first three vacuum rules. Pure.

use crate::replica::mvcc::{Fate, HiddenList, Stamp, Version};
use crate::types::Mark;

/// Which rule applies to a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Rule 1: its xmin is known to have aborted.
    AbortedInsert,
    /// Rule 2: its xmax is known to have committed.
    Dead,
    /// Rule 3: its xmax is known to have aborted.
    ClearXmax,
    Keep,
}

pub fn verdict(version: &Version, hidden: &HiddenList, horizon: &Mark) -> Verdict {
    // A savepoint has ended once its transaction has, though its own xid may be above the xmin.
    let known = |stamp: &Stamp| (stamp.top() < horizon.xmin).then(|| hidden.fate(stamp));
    match (known(&version.xmin), version.xmax.as_ref().and_then(known)) {
        (Some(Fate::Aborted), _) => Verdict::AbortedInsert,
        (_, Some(Fate::Committed(_))) => Verdict::Dead,
        (_, Some(Fate::Aborted)) => Verdict::ClearXmax,
        _ => Verdict::Keep,
    }
}

//! What is known of 1,024 consecutive xids. Pure.

use serde::{Deserialize, Serialize};

use super::format::v1::{XIDS_PER_PAGE, state};
use crate::types::{Lsn, Timestamp, Xid, XidRange};

/// Which page an xid is on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageNumber(pub u64);

impl PageNumber {
    pub fn of(xid: Xid) -> Self {
        Self(xid.0 / XIDS_PER_PAGE)
    }

    pub fn xids(self) -> XidRange {
        XidRange {
            start: Xid(self.0 * XIDS_PER_PAGE),
            end: Xid((self.0 + 1) * XIDS_PER_PAGE),
        }
    }
}

/// An xid's state, as `pgwake xid` shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum XidState {
    InProgress,
    Committed,
    Aborted,
    Prepared,
    /// Never stored: an xid outside the range that the clog can vouch for.
    Unknown,
}

impl XidState {
    pub fn name(self) -> &'static str {
        match self {
            Self::InProgress => "in_progress",
            Self::Committed => "committed",
            Self::Aborted => "aborted",
            Self::Prepared => "prepared",
            Self::Unknown => "unknown",
        }
    }
}

/// The states and commits of one page's xids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    /// Two bits for each xid.
    pub(super) states: Vec<u8>,
    /// The commits that the stream showed.
    pub commits: Vec<(Xid, Lsn, Timestamp)>,
}

impl Default for Page {
    fn default() -> Self {
        Self {
            states: vec![0; XIDS_PER_PAGE as usize / 4],
            commits: Vec::new(),
        }
    }
}

/// The byte that holds an xid's state, and the shift within it.
fn slot(xid: Xid) -> (usize, u64) {
    ((xid.0 % XIDS_PER_PAGE / 4) as usize, xid.0 % 4 * 2)
}

impl Page {
    pub fn state(&self, xid: Xid) -> XidState {
        let (byte, shift) = slot(xid);
        match self.states.get(byte).map_or(0, |byte| byte >> shift & 3) {
            state::IN_PROGRESS => XidState::InProgress,
            state::COMMITTED => XidState::Committed,
            state::ABORTED => XidState::Aborted,
            _ => XidState::Prepared,
        }
    }

    /// Sets the state and says so, unless the xid has an outcome already: that is final.
    pub fn set(&mut self, xid: Xid, new: XidState) -> bool {
        let bits = match new {
            XidState::InProgress | XidState::Unknown => state::IN_PROGRESS,
            XidState::Committed => state::COMMITTED,
            XidState::Aborted => state::ABORTED,
            XidState::Prepared => state::PREPARED,
        };
        let (byte, shift) = slot(xid);
        let open = matches!(self.state(xid), XidState::InProgress | XidState::Prepared);
        if let Some(byte) = self.states.get_mut(byte).filter(|_| open) {
            *byte = *byte & !(3 << shift) | bits << shift;
        }
        open
    }
}

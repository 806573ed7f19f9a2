//! What commands ask of the clog, over the socket or directly.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::abort::Abort;
use super::audit::Window;
use super::outcomes::Clog;
use super::page::{PageNumber, XidState};
use crate::types::{Lsn, Position, Result, Timestamp, Xid, Xid32, XidRange, XidSnapshot};

/// A request to the clog. Each variant has its own type of answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// An `XidReport`, by an xid of 64 bits or of 32.
    Xid(u64),
    Overview(Window),
    /// The first `AbortRecord`s of the range.
    Aborts(XidRange),
    /// How many xids ended in each minute.
    Ended,
    /// The position before which this snapshot, just taken, sees every commit.
    SeenUpTo(XidSnapshot),
}

/// All that is known of one xid. Its JSON is public.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct XidReport {
    pub xid: Xid,
    pub state: XidState,
    /// The epoch given to a number of 32 bits, once the source is past its first.
    pub epoch_assumed: Option<u32>,
    pub commit_lsn: Option<Lsn>,
    pub commit_time: Option<Timestamp>,
    pub abort: Option<Abort>,
}

impl Question {
    pub fn answer(&self, clog: &Mutex<Clog>) -> Result<serde_json::Value> {
        let mut clog = clog.lock();
        Ok(match *self {
            Self::Xid(number) => serde_json::to_value(clog.look_up(number)?),
            Self::Overview(window) => serde_json::to_value(clog.overview(window)?),
            Self::Aborts(range) => serde_json::to_value(clog.aborts_in(range)?),
            Self::Ended => serde_json::to_value(clog.ended()?),
            Self::SeenUpTo(ref snapshot) => serde_json::to_value(clog.seen_up_to(snapshot)?),
        }?)
    }
}

impl Clog {
    /// The position before which a snapshot, just taken, sees every commit. It may be well behind
    /// the stream: a commit can be in the WAL long before it is visible.
    pub fn seen_up_to(&self, snapshot: &XidSnapshot) -> Result<Position> {
        let mut pages: Vec<u64> = snapshot
            .running
            .iter()
            .map(|xid| PageNumber::of(*xid).0)
            .collect();
        pages.extend(
            self.disk
                .states
                .all_numbers_from(PageNumber::of(snapshot.xmax).0)?,
        );
        pages.dedup();
        let mut position = self.checkpoint().position;
        for page in pages {
            let page = self.disk.states.get(page)?;
            let unseen = page.commits.iter().filter(|(xid, ..)| !snapshot.sees(*xid));
            position = unseen.fold(position, |position, (_, lsn, _)| {
                position.min(Position(lsn.0))
            });
        }
        Ok(position)
    }

    /// Reports on an xid. A number of 32 bits is taken for the nearest xid that ends in it.
    pub fn look_up(&self, number: u64) -> Result<XidReport> {
        let head = &self.head;
        let newest = head
            .asked
            .map(|asked| asked.end)
            .filter(|newest| newest.0 > u32::MAX.into());
        let widened = newest
            .zip(u32::try_from(number).ok())
            .map(|(newest, short)| Xid32(short).widen(newest));
        let xid = widened.unwrap_or(Xid(number));
        let number = PageNumber::of(xid);
        let page = self.disk.states.get(number.0)?;
        let aborts = self.disk.aborts.get(number.0)?;
        let abort = aborts
            .iter()
            .map(|record| &record.abort)
            .find(|abort| abort.xid == xid)
            .cloned();
        let asked = head.asked.is_some_and(|asked| asked.contains(xid))
            && xid.is_normal()
            && !head.forgotten.iter().any(|range| range.contains(xid));
        let state = match page.state(xid) {
            XidState::InProgress if abort.is_some() => XidState::Aborted,
            XidState::InProgress if number < head.cut => {
                if asked && xid >= head.expired {
                    XidState::Committed
                } else {
                    XidState::Unknown
                }
            }
            XidState::InProgress if !asked && !head.open.contains_key(&xid) => XidState::Unknown,
            state => state,
        };
        let (commit_lsn, commit_time) = page
            .commits
            .iter()
            .find(|(committed, ..)| *committed == xid)
            .map(|(_, lsn, time)| (*lsn, *time))
            .unzip();
        Ok(XidReport {
            xid,
            state,
            epoch_assumed: widened.map(|xid| (xid.0 >> 32) as u32),
            commit_lsn,
            commit_time,
            abort,
        })
    }
}

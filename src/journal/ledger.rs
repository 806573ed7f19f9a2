//! What the journal's events add up to: all that capture needs in order to resume.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::record::{Address, Cursor, Event};
use crate::base::{Mark, Position, Timestamp, Xid, XidRange};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    /// Zero until the first copy is complete.
    pub position: Position,
    /// The latest commit time so far, by the source's clock.
    pub commit_time: Timestamp,
    /// The end of the latest commit that the stream had changes for.
    pub commit_end: Option<Position>,
    pub unfinished: BTreeMap<Xid, Unfinished>,
    pub mark: Mark,
    /// With `unasked`, the xids whose outcome the source has yet to be asked for.
    pub running: Vec<XidRange>,
    pub unasked: Xid,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unfinished {
    /// Where its first change is. The journal is never trimmed past that.
    pub since: Option<Address>,
    /// The last link of its chain.
    pub last: Option<Cursor>,
    /// Its GID, once it is prepared. From then on the source will not send its rows again.
    pub prepared: Option<String>,
}

impl Ledger {
    pub fn is_copied(&self) -> bool {
        self.position > Position::default()
    }

    pub fn last_link(&self, xid: Xid) -> Option<Cursor> {
        self.unfinished.get(&xid)?.last
    }

    pub(super) fn open_since(&self) -> Option<Address> {
        self.unfinished.values().filter_map(|transaction| transaction.since).min()
    }

    pub(super) fn note(&mut self, at: Cursor, event: &Event) {
        let lasting = event.is_lasting_prepare(self.position);
        self.position = self.position.max(event.position());
        match event {
            Event::Chunk(chunk) => {
                let transaction = self.unfinished.entry(chunk.xid).or_default();
                transaction.since.get_or_insert(chunk.start.batch);
                transaction.last = Some(at);
            }
            Event::SubAbort { xid, .. } => {
                if let Some(transaction) = self.unfinished.get_mut(xid) {
                    transaction.last = Some(at);
                }
            }
            Event::Prepare { xid, gid, .. } => {
                self.unfinished.entry(*xid).or_default().prepared = lasting.then(|| gid.clone());
            }
            Event::Commit(commit) => {
                self.commit_time = self.commit_time.max(commit.time);
                self.unfinished.remove(&commit.xid);
                if commit.last.is_some() && commit.xid != Xid::FROZEN {
                    self.commit_end = Some(commit.end);
                }
            }
            Event::Abort { xid, .. } => {
                self.unfinished.remove(xid);
            }
            Event::Mark { mark, settled } => {
                self.mark = *mark;
                self.running.clone_from(&settled.running);
                self.unasked = settled.next;
            }
            Event::Void => self.unfinished.retain(|_, transaction| transaction.prepared.is_some()),
            Event::Progress(_) | Event::Began { .. } => {}
        }
    }
}

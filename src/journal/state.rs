//! What the journal's events add up to: all that capture needs in order to resume.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::masked::Masked;
use super::record::{Address, ChunkKind, Cursor, Event, Server};
use super::table_state::{Membership, TableState};
use crate::row::TableOid;
use crate::types::{Lsn, Mark, Position, Timestamp, Xid, XidRange, XidSnapshot};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalState {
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
    pub tables: BTreeMap<TableOid, TableState>,
    /// While it is unfinished.
    pub first_copy: Option<UnfinishedCopy>,
    pub server: Option<Server>,
    /// The latest commit record that the stream showed.
    pub last_commit: Lsn,
    /// The latest ordinary commit: one that the same WAL would show again, however it was decoded.
    pub witness: Option<(Lsn, Timestamp)>,
    /// From format 2.
    #[serde(default, skip_serializing_if = "Masked::is_empty")]
    pub masked: Masked,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnfinishedCopy {
    pub mark: Mark,
    pub snapshot: XidSnapshot,
    /// The last link of the rows that `tables` accounts for.
    pub last: Option<Cursor>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unfinished {
    /// Where its first change is. The journal is never trimmed past that.
    pub since: Option<Address>,
    /// The last link of its chain.
    pub last: Option<Cursor>,
    /// Its GID, once it is prepared. From then on the source will not send its rows again.
    pub prepared: Option<String>,
    pub is_ordinary: bool,
}

impl JournalState {
    pub fn is_copied(&self) -> bool {
        self.position > Position::default()
    }

    /// Whether this xid is known to have ended before the stream's position.
    pub fn had_ended(&self, xid: Xid) -> bool {
        xid < self.unasked && !XidRange::any_contains(&self.running, xid)
    }

    pub fn last_link(&self, xid: Xid) -> Option<Cursor> {
        self.unfinished.get(&xid)?.last
    }

    pub(super) fn open_since(&self) -> Option<Address> {
        self.unfinished
            .values()
            .filter_map(|transaction| transaction.since)
            .min()
    }

    pub(super) fn note(&mut self, at: Cursor, event: &Event) {
        let lasting = event.is_lasting_prepare(self.position);
        self.position = self.position.max(event.position());
        match event {
            Event::Chunk(chunk) => {
                let transaction = self.unfinished.entry(chunk.xid).or_default();
                transaction.since.get_or_insert(chunk.start.batch);
                transaction.is_ordinary = chunk.kind != ChunkKind::Staged;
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
                let is_ordinary = self
                    .unfinished
                    .remove(&commit.xid)
                    .is_some_and(|transaction| transaction.is_ordinary);
                if commit.has_wal_record() {
                    self.last_commit = commit.lsn;
                    self.witness = is_ordinary
                        .then_some((commit.lsn, commit.time))
                        .or(self.witness);
                }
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
            Event::Void => self
                .unfinished
                .retain(|_, transaction| transaction.prepared.is_some()),
            Event::Gap => {
                self.unfinished.clear();
                self.witness = None;
            }
            Event::Copying { mark, snapshot } => {
                self.first_copy = Some(UnfinishedCopy {
                    mark: *mark,
                    snapshot: snapshot.clone(),
                    last: None,
                })
            }
            Event::Began { .. } => self.first_copy = None,
            Event::Table { table, .. } => {
                let last = self.last_link(Xid::FROZEN);
                self.first_copy.iter_mut().for_each(|copy| copy.last = last);
                match table.membership {
                    Membership::Dropped => self.tables.remove(&table.oid),
                    _ => self.tables.insert(table.oid, (**table).clone()),
                };
            }
            Event::Server(server) => self.server = Some(*server),
            Event::Progress(_) => {}
        }
    }
}

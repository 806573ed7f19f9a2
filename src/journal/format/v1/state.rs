//! The state that opens each segment, as JSON. A table's state and the server are also in events,
//! as postcard, so both the names and the order of their fields are fixed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::place::{Address, Cursor};
use crate::row::TableOid;
use crate::row::format::v1::Fingerprint;
use crate::types::format::v1::{Mark, XidRange, XidSnapshot};
use crate::types::{Lsn, Position, Timestamp, Xid};

/// A stored [`crate::journal::JournalState`], without its masks.
#[derive(Serialize, Deserialize)]
pub struct JournalState {
    pub position: Position,
    pub commit_time: Timestamp,
    pub commit_end: Option<Position>,
    pub unfinished: BTreeMap<Xid, Unfinished>,
    pub mark: Mark,
    pub running: Vec<XidRange>,
    pub unasked: Xid,
    pub tables: BTreeMap<TableOid, TableState>,
    pub first_copy: Option<UnfinishedCopy>,
    pub server: Option<Server>,
    pub last_commit: Lsn,
    pub witness: Option<(Lsn, Timestamp)>,
}

/// A transaction that has not ended.
#[derive(Serialize, Deserialize)]
pub struct Unfinished {
    pub since: Option<Address>,
    pub last: Option<Cursor>,
    pub prepared: Option<String>,
    pub is_ordinary: bool,
}

/// A first copy that has not ended.
#[derive(Serialize, Deserialize)]
pub struct UnfinishedCopy {
    pub mark: Mark,
    pub snapshot: XidSnapshot,
    pub last: Option<Cursor>,
}

/// A stored [`crate::journal::Server`].
#[derive(Serialize, Deserialize)]
pub struct Server {
    pub timeline: u32,
    pub started: Timestamp,
}

/// A stored [`crate::journal::TableState`].
#[derive(Serialize, Deserialize)]
pub struct TableState {
    pub oid: TableOid,
    pub fingerprint: Fingerprint,
    #[serde(rename = "standing")]
    pub membership: Membership,
    pub job: Option<Job>,
}

/// A stored [`crate::journal::Membership`].
#[derive(Serialize, Deserialize)]
pub enum Membership {
    Published,
    Left,
    Withdrawn,
    Dropped,
}

/// A stored [`crate::journal::Job`].
#[derive(Serialize, Deserialize)]
pub struct Job {
    pub reason: String,
    pub work: Work,
    pub awaits_writers: bool,
    pub is_schema_change: bool,
}

/// A stored [`crate::journal::Work`].
#[derive(Serialize, Deserialize)]
pub enum Work {
    Repair,
    Backfill(Option<Pages>),
}

/// A stored [`crate::journal::Pages`].
#[derive(Serialize, Deserialize)]
pub struct Pages {
    pub done: u64,
    pub all: u64,
    pub xmin: Xid,
    pub began: Lsn,
}

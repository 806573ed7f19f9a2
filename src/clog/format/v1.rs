//! Format 1 of the clog. It is released, so nothing here may change.
//!
//! | sled key | value |
//! | --- | --- |
//! | `head` | `Head`, as versioned JSON |
//! | `sum` | `ContentChecksum` |
//! | `p`, page | `Page` |
//! | `a`, page | `Vec<AbortRecord>`, in xid order |
//! | `r`, minute | `u64`: how many xids ended in it |
//! | `l`, WAL bucket, page | empty: the page has an abort in that bucket |
//! | `t`, minute, page | empty: likewise |
//!
//! Values but the head are postcard, which knows fields and variants only by their order.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::journal::format::v1::{Checkpoint, Cursor, Seen};
use crate::types::format::v1::{Mark, XidRange};
use crate::types::{Lsn, Position, Timestamp, Xid};

pub const VERSION: u32 = 1;

pub const HEAD_KEY: &[u8] = b"head";
pub const CHECKSUM_KEY: &[u8] = b"sum";
pub const STATES: u8 = b'p';
pub const ABORTS: u8 = b'a';
pub const ENDED: u8 = b'r';
pub const POSITION_INDEX: u8 = b'l';
pub const TIME_INDEX: u8 = b't';

pub const XIDS_PER_PAGE: u64 = 1024;
pub const MICROS_PER_MINUTE: u64 = 60_000_000;

/// The two bits of an xid in `Page::states`.
pub mod state {
    pub const IN_PROGRESS: u8 = 0;
    pub const COMMITTED: u8 = 1;
    pub const ABORTED: u8 = 2;
    pub const PREPARED: u8 = 3;
}

/// A prefix and its numbers. They are big-endian, so that keys sort by them.
pub fn key(prefix: u8, numbers: &[u64]) -> Vec<u8> {
    let numbers = numbers.iter().flat_map(|number| number.to_be_bytes());
    std::iter::once(prefix).chain(numbers).collect()
}

/// The last number of a key; `None` if it is too short to have one.
pub fn last_number(key: &[u8]) -> Option<u64> {
    key.last_chunk().copied().map(u64::from_be_bytes)
}

/// Which 16 MiB of WAL a position is in.
pub fn wal_bucket(position: Position) -> u64 {
    position.0 >> 24
}

/// Whole minutes since 1970.
pub fn minute(time: Timestamp) -> u64 {
    time.0.max(0) as u64 / MICROS_PER_MINUTE
}

/// `current.json`: which numbered folder is the database.
#[derive(Default, Serialize, Deserialize)]
pub struct Current {
    pub generation: u64,
}

/// The total length of the `p`, `a` and `r` values, and the wrapping sum of their CRC-32s.
#[derive(Serialize, Deserialize)]
pub struct ContentChecksum {
    pub bytes: u64,
    pub checksums: u32,
}

/// The checkpoint, and all else that belongs to no page.
#[derive(Serialize, Deserialize)]
pub struct Head {
    pub checkpoint: Checkpoint,
    pub asked: Option<XidRange>,
    pub forgotten: Vec<XidRange>,
    pub began_late: bool,
    pub open: BTreeMap<Xid, Open>,
    pub mark: Option<Mark>,
    pub complete_to: Option<(Position, Timestamp)>,
    pub cut: PageNumber,
    pub expired: Xid,
}

/// A transaction that has not ended.
#[derive(Serialize, Deserialize)]
pub struct Open {
    pub chain: Option<Chain>,
    pub uncounted: bool,
}

/// An xid divided by `XIDS_PER_PAGE`.
#[derive(Serialize, Deserialize)]
pub struct PageNumber(pub u64);

/// The states of a page's xids, four to a byte from the low bits up, and its commits.
#[derive(Serialize, Deserialize)]
pub struct Page {
    pub states: Vec<u8>,
    pub commits: Vec<(Xid, Lsn, Timestamp)>,
}

/// An abort, and its places in the journal.
#[derive(Serialize, Deserialize)]
pub struct AbortRecord {
    pub abort: Abort,
    pub chain: Option<Chain>,
    pub named_at: Option<Cursor>,
}

/// A stored [`crate::clog::Abort`].
#[derive(Serialize, Deserialize)]
pub struct Abort {
    pub xid: Xid,
    pub seen: Seen,
    pub position: Position,
    pub time: Timestamp,
    pub earliest_position: Option<Position>,
    pub earliest_time: Option<Timestamp>,
    pub parent: Option<Xid>,
    pub gid: Option<String>,
    pub tables: Vec<RowCounts>,
}

/// The rolled-back changes to one table.
#[derive(Serialize, Deserialize)]
pub struct RowCounts {
    pub table: String,
    pub inserts: u64,
    pub updates: u64,
    pub deletes: u64,
    pub truncates: u64,
}

/// A transaction's first change and last link in the journal.
#[derive(Serialize, Deserialize)]
pub struct Chain {
    pub start: Cursor,
    pub last: Cursor,
}

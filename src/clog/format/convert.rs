//! Conversions between the working types and the stored ones.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::v1;
use crate::clog::abort::{Abort, AbortRecord, Chain, RowCounts};
use crate::clog::damage::{ContentChecksum, damaged};
use crate::clog::head::{Head, Open};
use crate::clog::page::{Page, PageNumber};
use crate::types::Result;
use crate::types::format::{convert_all, convert_both_ways, convert_fields, convert_values};

/// A working type that sled holds as a value, in its stored form.
pub trait Value: Sized {
    fn encode(self) -> Result<Vec<u8>>;
    fn decode(bytes: &[u8]) -> Result<Self>;
}

fn encode(stored: impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(&stored).map_err(damaged)
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(damaged)
}

impl Value for Page {
    fn encode(self) -> Result<Vec<u8>> {
        encode(v1::Page::from(self))
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        decode::<v1::Page>(bytes).map(Self::from)
    }
}

impl Value for Vec<AbortRecord> {
    fn encode(self) -> Result<Vec<u8>> {
        encode(convert_all::<_, v1::AbortRecord>(self))
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        decode::<Vec<v1::AbortRecord>>(bytes).map(convert_all)
    }
}

impl Value for ContentChecksum {
    fn encode(self) -> Result<Vec<u8>> {
        encode(v1::ContentChecksum::from(self))
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        decode::<v1::ContentChecksum>(bytes).map(Self::from)
    }
}

impl Value for u64 {
    fn encode(self) -> Result<Vec<u8>> {
        encode(self)
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        decode(bytes)
    }
}

convert_both_ways!(PageNumber, v1::PageNumber, |number| Self(number.0));
convert_fields!(Page, v1::Page, { states, commits });
convert_fields!(Chain, v1::Chain, { start, last });
convert_fields!(RowCounts, v1::RowCounts, { table, inserts, updates, deletes, truncates });
convert_fields!(ContentChecksum, v1::ContentChecksum, { bytes, checksums });

convert_both_ways!(Abort, v1::Abort, |abort| Self {
    xid: abort.xid,
    seen: abort.seen.into(),
    position: abort.position,
    time: abort.time,
    earliest_position: abort.earliest_position,
    earliest_time: abort.earliest_time,
    parent: abort.parent,
    gid: abort.gid,
    tables: convert_all(abort.tables),
});

convert_both_ways!(AbortRecord, v1::AbortRecord, |record| Self {
    abort: record.abort.into(),
    chain: record.chain.map(Into::into),
    named_at: record.named_at.map(Into::into),
});

convert_both_ways!(Open, v1::Open, |open| Self {
    chain: open.chain.map(Into::into),
    uncounted: open.uncounted,
});

convert_both_ways!(Head, v1::Head, |head| Self {
    checkpoint: head.checkpoint.into(),
    asked: head.asked.map(Into::into),
    forgotten: convert_all(head.forgotten),
    began_late: head.began_late,
    open: convert_values(head.open),
    mark: head.mark.map(Into::into),
    complete_to: head.complete_to,
    cut: head.cut.into(),
    expired: head.expired,
});

//! The frame: a checksummed header and at most `PAYLOAD_BYTES_MAX` of one batch.

use bytes::{Buf, BufMut};

use super::record::Address;
use crate::types::{Error, Position, Result, Timestamp};

pub const MAGIC: [u8; 2] = *b"pw";
/// Format 2 adds what the masks cover. A journal without masks is written in format 1.
pub const VERSION_WITH_MASKS: u8 = 2;
pub const VERSION_WITHOUT_MASKS: u8 = 1;
pub const HEADER_BYTES: usize = 60;
/// Leaves room under the 1 MB that a Kafka broker accepts by default.
pub const PAYLOAD_BYTES_MAX: usize = 512 << 10;

/// The state of the journal just before a batch. Every frame of the batch repeats it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Preface {
    pub position: Position,
    pub commit_time: Timestamp,
    /// The oldest batch that an unfinished transaction, or this batch, still needs.
    pub open_since: Address,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub version: u8,
    /// The frame's own place, so that a stale or misplaced frame does not pass.
    pub address: Address,
    pub payload_bytes: usize,
    /// The batch goes on in the next frame.
    pub continues: bool,
    /// The batch is the first of a segment.
    pub opens_segment: bool,
    pub preface: Preface,
    /// The position once the batch is read.
    pub reached: Position,
    /// How far the journal was durable when this was written. It tells damage from a torn tail.
    pub synced: Address,
}

/// The bytes that a batch of `payload_bytes` takes in the journal.
pub fn framed_bytes(payload_bytes: usize) -> usize {
    payload_bytes + payload_bytes.div_ceil(PAYLOAD_BYTES_MAX) * HEADER_BYTES
}

/// Covers everything but the last four bytes of the header, which hold it.
fn checksum(header: &[u8; HEADER_BYTES], payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&header[..HEADER_BYTES - 4]);
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}

impl Header {
    pub fn encode(&self, payload: &[u8]) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        let mut out = &mut bytes[..];
        out.put_slice(&MAGIC);
        out.put_u8(self.version);
        out.put_u8(u8::from(self.continues) | u8::from(self.opens_segment) << 1);
        out.put_u32_le(self.payload_bytes as u32);
        out.put_u64_le(self.address.0);
        out.put_u64_le(self.preface.position.0);
        out.put_i64_le(self.preface.commit_time.0);
        out.put_u64_le(self.preface.open_since.0);
        out.put_u64_le(self.reached.0);
        out.put_u64_le(self.synced.0);
        let checksum = checksum(&bytes, payload);
        bytes[HEADER_BYTES - 4..].copy_from_slice(&checksum);
        bytes
    }

    /// `None` unless these bytes can be a header.
    pub fn decode(bytes: &[u8; HEADER_BYTES]) -> Option<Self> {
        let (flags, mut rest) = (bytes[3], &bytes[4..]);
        let header = Self {
            version: bytes[2],
            continues: flags & 1 != 0,
            opens_segment: flags & 2 != 0,
            payload_bytes: rest.get_u32_le() as usize,
            address: Address(rest.get_u64_le()),
            preface: Preface {
                position: Position(rest.get_u64_le()),
                commit_time: Timestamp(rest.get_i64_le()),
                open_since: Address(rest.get_u64_le()),
            },
            reached: Position(rest.get_u64_le()),
            synced: Address(rest.get_u64_le()),
        };
        (bytes.starts_with(&MAGIC) && header.payload_bytes <= PAYLOAD_BYTES_MAX).then_some(header)
    }
}

/// Whether the frame is intact. An intact one of a newer format is refused, not taken for damage.
pub fn is_intact(header: &[u8; HEADER_BYTES], payload: &[u8]) -> Result<bool> {
    if !header.ends_with(&checksum(header, payload)) {
        return Ok(false);
    }
    Error::check_version("the journal", header[2].into(), VERSION_WITH_MASKS.into())?;
    Ok(true)
}

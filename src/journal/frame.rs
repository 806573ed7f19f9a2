//! The frame: a checksummed header and at most `PAYLOAD_BYTES_MAX` of one batch.

pub use super::format::v1::frame::{HEADER_BYTES, MAGIC, PAYLOAD_BYTES_MAX};
use super::format::{v1, v2};
use super::place::Address;
use crate::types::format::convert_fields;
use crate::types::{Error, Position, Result, Timestamp};

/// The state of the journal just before a batch. Every frame of the batch repeats it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Preface {
    pub position: Position,
    pub commit_time: Timestamp,
    /// The oldest batch that an unfinished transaction, or this batch, still needs.
    pub open_since: Address,
}

/// What precedes a frame's payload. Searching and trimming read only headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The journal format of its batch.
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

convert_fields!(Preface, v1::frame::Preface, { position, commit_time, open_since });
convert_fields!(Header, v1::frame::Header, {
    version, continues, opens_segment, payload_bytes, address, preface, reached, synced
});

impl Header {
    pub fn encode(&self, payload: &[u8]) -> [u8; HEADER_BYTES] {
        v1::frame::Header::from(*self).encode(payload)
    }

    /// `None` unless these bytes can be a header. The checksum is left to `is_intact`.
    pub fn decode(bytes: &[u8; HEADER_BYTES]) -> Option<Self> {
        v1::frame::Header::decode(bytes).map(Self::from)
    }

    /// The address of the next frame.
    pub fn end(&self) -> Address {
        self.address.plus(HEADER_BYTES + self.payload_bytes)
    }
}

/// Whether the frame is intact. An intact one of a newer format is refused, not taken for damage.
pub fn is_intact(header: &[u8; HEADER_BYTES], payload: &[u8]) -> Result<bool> {
    let Some(version) = v1::frame::verified_version(header, payload) else {
        return Ok(false);
    };
    Error::check_version("the journal", version.into(), v2::VERSION.into())?;
    Ok(true)
}

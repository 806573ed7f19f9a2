//! The layout of a frame: a header of fixed size, little-endian, and then its payload.
//!
//! ```text
//!  0 "pw"   2 version   3 flags   4 payload bytes    8 address   16 position
//! 24 commit time       32 open since     40 reached  48 synced   56 CRC-32
//! ```

use bytes::{Buf, BufMut};

use super::place::Address;
use crate::types::{Position, Timestamp};

pub const MAGIC: [u8; 2] = *b"pw";
pub const HEADER_BYTES: usize = 60;
/// Leaves room under the 1 MB that a Kafka broker accepts by default.
pub const PAYLOAD_BYTES_MAX: usize = 512 << 10;

const CHECKSUM_AT: usize = HEADER_BYTES - 4;
const CONTINUES: u8 = 1;
const OPENS_SEGMENT: u8 = 2;

/// The journal's state just before the frame's batch.
pub struct Preface {
    pub position: Position,
    pub commit_time: Timestamp,
    pub open_since: Address,
}

/// The fields of a frame's header.
pub struct Header {
    pub version: u8,
    pub continues: bool,
    pub opens_segment: bool,
    pub payload_bytes: usize,
    pub address: Address,
    pub preface: Preface,
    pub reached: Position,
    pub synced: Address,
}

fn checksum(header: &[u8; HEADER_BYTES], payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&header[..CHECKSUM_AT]);
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}

/// The frame's format version, if its checksum is right.
pub fn verified_version(header: &[u8; HEADER_BYTES], payload: &[u8]) -> Option<u8> {
    header
        .ends_with(&checksum(header, payload))
        .then_some(header[2])
}

impl Header {
    pub fn encode(&self, payload: &[u8]) -> [u8; HEADER_BYTES] {
        let flag = |is_set, bit| if is_set { bit } else { 0 };
        let mut bytes = [0; HEADER_BYTES];
        let mut out = &mut bytes[..];
        out.put_slice(&MAGIC);
        out.put_u8(self.version);
        out.put_u8(flag(self.continues, CONTINUES) | flag(self.opens_segment, OPENS_SEGMENT));
        out.put_u32_le(self.payload_bytes as u32);
        out.put_u64_le(self.address.0);
        out.put_u64_le(self.preface.position.0);
        out.put_i64_le(self.preface.commit_time.0);
        out.put_u64_le(self.preface.open_since.0);
        out.put_u64_le(self.reached.0);
        out.put_u64_le(self.synced.0);
        let checksum = checksum(&bytes, payload);
        bytes[CHECKSUM_AT..].copy_from_slice(&checksum);
        bytes
    }

    /// `None` unless these bytes can be a header. The checksum is not verified.
    pub fn decode(bytes: &[u8; HEADER_BYTES]) -> Option<Self> {
        let mut rest = bytes.strip_prefix(&MAGIC)?;
        let version = rest.get_u8();
        let flags = rest.get_u8();
        let header = Self {
            version,
            continues: flags & CONTINUES != 0,
            opens_segment: flags & OPENS_SEGMENT != 0,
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
        (header.payload_bytes <= PAYLOAD_BYTES_MAX).then_some(header)
    }
}

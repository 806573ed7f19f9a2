//! How a damaged clog is recognised. Only damage is answered by a rebuild, which must not paper
//! over a full disk or a newer format.

use std::fmt::Display;
use std::io;

use crate::types::{Component, Error};

/// The error that makes the next start rebuild the clog.
pub fn damaged(cause: impl Display) -> Error {
    Error::corrupt(Component::Clog, format!("the clog is damaged: {cause}"))
        .remedy("start pgwake again, which rebuilds it from what the journal still holds")
}

impl From<sled::Error> for Error {
    fn from(error: sled::Error) -> Self {
        use io::ErrorKind::{InvalidData, UnexpectedEof};
        match error {
            sled::Error::Io(error) if !matches!(error.kind(), UnexpectedEof | InvalidData) => {
                error.into()
            }
            other => damaged(other),
        }
    }
}

/// A running checksum of every keyspace's values. After damage, sled may silently lose a page or
/// fall back to an older one, and only this shows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ContentChecksum {
    pub bytes: u64,
    pub checksums: u32,
}

impl ContentChecksum {
    pub fn add(&mut self, value: &[u8]) {
        self.bytes += value.len() as u64;
        self.checksums = self.checksums.wrapping_add(crc32fast::hash(value));
    }

    pub fn remove(&mut self, value: &[u8]) {
        self.bytes = self.bytes.saturating_sub(value.len() as u64);
        self.checksums = self.checksums.wrapping_sub(crc32fast::hash(value));
    }
}

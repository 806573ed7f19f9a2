//! How much of its disk the journal may take.

use std::path::Path;

use crate::types::{Context, Result};

/// The most that is kept free for the store, the clog and temporary files.
const RESERVE_BYTES_MAX: u64 = 1 << 30;

/// The filesystem that a journal is on, at one moment.
#[derive(Clone, Copy)]
pub struct Disk {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

impl Disk {
    /// `None` for a filesystem that reports no size.
    pub fn at(path: &Path) -> Result<Option<Self>> {
        let found = rustix::fs::statvfs(path).map_err(std::io::Error::from);
        let found = found.context(|| path.display())?;
        Ok((found.f_blocks > 0).then(|| Self {
            total_bytes: found.f_blocks.saturating_mul(found.f_frsize),
            free_bytes: found.f_bavail.saturating_mul(found.f_frsize),
        }))
    }

    pub fn reserve_bytes(self) -> u64 {
        (self.total_bytes / 4).min(RESERVE_BYTES_MAX)
    }

    /// The size at which a journal that now has `bytes` leaves just the reserve free.
    pub fn journal_bytes_max(self, bytes: u64) -> u64 {
        (bytes.saturating_add(self.free_bytes)).saturating_sub(self.reserve_bytes())
    }
}

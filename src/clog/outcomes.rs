//! The open clog: its checkpoint, and when it is written.

use std::path::Path;

use super::disk::Disk;
use super::head::Head;
use crate::journal::{Checkpoint, Cursor};
use crate::types::{Context, Mark, Result};

/// With this many pages changed, they are written without waiting for the timer.
const CHANGED_PAGES_MAX: usize = 64;

/// The outcome of every xid, as far as the journal has been read. Changes stay in memory until
/// `write`; after a crash, they are read from the journal again.
pub struct Clog {
    pub(super) disk: Disk,
    pub(super) head: Head,
    /// The head as it is on disk.
    written: Head,
}

impl Clog {
    /// A clog that does not exist yet starts at `start`, the journal's oldest record.
    pub fn open(path: &Path, start: Cursor) -> Result<Self> {
        let (disk, head) =
            Disk::open(path).context(|| format!("cannot open {}", path.display()))?;
        let mut clog = Self {
            disk,
            written: head.clone(),
            head,
        };
        clog.start_at(start);
        Ok(clog)
    }

    /// Moves a clog that has read nothing to the journal's oldest record.
    pub(super) fn start_at(&mut self, start: Cursor) {
        if self.head.checkpoint == Checkpoint::default() {
            self.head.checkpoint.cursor = start;
            self.head.began_late = start > Cursor::default();
        }
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.head.checkpoint
    }

    pub fn newest_mark(&self) -> Option<Mark> {
        self.head.mark
    }

    pub fn durable_checkpoint(&self) -> Checkpoint {
        self.written.checkpoint
    }

    pub(super) fn checkpoint_mut(&mut self) -> &mut Checkpoint {
        &mut self.head.checkpoint
    }

    /// Whether `write` has anything to do.
    pub(super) fn is_dirty(&self) -> bool {
        self.head != self.written || self.disk.changed_count() > 0
    }

    /// Makes all that has been recorded durable.
    pub fn write(&mut self) -> Result<()> {
        if self.is_dirty() {
            self.disk
                .write(&self.head)
                .context(|| "cannot write the clog")?;
            self.written = self.head.clone();
        }
        Ok(())
    }

    /// Goes back to what is written, as a kill would. An error may leave half an event in memory.
    pub fn forget_unwritten(&mut self) -> Result<()> {
        self.head = self.written.clone();
        self.disk.forget_changes()
    }

    pub(super) fn write_if_full(&mut self) -> Result<()> {
        if self.disk.changed_count() >= CHANGED_PAGES_MAX {
            self.write()
        } else {
            Ok(())
        }
    }
}

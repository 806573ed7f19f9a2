//! Appends batches to the segment files.

use std::fs::File;
use std::io::Write;

use super::builder::Sealed;
use super::segments::{Journal, Tail};
use crate::types::{Context, Result};

/// The write end of the segment files.
pub struct Appender {
    journal: Journal,
    file: Option<File>,
    /// The end of what is written, which may not be durable yet.
    pub written: Tail,
}

impl Appender {
    pub fn new(journal: Journal) -> Self {
        Self {
            written: journal.tail(),
            journal,
            file: None,
        }
    }

    pub fn write(&mut self, batch: &Sealed) -> Result<()> {
        // A copy of a trimmed journal does not start at zero.
        assert!(
            batch.address == self.written.end || self.written == Tail::default(),
            "a batch out of order"
        );
        if batch.opens_segment {
            // Recovery trusts every segment but the last.
            self.sync()?;
            self.file = Some(self.journal.create_segment(batch.address)?);
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => {
                let path = self.journal.path(self.journal.segment_of(batch.address)?);
                none.insert(
                    File::options()
                        .append(true)
                        .open(&path)
                        .context(|| path.display())?,
                )
            }
        };
        for (header, payload) in batch.frames(self.journal.tail().end) {
            file.write_all(&header.encode(payload))?;
            file.write_all(payload)?;
        }
        if let Some(outstanding) = &batch.outstanding {
            self.journal.set_outstanding(outstanding.clone());
        }
        self.written = Tail {
            end: batch.end(),
            position: batch.position,
            last: batch.address,
        };
        Ok(())
    }

    /// Makes what is written durable, and only then shows it to readers.
    pub fn sync(&mut self) -> Result<()> {
        if let Some(file) = self
            .file
            .as_ref()
            .filter(|_| self.written != self.journal.tail())
        {
            file.sync_data()?;
            self.journal.publish(self.written);
        }
        Ok(())
    }
}

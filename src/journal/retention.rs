//! Trims the journal by age and size, never past what a reader still needs.

use std::time::{Duration, Instant};

use tracing::warn;

use super::progress::Progress;
use super::record::Address;
use super::segments::Journal;
use crate::runtime::Shutdown;
use crate::types::Result;

pub(super) const TRIM_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
pub struct Retention {
    pub age_max: Duration,
    pub bytes_max: u64,
}

/// Whether capture may write on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    Free,
    /// Over the limit, and a reader is behind: waiting will make room.
    HeldByReader,
    /// Over the limit for an unfinished transaction. Its end comes through
    /// capture, so waiting would be for ever.
    HeldByTransaction,
}

impl Retention {
    /// Small enough that trimming whole segments stays close to the limit.
    pub fn segment_bytes(&self) -> u64 {
        (self.bytes_max / 8).clamp(64 << 10, 32 << 20)
    }

    pub(super) fn trim(&self, journal: &Journal, readers: &[Progress]) -> Result<Room> {
        let starts = journal.segment_starts();
        let Some(&newest) = starts.last() else {
            return Ok(Room::Free);
        };
        let being_read = slowest_batch(journal, readers);
        for pair in starts.windows(2) {
            let (start, end) = (pair[0], pair[1]);
            let over = journal.size_bytes() > self.bytes_max;
            if !over && !self.is_expired(journal, start)? {
                break;
            }
            if end > needed_from(journal, being_read)? {
                return Ok(match over {
                    false => Room::Free,
                    true if being_read < newest => Room::HeldByReader,
                    true => Room::HeldByTransaction,
                });
            }
            journal.remove_segment(start)?;
        }
        Ok(Room::Free)
    }

    fn is_expired(&self, journal: &Journal, start: Address) -> Result<bool> {
        let written = journal.path(start).metadata()?.modified()?;
        Ok(written.elapsed().is_ok_and(|age| age > self.age_max))
    }
}

fn slowest_batch(journal: &Journal, readers: &[Progress]) -> Address {
    // A reader that is before the start has yet to find its checkpoint, or will halt by itself.
    readers
        .iter()
        .map(|reader| reader.durable().cursor.batch)
        .fold(journal.tail().last, Address::min)
        .max(journal.start())
}

/// The oldest address that a reader at this batch can be sent back to.
fn needed_from(journal: &Journal, batch: Address) -> Result<Address> {
    let segment = journal.open_segment(journal.segment_of(batch)?)?;
    Ok(segment
        .read_frame(batch, &mut Vec::new())?
        .ok_or_else(|| segment.damaged(batch))?
        .preface
        .open_since)
}

/// Trims one journal behind its readers, now and then.
pub struct Trimmer {
    pub(super) journal: Journal,
    retention: Retention,
    readers: Vec<Progress>,
    shutdown: Shutdown,
    room: Room,
    trimmed: Instant,
}

impl Trimmer {
    pub fn new(
        journal: Journal,
        retention: Retention,
        readers: Vec<Progress>,
        shutdown: Shutdown,
    ) -> Self {
        Self {
            journal,
            retention,
            readers,
            shutdown,
            room: Room::Free,
            trimmed: Instant::now(),
        }
    }

    /// The start of the oldest segment that the readers may still read.
    pub(super) fn needed(&self) -> Result<Address> {
        if self.journal.size_bytes() == 0 {
            return Ok(Address::default());
        }
        self.journal.segment_of(
            needed_from(&self.journal, slowest_batch(&self.journal, &self.readers))?
                .max(self.journal.start()),
        )
    }

    /// Trims if it is time to, and says whether it was. It waits while a reader holds a full journal.
    pub(super) fn make_room(&mut self) -> Result<bool> {
        if self.trimmed.elapsed() < TRIM_INTERVAL
            && self.journal.size_bytes() <= self.retention.bytes_max
        {
            return Ok(false);
        }
        loop {
            let room = self.retention.trim(&self.journal, &self.readers)?;
            let warning = match room {
                Room::Free => None,
                Room::HeldByReader => Some(
                    "the journal is full, and takes no more until the slowest stage has caught up",
                ),
                Room::HeldByTransaction => Some(
                    "the journal is over --journal-max-size until an unfinished transaction ends",
                ),
            };
            if let Some(warning) = warning.filter(|_| room != self.room) {
                warn!("{warning}");
                self.room = room;
            }
            if room != Room::HeldByReader || !self.shutdown.sleep(Duration::from_millis(50)) {
                self.trimmed = Instant::now();
                return Ok(true);
            }
        }
    }
}

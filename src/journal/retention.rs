//! Trims the journal by age and size, never past what a reader still needs.

use std::time::{Duration, Instant};

use tracing::warn;

use super::place::Address;
use super::progress::Progress;
use super::segments::Journal;
use crate::runtime::Shutdown;
use crate::types::Result;

/// How often segments are checked for their age.
pub(super) const TRIM_INTERVAL: Duration = Duration::from_secs(5);

/// How much of the journal to keep once it has been read.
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
    /// The size of a segment: small enough that trimming whole segments stays near the limit.
    pub fn segment_bytes(&self) -> u64 {
        (self.bytes_max / 8).clamp(64 << 10, 32 << 20)
    }

    /// Removes the oldest segments while they are expired or over the limit, and not needed.
    pub(super) fn trim(&self, journal: &Journal, readers: &[Progress]) -> Result<Room> {
        let mut starts = journal.segment_starts();
        // No reader can reach a segment that is not durable yet, so none is behind because of it.
        starts.retain(|start| *start < journal.tail().end);
        let Some(&newest) = starts.last() else {
            return Ok(Room::Free);
        };
        let being_read = slowest_batch(journal, readers);
        for pair in starts.windows(2) {
            let start = pair[0];
            let end = pair[1];
            let over = journal.size_bytes() > self.bytes_max;
            if !over && !self.is_expired(journal, start)? {
                break;
            }
            if end > journal.needed_from(being_read)? || journal.is_held_before(end) {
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

/// The oldest batch at which a reader would resume, or with none behind, the last one.
fn slowest_batch(journal: &Journal, readers: &[Progress]) -> Address {
    // A reader that is before the start has yet to find its checkpoint, or will halt by itself.
    readers
        .iter()
        .map(|reader| reader.durable().cursor.batch)
        .fold(journal.tail().last, Address::min)
        .max(journal.start())
}

/// Trims one journal behind its readers, and holds its writer back while it is full.
pub struct Trimmer {
    pub(super) journal: Journal,
    retention: Retention,
    readers: Vec<Progress>,
    shutdown: Shutdown,
    /// The state that was last warned of, so that the warning is not repeated.
    warned_of: Room,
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
            warned_of: Room::Free,
            trimmed: Instant::now(),
        }
    }

    /// The start of the oldest segment that the readers may still read.
    pub(super) fn needed(&self) -> Result<Address> {
        if self.journal.size_bytes() == 0 {
            return Ok(Address::default());
        }
        self.journal.segment_of(
            self.journal
                .needed_from(slowest_batch(&self.journal, &self.readers))?
                .max(self.journal.start()),
        )
    }

    /// Trims if that is due, and says whether it was. It blocks while a reader holds a full
    /// journal, until that reader has moved on or a shutdown comes.
    pub(super) fn make_room(&mut self) -> Result<bool> {
        let is_full = self.journal.size_bytes() > self.retention.bytes_max;
        if !is_full && self.trimmed.elapsed() < TRIM_INTERVAL {
            return Ok(false);
        }
        loop {
            // Noted before trimming, so that a move in between still ends the wait.
            let slowest = self.slowest_reader();
            let room = self.retention.trim(&self.journal, &self.readers)?;
            self.warn_of(room);
            let Some((reader, batch)) = slowest.filter(|_| room == Room::HeldByReader) else {
                break;
            };
            let moved = reader.when(|now| now.durable.cursor.batch != batch);
            // Another reader may have gone back meanwhile, as the feed does to send again.
            self.shutdown.wait_at_most(TRIM_INTERVAL, moved);
            if self.shutdown.is_requested() {
                break;
            }
        }
        self.trimmed = Instant::now();
        Ok(true)
    }

    /// The reader whose durable checkpoint is furthest back, and the batch that it is in.
    fn slowest_reader(&self) -> Option<(Progress, Address)> {
        self.readers
            .iter()
            .map(|reader| (reader.clone(), reader.durable().cursor.batch))
            .min_by_key(|(_, batch)| *batch)
    }

    fn warn_of(&mut self, room: Room) {
        let warning = match room {
            Room::Free => return,
            Room::HeldByReader => {
                "the journal is full, and takes no more until the slowest stage has caught up"
            }
            Room::HeldByTransaction => {
                "the journal is over --journal-max-size until an unfinished transaction ends"
            }
        };
        if std::mem::replace(&mut self.warned_of, room) != room {
            warn!("{warning}");
        }
    }
}

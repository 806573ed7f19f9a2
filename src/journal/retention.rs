//! Trims the journal by age and size, never past what a reader still needs.

use std::time::Duration;

use super::progress::Progress;
use super::record::Address;
use super::segments::Journal;
use crate::base::Result;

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
        let Some(&newest) = starts.last() else { return Ok(Room::Free) };
        let slowest = readers.iter().map(|reader| reader.durable().cursor.batch).min();
        let being_read = journal.segment_of(slowest.unwrap_or(newest))?;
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

/// The oldest address that a reader inside this segment can be sent back to.
fn needed_from(journal: &Journal, start: Address) -> Result<Address> {
    let segment = journal.open_segment(start)?;
    let first = segment.read_frame(start, &mut Vec::new())?.ok_or_else(|| segment.damaged(start))?;
    Ok(first.preface.open_since)
}

//! Trims the journal by age, size and free space, never past what a reader still needs.

use std::path::Path;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use tracing::{info, warn};

use super::disk::Disk;
use super::place::Address;
use super::progress::Progress;
use super::segments::Journal;
use crate::runtime::{Shutdown, Stages};
use crate::types::{Result, Stage};

/// How often segments are checked for their age.
pub(super) const TRIM_INTERVAL: Duration = Duration::from_secs(5);
/// The disk is also looked at once this much has been written.
const DISK_CHECK_BYTES: u64 = 256 << 10;
/// How often a disk that is running out is warned of.
const DISK_WARNING_INTERVAL: Duration = Duration::from_secs(3600);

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
    /// The size of a segment in `directory`: small enough that trimming whole segments stays near
    /// the limit, and within what is kept free of a small disk.
    pub fn segment_bytes(&self, directory: &Path) -> Result<u64> {
        let reserve = Disk::at(directory)?.map_or(u64::MAX, Disk::reserve_bytes);
        Ok((self.bytes_max.min(reserve) / 8).clamp(64 << 10, 32 << 20))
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

/// Trims one journal behind its attached readers, and holds its writer back while it is full.
pub struct Trimmer {
    pub(super) journal: Journal,
    retention: Retention,
    readers: Vec<(Stage, Progress)>,
    stages: Stages,
    shutdown: Shutdown,
    /// The state that was last warned of, so that the warning is not repeated.
    warned_of: Room,
    warned_of_disk: Option<Instant>,
    trimmed: Instant,
    /// The most that the disk had room for, and the journal's end when that was found.
    disk_limit: Option<(u64, Address)>,
}

impl Trimmer {
    pub fn new(
        journal: Journal,
        retention: Retention,
        readers: Vec<(Stage, Progress)>,
        stages: Stages,
        shutdown: Shutdown,
    ) -> Self {
        Self {
            journal,
            retention,
            readers,
            stages,
            shutdown,
            warned_of: Room::Free,
            warned_of_disk: None,
            trimmed: Instant::now(),
            disk_limit: None,
        }
    }

    fn attached(&self) -> impl Iterator<Item = &(Stage, Progress)> {
        (self.readers.iter()).filter(|(stage, _)| !self.stages.is_detached(*stage))
    }

    fn holding(&self) -> Vec<Progress> {
        self.attached().map(|(_, reader)| reader.clone()).collect()
    }

    /// The start of the oldest segment that the readers may still read.
    pub(super) fn needed(&self) -> Result<Address> {
        if self.journal.size_bytes() == 0 {
            return Ok(Address::default());
        }
        self.journal.segment_of(
            self.journal
                .needed_from(slowest_batch(&self.journal, &self.holding()))?
                .max(self.journal.start()),
        )
    }

    /// Trims if that is due, and says whether it was. It blocks while a reader holds a full
    /// journal, until that reader has moved on or is detached, or a shutdown comes.
    pub(super) fn make_room(&mut self) -> Result<bool> {
        let end = self.journal.tail().end;
        let disk_limit = match self.disk_limit {
            Some((limit, at)) if end.0.saturating_sub(at.0) < DISK_CHECK_BYTES => limit,
            _ => self.look_at_disk()?,
        };
        let is_full = self.journal.size_bytes() > self.retention.bytes_max.min(disk_limit);
        if !is_full && self.trimmed.elapsed() < TRIM_INTERVAL {
            return Ok(false);
        }
        let mut blamed = None;
        loop {
            // Noted before trimming, so that a move or an order in between still ends the wait.
            let changed = self.stages.changed();
            let slowest = self.slowest_reader();
            let room = self.trim()?;
            self.warn_of(room);
            let Some((stage, reader, batch)) = slowest.filter(|_| room == Room::HeldByReader)
            else {
                break;
            };
            self.stages.set_journal_holder(Some(stage));
            if let Some((holder, error)) = self.stages.full_journal()
                && blamed.replace(holder) != Some(holder)
            {
                warn!("{error}");
            }
            let moved = async {
                tokio::select! {
                    _ = reader.when(|now| now.durable.cursor.batch != batch) => {}
                    () = changed => {}
                }
            };
            // Another reader may have gone back meanwhile, as the feed does to send again.
            self.shutdown.wait_at_most(TRIM_INTERVAL, moved);
            if self.shutdown.is_requested() {
                blamed = None;
                break;
            }
        }
        self.stages.set_journal_holder(None);
        if blamed.is_some() {
            info!("the journal has room again");
        }
        self.trimmed = Instant::now();
        Ok(true)
    }

    fn trim(&mut self) -> Result<Room> {
        let retention = Retention {
            bytes_max: self.retention.bytes_max.min(self.look_at_disk()?),
            ..self.retention
        };
        let _orders = self.stages.hold_orders();
        retention.trim(&self.journal, &self.holding())
    }

    /// The size that the disk allows the journal. It warns if the journal is over that.
    fn look_at_disk(&mut self) -> Result<u64> {
        let bytes = self.journal.size_bytes();
        let disk = Disk::at(self.journal.directory())?;
        let limit = disk.map_or(u64::MAX, |disk| disk.journal_bytes_max(bytes));
        self.disk_limit = Some((limit, self.journal.tail().end));
        if let Some(disk) = disk.filter(|_| bytes > limit)
            && (self.warned_of_disk).is_none_or(|at| at.elapsed() >= DISK_WARNING_INTERVAL)
        {
            self.warned_of_disk = Some(Instant::now());
            warn!(
                "the disk is running out, with {} free, so the journal is trimmed at {} and \
                 `replay` reaches less far back; free disk space, or lower --journal-max-size",
                ByteSize(disk.free_bytes),
                ByteSize(limit)
            );
        }
        Ok(limit)
    }

    /// The reader whose durable checkpoint is furthest back, and the batch that it is in.
    fn slowest_reader(&self) -> Option<(Stage, Progress, Address)> {
        self.attached()
            .map(|(stage, reader)| (*stage, reader.clone(), reader.durable().cursor.batch))
            .min_by_key(|(.., batch)| *batch)
    }

    fn warn_of(&mut self, room: Room) {
        let warning = match room {
            Room::Free => return,
            Room::HeldByReader => {
                "the journal is full, and takes no more until the slowest stage has caught up"
            }
            Room::HeldByTransaction if self.journal.size_bytes() <= self.retention.bytes_max => {
                "the journal cannot be trimmed until an unfinished transaction ends"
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

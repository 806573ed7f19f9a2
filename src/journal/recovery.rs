//! Opens a journal after any kind of stop: finds its end, and cuts a torn tail.

use std::fs::{self, File};
use std::path::Path;

use tracing::warn;

use super::appender::Appender;
use super::builder::Builder;
use super::format::codec::{self, Record};
use super::frame::MAGIC;
use super::place::{Address, Cursor};
use super::reader::decode;
use super::segments::{Journal, Segment, Tail};
use super::state::JournalState;
use crate::runtime::files;
use crate::types::{Context, Result};

/// Opens the journal for writing. The caller must be the only process that does so.
pub fn recover(directory: &Path, segment_bytes: u64) -> Result<(Journal, Builder)> {
    files::create_directory(directory)?;
    let journal = Journal::list(directory)?;
    for start in journal.segment_starts().into_iter().rev() {
        let segment = journal.open_segment(start)?;
        let (state, tail) = read_intact(&segment)?;
        cut_tail(&segment, tail.end)?;
        if tail.end > start {
            journal.set_outstanding(state.outstanding().into());
            journal.publish(tail);
            return Ok((
                journal,
                Builder::new(state, tail.end, Some(start), segment_bytes),
            ));
        }
        journal.remove_segment(start)?;
    }
    let builder = Builder::new(
        JournalState::default(),
        Address::default(),
        None,
        segment_bytes,
    );
    Ok((journal, builder))
}

impl Journal {
    /// Makes the builder's batch durable, while no `Writer` runs.
    pub fn append_now(&self, builder: &mut Builder) -> Result<()> {
        let mut appender = Appender::new(self.clone());
        (builder.seal().iter()).try_for_each(|batch| appender.write(batch))?;
        appender.sync()
    }

    /// Reads every batch, and fails at damage or at a segment that is missing.
    pub fn check(&self) -> Result<()> {
        let starts = self.segment_starts();
        let ends = starts.iter().copied().skip(1).chain([self.tail().end]);
        for (start, end) in starts.iter().zip(ends) {
            let segment = self.open_segment(*start)?;
            let mut next = *start;
            while next < end {
                let batch = segment.read_batch(next)?;
                next = batch.ok_or_else(|| segment.damaged(next))?.next;
            }
        }
        Ok(())
    }

    /// What its events add up to so far, for an observer.
    pub fn state(&self) -> Result<JournalState> {
        for start in self.segment_starts().into_iter().rev() {
            let (state, tail) = read_intact(&self.open_segment(start)?)?;
            if tail.end > start {
                return Ok(state);
            }
        }
        Ok(JournalState::default())
    }
}

/// Replays the segment's batches as far as they are whole, and says where that is.
fn read_intact(segment: &Segment) -> Result<(JournalState, Tail)> {
    read_before(segment, Address(u64::MAX))
}

/// The same, for the batches that start before `limit`.
pub(super) fn read_before(segment: &Segment, limit: Address) -> Result<(JournalState, Tail)> {
    read_until(segment, Cursor::start_of(limit))
}

/// The same, for the records before `limit`. The tail is that of the last one's batch.
pub(super) fn read_until(segment: &Segment, limit: Cursor) -> Result<(JournalState, Tail)> {
    let mut state = JournalState::default();
    let mut last = segment.start;
    let mut end = segment.start;
    while Cursor::start_of(end) < limit
        && let Some(batch) = segment.read_batch(end)?
    {
        let mut at = Cursor::start_of(end);
        while at.batch == end && at < limit {
            let (record, next) = decode(&batch, at)?;
            match record {
                Record::State(json) => state = codec::state_from_json(json)?,
                Record::Event(event) => state.apply(at, &event),
                Record::Masked(json) => state.masked = codec::masked_from_json(json)?,
                Record::Relation(_) | Record::Change { .. } => {}
            }
            at = next;
        }
        last = end;
        end = batch.next;
    }
    let position = state.position;
    Ok((
        state,
        Tail {
            end,
            position,
            last,
        },
    ))
}

/// Cuts the segment at `end`, unless what follows was once durable: that is damage.
fn cut_tail(segment: &Segment, end: Address) -> Result<()> {
    let path = &segment.path;
    let intact_bytes = end.0 - segment.start.0;
    let torn_bytes = segment.file.metadata()?.len() - intact_bytes;
    let file = File::options()
        .write(true)
        .open(path)
        .context(|| path.display())?;
    if torn_bytes > 0 {
        if was_durable(segment, end)? {
            return Err(segment.damaged(end));
        }
        warn!(
            "cutting {torn_bytes} bytes of an unfinished write from {}",
            path.display()
        );
        file.set_len(intact_bytes)?;
    }
    // A killed writer may have left whole batches in the page cache only, and
    // they are about to be confirmed to the slot.
    file.sync_all().context(|| path.display())
}

/// Whether a later frame proves that the bytes at `address` had been synced.
/// Power loss can keep later writes and drop earlier ones, so a later frame alone proves nothing.
fn was_durable(segment: &Segment, address: Address) -> Result<bool> {
    let bytes = fs::read(&segment.path)?;
    for offset in memchr::memmem::find_iter(&bytes, &MAGIC) {
        let candidate = segment.start.plus(offset);
        if candidate > address
            && segment
                .read_frame(candidate, &mut Vec::new())?
                .is_some_and(|frame| frame.synced > address)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

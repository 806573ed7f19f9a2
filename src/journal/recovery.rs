//! Opens a journal after any kind of stop: finds its end, and cuts a torn tail.

use std::fs::{self, File};
use std::path::Path;

use tracing::warn;

use super::builder::Builder;
use super::frame::MAGIC;
use super::reader::decode;
use super::record::{Address, Cursor, Record};
use super::segments::{Journal, Segment, Tail};
use super::state::JournalState;
use crate::runtime::files;
use crate::types::{Context, Result};

/// The caller must be the only process that has the journal open for writing.
pub fn recover(directory: &Path, segment_bytes: u64) -> Result<(Journal, Builder)> {
    files::create_directory(directory)?;
    let journal = Journal::list(directory)?;
    for start in journal.segment_starts().into_iter().rev() {
        let segment = journal.open_segment(start)?;
        let (journal_state, last, end) = read_intact(&segment)?;
        cut_tail(&segment, end)?;
        if end > start {
            journal.publish(Tail {
                end,
                position: journal_state.position,
                last,
            });
            return Ok((
                journal,
                Builder::new(journal_state, end, Some(start), segment_bytes),
            ));
        }
        journal.remove_segment(start)?;
    }
    Ok((
        journal,
        Builder::new(
            JournalState::default(),
            Address::default(),
            None,
            segment_bytes,
        ),
    ))
}

impl Journal {
    /// What its events add up to so far, for an observer.
    pub fn state(&self) -> Result<JournalState> {
        for start in self.segment_starts().into_iter().rev() {
            let (journal_state, _, end) = read_intact(&self.open_segment(start)?)?;
            if end > start {
                return Ok(journal_state);
            }
        }
        Ok(JournalState::default())
    }
}

/// Adds up the segment's batches as far as they are whole. Returns where the last of them starts and ends.
fn read_intact(segment: &Segment) -> Result<(JournalState, Address, Address)> {
    let mut journal_state = JournalState::default();
    let (mut last, mut end) = (segment.start, segment.start);
    while let Some(batch) = segment.read_batch(end)? {
        let mut at = Cursor {
            batch: end,
            offset: 0,
        };
        while at.batch == end {
            let (record, next) = decode(&batch, at)?;
            match record {
                Record::JournalState(json) => journal_state = serde_json::from_str(json)?,
                Record::Event(event) => journal_state.note(at, &event),
                Record::Masked(json) => journal_state.masked = serde_json::from_str(json)?,
                Record::Relation(_) | Record::Change { .. } => {}
            }
            at = next;
        }
        (last, end) = (end, batch.next);
    }
    Ok((journal_state, last, end))
}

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

/// Whether a later frame testifies that the bytes at `address` had been synced.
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

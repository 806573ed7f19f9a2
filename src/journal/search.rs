//! Finds a position or a time: by bisection over the segments, then along the headers of one.

use serde::{Deserialize, Serialize};

use super::event::{Commit, Event};
use super::frame::Preface;
use super::place::{Address, Cursor};
use super::reader::Reader;
use super::segments::Journal;
use crate::types::{Error, Mark, Moment, Position, Result, Timestamp};

/// How far `time_at` reads ahead.
const NEAR_BYTES: usize = 4 << 20;

/// The range of commits that the journal holds whole. It is part of `status --json`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retained {
    pub from: Position,
    pub from_time: Timestamp,
    pub to: Position,
    /// Nothing has been trimmed, so a store or a feed can start from nothing.
    pub has_first_copy: bool,
}

impl Retained {
    pub fn reaches_back_to(&self, moment: Moment) -> bool {
        match moment {
            Moment::Position(position) => position >= self.from,
            Moment::Time(time) => time >= self.from_time,
        }
    }

    /// The error for a moment outside the range.
    pub fn refuse(&self, moment: Moment) -> Error {
        let Self {
            from,
            from_time,
            to,
            ..
        } = self;
        Error::not_found(format!(
            "{moment} is outside what the journal retains: from {from} ({from_time}) to {to}"
        ))
        .remedy(
            "choose a point in that range; --journal-max-age and --journal-max-size decide how \
             much is kept",
        )
    }
}

impl Journal {
    /// Finds where `is_before` stops holding: the last batch that it holds for, and the preface of
    /// the next, each if there is one. It must hold for a prefix of the journal and no more.
    fn bisect(
        &self,
        is_before: impl Fn(&Preface) -> bool,
    ) -> Result<(Option<Address>, Option<Preface>)> {
        let end = self.tail().end;
        let mut starts = self.segment_starts();
        starts.retain(|start| *start < end);
        let (mut low, mut high) = (0, starts.len());
        let mut after = None;
        while low < high {
            let middle = low.midpoint(high);
            let segment = self.open_segment(starts[middle])?;
            let first = segment.expect_frame(segment.start, &mut Vec::new())?;
            if is_before(&first.preface) {
                low = middle + 1;
            } else {
                high = middle;
                after = Some(first.preface);
            }
        }
        let Some(&start) = starts[..low].last() else {
            return Ok((None, after));
        };
        let segment = self.open_segment(start)?;
        let end = starts.get(low).copied().unwrap_or(end);
        let mut found = start;
        let mut next = start;
        let mut starts_batch = true;
        while next < end {
            let (header, _) = segment
                .read_header(next)?
                .ok_or_else(|| segment.damaged(next))?;
            if !is_before(&header.preface) {
                // Skipping is decided on this header alone, so it has to be checked.
                segment.expect_frame(next, &mut Vec::new())?;
                return Ok((Some(found), Some(header.preface)));
            }
            if starts_batch {
                found = next;
            }
            next = header.end();
            starts_batch = !header.continues;
        }
        Ok((Some(found), after))
    }

    /// A reader that has not passed the first commit at or after `moment`.
    pub fn reader_near(&self, moment: Moment) -> Result<Reader> {
        let (found, _) = self.bisect(|preface| match moment {
            Moment::Position(position) => preface.position <= position,
            Moment::Time(time) => preface.commit_time < time,
        })?;
        Reader::new(
            self.clone(),
            Cursor::start_of(found.unwrap_or(self.start())),
        )
    }

    fn first_commit(&self, moment: Moment) -> Result<Option<Commit>> {
        let mut reader = self.reader_near(moment)?;
        while let Some((_, event)) = reader.next_event()? {
            if let Event::Commit(commit) = event
                && !commit.is_before(moment)
            {
                return Ok(Some(commit));
            }
        }
        Ok(None)
    }

    /// A moment as a position. That of a time is just before the first commit at or after it, or
    /// else the journal's end.
    pub fn position_of(&self, moment: Moment) -> Result<Position> {
        match moment {
            Moment::Position(position) => Ok(position),
            Moment::Time(_) => Ok(self
                .first_commit(moment)?
                .map_or(self.tail().position, |commit| Position(commit.lsn.0))),
        }
    }

    /// The time of the first commit or mark from `cursor` on, if it is near.
    pub fn time_at(&self, cursor: Cursor) -> Result<Option<Timestamp>> {
        let mut reader = Reader::new(self.clone(), cursor)?;
        while reader.cursor().batch < cursor.batch.plus(NEAR_BYTES) {
            match reader.next_event()? {
                Some((
                    _,
                    Event::Commit(Commit { time, .. })
                    | Event::Mark {
                        mark: Mark { time, .. },
                        ..
                    },
                )) => return Ok(Some(time)),
                Some(_) => {}
                None => break,
            }
        }
        Ok(None)
    }

    /// What can still be read. `None` until the first copy is done.
    pub fn retained(&self) -> Result<Option<Retained>> {
        let start = self.start();
        let to = self.tail().position;
        if to == Position::default() {
            return Ok(None);
        }
        if start == Address::default() {
            let copy = self.first_commit(Moment::Position(Position::default()))?;
            return Ok(copy.map(|copy| Retained {
                from: Position(copy.lsn.0),
                from_time: copy.time,
                to,
                has_first_copy: true,
            }));
        }
        // The oldest commits may belong to transactions whose first changes are gone.
        let (from, time) = match self.bisect(|preface| preface.open_since < start)? {
            (_, Some(whole)) => (whole.position, Timestamp(whole.commit_time.0 + 1)),
            (_, None) => (to, Timestamp::now()),
        };
        Ok(Some(Retained {
            from,
            from_time: time,
            to,
            has_first_copy: false,
        }))
    }
}

//! Finds a position or a time: by bisection over the segments, then along the headers of one.

use serde::{Deserialize, Serialize};

use super::frame::{HEADER_BYTES, Preface};
use super::reader::Reader;
use super::record::{Address, Commit, Cursor, Event};
use super::segments::Journal;
use crate::types::{Error, Mark, Moment, Position, Result, Timestamp};

const NEAR_BYTES: usize = 4 << 20;

/// The commits that the journal holds whole.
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

    pub fn refuse(&self, moment: Moment) -> Error {
        let Self {
            from,
            from_time,
            to,
            ..
        } = self;
        Error::halt(format!(
            "{moment} is outside what the journal retains: from {from} ({from_time}) to {to}"
        ))
        .remedy(
            "choose a point in that range; --journal-max-age and --journal-max-size decide how much is kept",
        )
    }
}

impl Journal {
    /// The last batch whose preface `is_before` holds for, if any, and the preface after it, if any.
    /// It must hold for some first part of the journal and no more.
    fn bisect(
        &self,
        is_before: impl Fn(&Preface) -> bool,
    ) -> Result<(Option<Address>, Option<Preface>)> {
        let end = self.tail().end;
        let mut starts = self.segment_starts();
        starts.retain(|start| *start < end);
        let (mut low, mut high, mut after) = (0, starts.len(), None);
        while low < high {
            let middle = low.midpoint(high);
            let segment = self.open_segment(starts[middle])?;
            let first = segment
                .read_frame(segment.start, &mut Vec::new())?
                .ok_or_else(|| segment.damaged(segment.start))?;
            match is_before(&first.preface) {
                true => low = middle + 1,
                false => (high, after) = (middle, Some(first.preface)),
            }
        }
        let Some(&start) = starts[..low].last() else {
            return Ok((None, after));
        };
        let (segment, end) = (
            self.open_segment(start)?,
            starts.get(low).copied().unwrap_or(end),
        );
        let (mut found, mut next, mut continued) = (start, start, false);
        while next < end {
            let (header, _) = segment
                .read_header(next)?
                .ok_or_else(|| segment.damaged(next))?;
            if !is_before(&header.preface) {
                // Skipping is decided on this header alone, so it has to be checked.
                segment
                    .read_frame(next, &mut Vec::new())?
                    .ok_or_else(|| segment.damaged(next))?;
                return Ok((Some(found), Some(header.preface)));
            }
            found = if continued { found } else { next };
            (next, continued) = (
                next.plus(HEADER_BYTES + header.payload_bytes),
                header.continues,
            );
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
            Cursor {
                batch: found.unwrap_or(self.start()),
                offset: 0,
            },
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

    /// For a time: the position just before the first commit at or after it, or the journal's end.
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

    /// `None` until the first copy is done.
    pub fn retained(&self) -> Result<Option<Retained>> {
        let (start, to) = (self.start(), self.tail().position);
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

//! How much of a table one statement reads. Pure.
//!
//! A statement holds the table's lock until it ends, and DDL that waits for that lock has the
//! application's writes queue behind it. So a table is read in stretches, each sized by how the
//! last one went, and the server cancels one that takes too long.

use std::ops::Range;
use std::time::Duration;

/// No page has this many rows, at any block size.
const SLOTS_PER_PAGE: u64 = 2048;
const SLOTS_MAX: u64 = SLOTS_PER_PAGE << 15;
/// Below the default `deadlock_timeout`: a statement that waits for our lock has it before it
/// looks for a deadlock.
const TIME_LIMIT: Duration = Duration::from_millis(750);
const BYTES_WANTED: usize = 1 << 20;
/// A stretch with more is thrown away, and read again in parts. A single row may be larger.
const BYTES_MAX: usize = 6 << 20;

/// A place for a row: its page times `SLOTS_PER_PAGE`, plus its number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slot(u64);

impl Slot {
    pub fn of_page(page: u64) -> Self {
        Self(page * SLOTS_PER_PAGE)
    }

    /// As Postgres writes a `ctid`.
    pub fn tid(self) -> String {
        format!(
            "({},{})",
            (self.0 / SLOTS_PER_PAGE).min(u32::MAX.into()),
            self.0 % SLOTS_PER_PAGE
        )
    }
}

/// What a stretch turned out to hold.
#[derive(Clone, Copy)]
pub(super) struct Measure {
    pub time: Duration,
    pub bytes: usize,
    pub rows: u64,
}

/// The size and the time limit of the next stretch, adapted after each one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    slots: u64,
    /// What a single row has turned out to need.
    row_time_limit: Duration,
    /// Every statement plans all partitions, so none is quicker than one for a single row.
    is_through_root: bool,
    rows_wanted: u64,
}

fn length(stretch: &Range<Slot>) -> u64 {
    stretch.end.0 - stretch.start.0
}

/// The most that a stretch may hold. A single row has no limit, since it cannot be split.
pub(super) fn bytes_max(stretch: &Range<Slot>) -> usize {
    if length(stretch) > 1 {
        BYTES_MAX
    } else {
        usize::MAX
    }
}

impl Pace {
    /// With a `rate` in rows a second, a stretch holds about a quarter of a second's rows.
    pub fn new(rate: Option<u32>, is_through_root: bool) -> Self {
        Self {
            slots: SLOTS_PER_PAGE * if rate.is_some() { 1 } else { 64 },
            row_time_limit: TIME_LIMIT,
            is_through_root,
            rows_wanted: rate.map_or(u64::MAX, |rate| u64::from(rate / 4)),
        }
    }

    pub fn time_limit(&self, stretch: &Range<Slot>) -> Duration {
        if length(stretch) == 1 || self.is_through_root {
            self.row_time_limit
        } else {
            TIME_LIMIT
        }
    }

    /// Takes the next stretch off the front of what is `left`.
    pub fn cut(&self, left: &mut Range<Slot>) -> Range<Slot> {
        let stretch = left.start..left.end.min(Slot(left.start.0 + self.slots));
        left.start = stretch.end;
        stretch
    }

    /// Doubles the size after a quick and small stretch, and halves it after one near a limit.
    pub fn note_success(&mut self, stretch: &Range<Slot>, measure: Measure) {
        let slots = length(stretch);
        if slots == 1 && self.is_through_root {
            // Room for the stretches to grow beyond the time that planning takes.
            self.row_time_limit = self.row_time_limit.max(measure.time * 8);
        }
        let limit = if self.is_through_root {
            self.row_time_limit
        } else {
            TIME_LIMIT
        };
        let is_small = measure.time < limit / 5
            && measure.bytes < BYTES_WANTED
            && measure.rows * 2 <= self.rows_wanted;
        let is_large = measure.time > limit / 2 || measure.bytes > BYTES_MAX / 2;
        if is_small {
            self.slots = self.slots.max(slots * 2).min(SLOTS_MAX);
        } else if is_large {
            self.slots = slots.div_ceil(2);
        }
    }

    /// The stretch took too long, or held too much.
    pub fn note_overrun(&mut self, stretch: &Range<Slot>) {
        match length(stretch) {
            1 => self.row_time_limit = self.row_time_limit.saturating_mul(2),
            slots => self.slots = slots.div_ceil(4),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads 200 pages of `rows_per_page` rows. Returns the statements sent, and the longest that
    /// one ran.
    fn read(rows_per_page: u64, row_bytes: usize, overhead: Duration) -> (u32, Duration) {
        let mut pace = Pace::new(None, !overhead.is_zero());
        let mut left = Slot::of_page(0)..Slot::of_page(200);
        let mut read = 0;
        let mut statements = 0;
        let mut longest = Duration::ZERO;
        while !left.is_empty() {
            let stretch = pace.cut(&mut left);
            let is_row = |slot: &u64| (1..=rows_per_page).contains(&(slot % SLOTS_PER_PAGE));
            let rows = (stretch.start.0..stretch.end.0).filter(is_row).count();
            let bytes = rows * row_bytes;
            let time = overhead + Duration::from_micros(bytes as u64 / 100);
            statements += 1;
            longest = longest.max(time.min(pace.time_limit(&stretch)));
            if time > pace.time_limit(&stretch) || bytes > bytes_max(&stretch) {
                pace.note_overrun(&stretch);
                left.start = stretch.start;
            } else {
                pace.note_success(
                    &stretch,
                    Measure {
                        time,
                        bytes,
                        rows: rows as u64,
                    },
                );
                read += rows as u64;
            }
        }
        assert_eq!(read, 200 * rows_per_page);
        (statements, longest)
    }

    #[test]
    fn every_row_is_read_once_however_large_or_slow() {
        assert_eq!(read(100, 80, Duration::ZERO).0, 3);
        assert!(read(3, 20 << 20, Duration::ZERO).1 <= TIME_LIMIT);
        // One row takes a second, and no statement runs for two.
        assert_eq!(
            read(3, 100_000_000, Duration::ZERO).1,
            Duration::from_secs(1)
        );
        let (statements, _) = read(100, 80, Duration::from_secs(1));
        assert!(statements < 40, "{statements}");
    }
}

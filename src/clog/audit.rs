//! Lists aborts, at a cost in proportion to the result.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::abort::{Abort, AbortRecord};
use super::disk::Index;
use super::format::v1::{MICROS_PER_MINUTE, minute, wal_bucket};
use super::outcomes::Clog;
use super::page::PageNumber;
use crate::types::{Moment, Result, Timestamp, Xid, XidRange};

/// An answer holds about this many aborts and row counts.
const ANSWER_ITEMS: usize = 2000;
/// Beyond this many ranges, the last one takes in the rest.
const RANGES_MAX: usize = 10_000;

/// The aborts whose `position` or `time` is after `from`, and at or before `to`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Window {
    pub from: Option<Moment>,
    pub to: Option<Moment>,
}

impl Window {
    pub fn holds(&self, abort: &Abort) -> bool {
        let is_after = |moment| match moment {
            Moment::Position(position) => abort.position > position,
            Moment::Time(time) => abort.time > time,
        };
        self.from.is_none_or(is_after) && !self.to.is_some_and(is_after)
    }

    /// The index that serves, and the buckets in it.
    fn buckets(&self) -> Option<(Index, std::ops::Range<u64>)> {
        let by_time = matches!(self.from.or(self.to)?, Moment::Time(_));
        let bucket = |moment: Option<Moment>| match (moment?, by_time) {
            (Moment::Time(time), true) => Some(minute(time)),
            (Moment::Position(position), false) => Some(wal_bucket(position)),
            _ => None,
        };
        Some((
            if by_time {
                Index::Time
            } else {
                Index::Position
            },
            bucket(self.from).unwrap_or(0)..bucket(self.to).map_or(u64::MAX, |last| last + 1),
        ))
    }
}

/// Where a window's aborts are, and where the clog cannot vouch for the list.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overview {
    pub ranges: Vec<XidRange>,
    /// The xids whose aborts may be missing, each range with the reason.
    pub unknown: Vec<(XidRange, String)>,
    /// Below this xid, aborts have been removed for their age.
    pub expired: Xid,
}

impl Clog {
    pub(super) fn overview(&mut self, window: Window) -> Result<Overview> {
        self.write()?;
        let mut ranges = vec![XidRange {
            start: Xid(0),
            end: Xid(u64::MAX),
        }];
        if let Some((index, buckets)) = window.buckets() {
            ranges.clear();
            for page in self
                .disk
                .indexed(index, buckets)
                .collect::<Result<BTreeSet<PageNumber>>>()?
            {
                let full = ranges.len() >= RANGES_MAX;
                match ranges.last_mut() {
                    Some(last) if full || last.end == page.xids().start => {
                        last.end = page.xids().end
                    }
                    _ => ranges.push(page.xids()),
                }
            }
        }
        let end = self.head.asked.map_or(Xid(u64::MAX), |asked| asked.start);
        let lost = self.head.began_late.then(|| {
            (
                XidRange { start: Xid(0), end },
                "the clog was rebuilt from a trimmed journal".into(),
            )
        });
        let forgotten = self
            .head
            .forgotten
            .iter()
            .map(|range| (*range, "the source had forgotten them".into()));
        Ok(Overview {
            ranges,
            unknown: lost.into_iter().chain(forgotten).collect(),
            expired: self.head.expired,
        })
    }

    /// The first aborts of the range, in xid order; none means that there are no more.
    pub(super) fn aborts_in(&mut self, range: XidRange) -> Result<Vec<AbortRecord>> {
        self.write()?;
        let mut found = Vec::new();
        let mut items = 0;
        for number in self
            .disk
            .aborts
            .numbers(PageNumber::of(range.start).0..PageNumber::of(range.end).0 + 1)
        {
            for record in self
                .disk
                .aborts
                .get(number?)?
                .iter()
                .filter(|record| range.contains(record.abort.xid))
            {
                items += 1 + record.abort.tables.len();
                found.push(record.clone());
                if items >= ANSWER_ITEMS {
                    return Ok(found);
                }
            }
        }
        Ok(found)
    }

    /// The last aborts below `end`, the highest xid first.
    pub fn aborts_below(&mut self, end: Xid, count: usize) -> Result<Vec<AbortRecord>> {
        self.write()?;
        let mut found = Vec::new();
        let mut items = 0;
        for number in self.disk.aborts.numbers(0..PageNumber::of(end).0 + 1).rev() {
            for record in self
                .disk
                .aborts
                .get(number?)?
                .iter()
                .rev()
                .filter(|record| record.abort.xid < end)
            {
                if found.len() >= count || items >= ANSWER_ITEMS {
                    return Ok(found);
                }
                items += 1 + record.abort.tables.len();
                found.push(record.clone());
            }
        }
        Ok(found)
    }

    /// For each minute in which xids ended: its start, and how many did.
    pub(super) fn ended(&mut self) -> Result<Vec<(Timestamp, u64)>> {
        self.write()?;
        let count = |minute: Result<u64>| {
            minute.and_then(|minute| {
                Ok((
                    Timestamp((minute * MICROS_PER_MINUTE) as i64),
                    *self.disk.ended.get(minute)?,
                ))
            })
        };
        self.disk.ended.numbers(0..u64::MAX).map(count).collect()
    }
}

//! Transaction ids. They order by assignment; only commit LSNs give commit order.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// An xid as the stream sends it. It wraps, so it has no order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Xid32(pub u32);

/// `epoch << 32 | xid32`, equal to `pg_current_xact_id()`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Xid(pub u64);

impl Xid {
    /// For what happens outside any transaction.
    pub const NONE: Self = Self(0);
    /// The xmin of copied rows: committed before every snapshot.
    pub const FROZEN: Self = Self(2);

    /// False for the three xids that Postgres skips at each wrap.
    pub fn is_normal(self) -> bool {
        self.0 as u32 > 2
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl Xid32 {
    /// The 64-bit xid closest to `near`. Postgres keeps every xid still in use
    /// within 2^31 of its next one, so any recent xid serves as `near`.
    pub fn widen(self, near: Xid) -> Xid {
        let distance = self.0.wrapping_sub(near.0 as u32) as i32;
        Xid(near
            .0
            .checked_add_signed(distance.into())
            .unwrap_or(self.0.into()))
    }
}

impl fmt::Display for Xid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The xids from `start` up to, and not including, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct XidRange {
    pub start: Xid,
    pub end: Xid,
}

impl XidRange {
    pub fn iter(self) -> impl Iterator<Item = Xid> {
        (self.start.0..self.end.0).map(Xid)
    }

    pub fn contains(self, xid: Xid) -> bool {
        (self.start..self.end).contains(&xid)
    }

    /// The xids that both have, if any.
    pub fn meet(self, other: Self) -> Option<Self> {
        Some(Self {
            start: self.start.max(other.start),
            end: self.end.min(other.end),
        })
        .filter(|both| both.start < both.end)
    }

    /// Whether one of the ascending `ranges` holds `xid`.
    pub fn any_contains(ranges: &[Self], xid: Xid) -> bool {
        ranges
            .get(ranges.partition_point(|range| range.end <= xid))
            .is_some_and(|range| range.contains(xid))
    }

    /// Adds `xid` to ascending `ranges`, growing the last one where it can.
    pub fn push(ranges: &mut Vec<Self>, xid: Xid) {
        match ranges.last_mut() {
            Some(last) if last.end == xid => last.end = xid.next(),
            _ => ranges.push(Self {
                start: xid,
                end: xid.next(),
            }),
        }
    }
}

/// A sparse bitmap: one transaction can have millions of neighbouring subxids.
#[derive(Clone, Debug, Default)]
pub struct XidSet(BTreeMap<u64, u64>);

impl XidSet {
    pub fn insert(&mut self, xid: Xid) {
        *self.0.entry(xid.0 / 64).or_default() |= 1 << (xid.0 % 64);
    }

    pub fn remove(&mut self, xid: Xid) {
        self.0
            .entry(xid.0 / 64)
            .and_modify(|word| *word &= !(1 << (xid.0 % 64)));
    }

    pub fn contains(&self, xid: Xid) -> bool {
        self.0
            .get(&(xid.0 / 64))
            .is_some_and(|word| word >> (xid.0 % 64) & 1 == 1)
    }

    pub fn ranges(&self) -> Vec<XidRange> {
        let mut ranges = Vec::new();
        for (index, word) in &self.0 {
            for bit in (0..64).filter(|bit| word >> bit & 1 == 1) {
                XidRange::push(&mut ranges, Xid(index * 64 + bit));
            }
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn widening_picks_the_epoch_on_either_side_of_a_wrap() {
        let wrap = 7 << 32;
        assert_eq!(Xid32(u32::MAX - 4).widen(Xid(wrap + 10)), Xid(wrap - 5));
        assert_eq!(Xid32(10).widen(Xid(wrap - 5)), Xid(wrap + 10));
        assert_eq!(Xid32(900).widen(Xid(700)), Xid(900));
        assert_eq!(Xid32(u32::MAX).widen(Xid(700)), Xid(u32::MAX.into()));
    }
}

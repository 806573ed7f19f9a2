//! A multiset of rows in a fixed size. Pure.

use std::collections::BTreeSet;

use twox_hash::XxHash3_128;

use crate::row::Layout;

const BUCKETS: usize = 1 << 14;

/// Chosen by a row's key, so that the row stays in its bucket when it is updated between two passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bucket(usize);

pub struct Buckets {
    sums: Vec<u128>,
    pub rows: u64,
    key: Vec<u8>,
}

impl Buckets {
    pub fn new() -> Self {
        Self {
            sums: vec![0; BUCKETS],
            rows: 0,
            key: Vec::new(),
        }
    }

    /// A sum, where exclusive or would let two equal rows cancel.
    pub fn add(&mut self, layout: &Layout, row: &str) -> Bucket {
        let hash = XxHash3_128::oneshot(row.as_bytes());
        let place = match layout.relation.key.is_empty() {
            true => hash,
            false => {
                self.key.clear();
                layout.write_key_values(&mut self.key, row);
                XxHash3_128::oneshot(&self.key)
            }
        };
        let bucket = (place >> 64) as usize % BUCKETS;
        self.sums[bucket] = self.sums[bucket].wrapping_add(hash);
        self.rows += 1;
        Bucket(bucket)
    }

    pub fn differing(&self, other: &Self) -> BTreeSet<Bucket> {
        (0..BUCKETS)
            .filter(|&bucket| self.sums[bucket] != other.sums[bucket])
            .map(Bucket)
            .collect()
    }
}

//! A multiset of rows in a fixed size. Pure.

use std::collections::BTreeSet;

use twox_hash::XxHash3_128;

use crate::row::Layout;

const BUCKETS: usize = 1 << 14;

/// A bucket's number. It is chosen by the key, so that a row stays in its bucket when it is updated
/// between two passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bucket(usize);

/// For each bucket, the sum of its rows' hashes.
pub struct Buckets {
    sums: Vec<u128>,
    pub rows: u64,
    /// A buffer, reused for each row.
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

    /// Adds a row, and returns its bucket. With XOR in place of a sum, two equal rows would cancel.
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

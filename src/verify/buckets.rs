//! A multiset of rows in a fixed size. Pure.

use twox_hash::XxHash3_128;

const BUCKETS: usize = 1 << 14;

pub struct Buckets {
    sums: Vec<u128>,
    pub rows: u64,
}

fn hash(row: &[u8]) -> (usize, u128) {
    let hash = XxHash3_128::oneshot(row);
    ((hash >> 64) as usize % BUCKETS, hash)
}

impl Buckets {
    pub fn new() -> Self {
        Self { sums: vec![0; BUCKETS], rows: 0 }
    }

    /// A sum, where exclusive or would let two equal rows cancel.
    pub fn add(&mut self, row: &[u8]) {
        let (bucket, hash) = hash(row);
        self.sums[bucket] = self.sums[bucket].wrapping_add(hash);
        self.rows += 1;
    }

    pub fn equals(&self, other: &Self) -> bool {
        self.sums == other.sums
    }

    /// Whether this row is in a bucket in which the two differ.
    pub fn is_in_doubt(&self, other: &Self, row: &[u8]) -> bool {
        let (bucket, _) = hash(row);
        self.sums[bucket] != other.sums[bucket]
    }
}

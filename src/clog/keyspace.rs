//! One kind of value in sled, by number, with its changes held back until the next batch.

use std::borrow::Cow;
use std::collections::{BTreeMap, btree_map::Entry};
use std::ops::Range;

use super::damage::{ContentChecksum, damaged};
use super::format::convert::Value;
use super::format::v1::{self, key};
use crate::types::Result;

/// The values under one key prefix. A number that has none reads as the default, which is not
/// stored.
pub struct Keyspace<T> {
    db: sled::Db,
    prefix: u8,
    changed: BTreeMap<u64, T>,
}

pub fn last_number(key: &[u8]) -> Result<u64> {
    v1::last_number(key).ok_or_else(|| damaged("a key is too short"))
}

impl<T: Clone + Default + PartialEq + Value> Keyspace<T> {
    pub fn new(db: &sled::Db, prefix: u8) -> Self {
        Self {
            db: db.clone(),
            prefix,
            changed: BTreeMap::new(),
        }
    }

    fn stored(db: &sled::Db, prefix: u8, number: u64) -> Result<T> {
        db.get(key(prefix, &[number]))?
            .map_or_else(|| Ok(T::default()), |bytes| T::decode(&bytes))
    }

    pub fn get(&self, number: u64) -> Result<Cow<'_, T>> {
        self.changed.get(&number).map_or_else(
            || Self::stored(&self.db, self.prefix, number).map(Cow::Owned),
            |value| Ok(Cow::Borrowed(value)),
        )
    }

    /// The value, to be changed in place and written with the next batch.
    pub fn change(&mut self, number: u64) -> Result<&mut T> {
        Ok(match self.changed.entry(number) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Self::stored(&self.db, self.prefix, number)?),
        })
    }

    pub fn remove(&mut self, number: u64) {
        self.changed.insert(number, T::default());
    }

    /// The numbers in `range` that have a written value. Pending changes are not seen.
    pub fn numbers(
        &self,
        range: Range<u64>,
    ) -> impl DoubleEndedIterator<Item = Result<u64>> + use<T> {
        self.db
            .range(
                key(self.prefix, &[range.start])..key(self.prefix, &[range.end.max(range.start)]),
            )
            .keys()
            .map(|key| last_number(&key?))
    }

    /// The numbers from `first` on, written or pending. One that is both comes twice.
    pub fn all_numbers_from(&self, first: u64) -> Result<Vec<u64>> {
        self.numbers(first..u64::MAX)
            .chain(self.changed.range(first..).map(|(number, _)| Ok(*number)))
            .collect()
    }

    pub fn changed_count(&self) -> usize {
        self.changed.len()
    }

    /// Moves the pending changes into `batch`, and keeps `checksum` up with them.
    pub fn drain_into(
        &mut self,
        batch: &mut sled::Batch,
        checksum: &mut ContentChecksum,
    ) -> Result<()> {
        for (number, value) in std::mem::take(&mut self.changed) {
            let key = key(self.prefix, &[number]);
            self.db
                .get(&key)?
                .iter()
                .for_each(|old| checksum.remove(old));
            if value == T::default() {
                batch.remove(key);
                continue;
            }
            let bytes = value.encode()?;
            checksum.add(&bytes);
            batch.insert(key, bytes);
        }
        Ok(())
    }
}

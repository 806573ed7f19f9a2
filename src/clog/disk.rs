//! The clog in sled. Changes wait in memory and go out in one batch with the checkpoint.
//!
//! A key is a shelf's letter and one or two numbers.

use std::borrow::Cow;
use std::collections::{BTreeMap, btree_map::Entry};
use std::ops::Range;
use std::path::Path;

use serde::{Serialize, de::DeserializeOwned};

use super::abort::AbortRecord;
use super::page::{Page, PageNumber};
use crate::base::{Fault, Position, Result, Timestamp, files};

const VERSION: u32 = 1;
const CACHE_BYTES: u64 = 1 << 20;
const HEAD_KEY: &[u8] = b"head";

pub struct Disk {
    db: sled::Db,
    pub states: Shelf<Page>,
    /// The aborts of each page that has any, in xid order.
    pub aborts: Shelf<Vec<AbortRecord>>,
    /// How many xids ended in each minute.
    pub ended: Shelf<u64>,
    /// Entries of the two indexes, to add or to remove.
    indexed: BTreeMap<Vec<u8>, bool>,
}

/// Values by number. The default value is not stored.
pub struct Shelf<T> {
    db: sled::Db,
    letter: u8,
    changed: BTreeMap<u64, T>,
}

/// Which pages have aborts in each stretch of WAL or of time.
#[derive(Clone, Copy)]
pub enum Index {
    Position = b'l' as isize,
    Time = b't' as isize,
}

pub fn stretch(position: Position) -> u64 {
    position.0 >> 24
}

pub fn minute(time: Timestamp) -> u64 {
    time.0.max(0) as u64 / 60_000_000
}

impl From<sled::Error> for Fault {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error) => error.into(),
            other => damaged(other),
        }
    }
}

fn damaged(cause: impl std::fmt::Display) -> Fault {
    Fault::halt(format!("the clog is damaged: {cause}"))
        .remedy("delete the clog folder; it is rebuilt from what the journal still holds")
}

fn key(letter: u8, numbers: &[u64]) -> Vec<u8> {
    std::iter::once(letter).chain(numbers.iter().flat_map(|number| number.to_be_bytes())).collect()
}

fn last_number(key: &[u8]) -> Result<u64> {
    key.last_chunk().copied().map(u64::from_be_bytes).ok_or_else(|| damaged("a key is too short"))
}

impl<T: Clone + Default + PartialEq + Serialize + DeserializeOwned> Shelf<T> {
    fn new(db: &sled::Db, letter: u8) -> Self {
        Self { db: db.clone(), letter, changed: BTreeMap::new() }
    }

    fn stored(db: &sled::Db, letter: u8, number: u64) -> Result<T> {
        db.get(key(letter, &[number]))?
            .map_or_else(|| Ok(T::default()), |bytes| postcard::from_bytes(&bytes).map_err(damaged))
    }

    pub fn get(&self, number: u64) -> Result<Cow<'_, T>> {
        self.changed.get(&number).map_or_else(
            || Self::stored(&self.db, self.letter, number).map(Cow::Owned),
            |value| Ok(Cow::Borrowed(value)),
        )
    }

    pub fn change(&mut self, number: u64) -> Result<&mut T> {
        Ok(match self.changed.entry(number) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Self::stored(&self.db, self.letter, number)?),
        })
    }

    pub fn remove(&mut self, number: u64) {
        self.changed.insert(number, T::default());
    }

    /// Of what has been written.
    pub fn numbers(&self, range: Range<u64>) -> impl Iterator<Item = Result<u64>> + use<T> {
        self.db
            .range(key(self.letter, &[range.start])..key(self.letter, &[range.end.max(range.start)]))
            .keys()
            .map(|key| last_number(&key?))
    }

    fn drain_into(&mut self, batch: &mut sled::Batch) -> Result<()> {
        for (number, value) in std::mem::take(&mut self.changed) {
            match key(self.letter, &[number]) {
                key if value == T::default() => batch.remove(key),
                key => batch.insert(key, postcard::to_stdvec(&value).map_err(damaged)?),
            }
        }
        Ok(())
    }
}

impl Disk {
    /// Also returns the head that was stored with the rest.
    pub fn open<H: DeserializeOwned>(path: &Path) -> Result<(Self, Option<H>)> {
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let db = config.mode(sled::Mode::LowSpace).open()?;
        let head = db.get(HEAD_KEY)?.map(|bytes| files::from_versioned_json("the clog", VERSION, &bytes));
        let (states, aborts, ended) = (Shelf::new(&db, b'p'), Shelf::new(&db, b'a'), Shelf::new(&db, b'r'));
        Ok((Self { db, states, aborts, ended, indexed: BTreeMap::new() }, head.transpose()?))
    }

    pub fn set_indexed(&mut self, index: Index, bucket: u64, page: PageNumber, present: bool) {
        self.indexed.insert(key(index as u8, &[bucket, page.0]), present);
    }

    /// Of what has been written. A page comes once for each bucket that it has aborts in.
    pub fn indexed(
        &self,
        index: Index,
        buckets: Range<u64>,
    ) -> impl Iterator<Item = Result<PageNumber>> + use<> {
        let keys = self
            .db
            .range(key(index as u8, &[buckets.start])..key(index as u8, &[buckets.end.max(buckets.start)]))
            .keys();
        keys.map(|key| last_number(&key?).map(PageNumber))
    }

    pub fn changed_count(&self) -> usize {
        self.states.changed.len() + self.aborts.changed.len() + self.ended.changed.len()
    }

    pub fn write(&mut self, head: &impl Serialize) -> Result<()> {
        let mut batch = sled::Batch::default();
        self.states.drain_into(&mut batch)?;
        self.aborts.drain_into(&mut batch)?;
        self.ended.drain_into(&mut batch)?;
        for (key, present) in std::mem::take(&mut self.indexed) {
            if present { batch.insert(key, &[][..]) } else { batch.remove(key) }
        }
        batch.insert(HEAD_KEY, files::to_versioned_json(VERSION, head)?);
        self.db.apply_batch(batch)?;
        self.db.flush()?;
        Ok(())
    }
}

//! The clog in sled. Changes wait in memory and go out in one batch with the checkpoint.
//!
//! A key is a shelf's letter and one or two numbers. sled gives little of its space back, so the
//! database is copied afresh once it is mostly waste: each copy is a numbered folder.

use std::borrow::Cow;
use std::collections::{BTreeMap, btree_map::Entry};
use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::abort::AbortRecord;
use super::page::{Page, PageNumber};
use crate::runtime::files;
use crate::types::{Error, Position, Result, Timestamp};

const VERSION: u32 = 1;
const CACHE_BYTES: u64 = 1 << 20;
const HEAD_KEY: &[u8] = b"head";

const TALLY_KEY: &[u8] = b"sum";
const SLACK_BYTES: u64 = 8 << 20;

/// sled's threads keep its lock for a moment after a database is dropped, which would fail the next open.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

/// Which folder is the database.
#[derive(Default, Serialize, Deserialize)]
struct Current {
    generation: u64,
}

/// Of the shelves' values. After damage sled may lose a page, or fall back to an older one, without a word.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct ContentChecksum {
    bytes: u64,
    checksums: u32,
}

impl ContentChecksum {
    fn add(&mut self, value: &[u8]) {
        self.bytes += value.len() as u64;
        self.checksums = self.checksums.wrapping_add(crc32fast::hash(value));
    }

    fn remove(&mut self, value: &[u8]) {
        self.bytes = self.bytes.saturating_sub(value.len() as u64);
        self.checksums = self.checksums.wrapping_sub(crc32fast::hash(value));
    }
}

pub struct Disk {
    db: sled::Db,
    path: PathBuf,
    generation: u64,
    checksum: ContentChecksum,
    /// How many times the tallied bytes the folder may take. It follows what a fresh copy took, so that copying cannot go on for ever.
    amplification: u64,
    pub states: Keyspace<Page>,
    /// The aborts of each page that has any, in xid order.
    pub aborts: Keyspace<Vec<AbortRecord>>,
    /// How many xids ended in each minute.
    pub ended: Keyspace<u64>,
    /// Entries of the two indexes, to add or to remove.
    indexed: BTreeMap<Vec<u8>, bool>,
}

/// Values by number. The default value is not stored.
pub struct Keyspace<T> {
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

impl From<sled::Error> for Error {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error)
                if !matches!(
                    error.kind(),
                    ErrorKind::UnexpectedEof | ErrorKind::InvalidData
                ) =>
            {
                error.into()
            }
            other => damaged(other),
        }
    }
}

const REBUILD_REMEDY: &str =
    "start pgwake again, which rebuilds it from what the journal still holds";

pub fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::halt(format!("the clog is damaged: {cause}")).remedy(REBUILD_REMEDY)
}

/// As against a full disk or a newer format, which a rebuild must not paper over.
pub fn is_damage(error: &Error) -> bool {
    error.remedy.as_deref() == Some(REBUILD_REMEDY)
}

fn key(letter: u8, numbers: &[u64]) -> Vec<u8> {
    std::iter::once(letter)
        .chain(numbers.iter().flat_map(|number| number.to_be_bytes()))
        .collect()
}

fn last_number(key: &[u8]) -> Result<u64> {
    key.last_chunk()
        .copied()
        .map(u64::from_be_bytes)
        .ok_or_else(|| damaged("a key is too short"))
}

impl<T: Clone + Default + PartialEq + Serialize + DeserializeOwned> Keyspace<T> {
    fn new(db: &sled::Db, letter: u8) -> Self {
        Self {
            db: db.clone(),
            letter,
            changed: BTreeMap::new(),
        }
    }

    fn stored(db: &sled::Db, letter: u8, number: u64) -> Result<T> {
        db.get(key(letter, &[number]))?.map_or_else(
            || Ok(T::default()),
            |bytes| postcard::from_bytes(&bytes).map_err(damaged),
        )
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
    pub fn numbers(
        &self,
        range: Range<u64>,
    ) -> impl DoubleEndedIterator<Item = Result<u64>> + use<T> {
        self.db
            .range(
                key(self.letter, &[range.start])..key(self.letter, &[range.end.max(range.start)]),
            )
            .keys()
            .map(|key| last_number(&key?))
    }

    /// Written or not.
    pub fn all_numbers_from(&self, first: u64) -> Result<Vec<u64>> {
        self.numbers(first..u64::MAX)
            .chain(self.changed.range(first..).map(|(number, _)| Ok(*number)))
            .collect()
    }

    fn drain_into(
        &mut self,
        batch: &mut sled::Batch,
        checksum: &mut ContentChecksum,
    ) -> Result<()> {
        for (number, value) in std::mem::take(&mut self.changed) {
            let key = key(self.letter, &[number]);
            self.db
                .get(&key)?
                .iter()
                .for_each(|old| checksum.remove(old));
            if value == T::default() {
                batch.remove(key);
                continue;
            }
            let bytes = postcard::to_stdvec(&value).map_err(damaged)?;
            checksum.add(&bytes);
            batch.insert(key, bytes);
        }
        Ok(())
    }
}

fn open_generation(path: &Path, generation: u64) -> Result<sled::Db> {
    let config = sled::Config::new()
        .path(path.join(generation.to_string()))
        .cache_capacity(CACHE_BYTES)
        .flush_every_ms(None);
    let config = config.mode(sled::Mode::LowSpace);
    let started = Instant::now();
    loop {
        let opened = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| config.open()))
            .map_err(|_| damaged("sled cannot read its files"))?;
        match opened {
            Err(sled::Error::Io(error))
                if error.to_string().starts_with("could not acquire lock") =>
            {
                if started.elapsed() > LOCK_PATIENCE {
                    return Err(
                        Error::halt(error.to_string()).remedy("stop the process that has it open")
                    );
                }
                std::thread::sleep(Duration::from_millis(5));
            }
            Err(sled::Error::Io(error)) if error.raw_os_error().is_none() => {
                return Err(damaged(error));
            }
            opened => return Ok(opened?),
        }
    }
}

/// sled's threads may still be at work in an old folder, so what stays is left for the next time.
fn remove_others(path: &Path, generation: u64) {
    let is_other = |entry: &std::fs::DirEntry| {
        entry
            .file_name()
            .to_string_lossy()
            .parse()
            .is_ok_and(|number: u64| number != generation)
    };
    path.read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .filter(is_other)
        .for_each(|entry| _ = files::remove(&entry.path()));
}

impl Disk {
    /// Also returns the head that was stored with the rest.
    pub fn open<H: DeserializeOwned>(path: &Path) -> Result<(Self, Option<H>)> {
        let current = path.join("current.json");
        if std::fs::read(&current)
            .is_ok_and(|bytes| serde_json::from_slice::<serde_json::Value>(&bytes).is_err())
        {
            return Err(damaged("current.json is not JSON"));
        }
        let Current { generation } = files::load(&current, VERSION)?.unwrap_or_default();
        remove_others(path, generation);
        let db = open_generation(path, generation)?;
        let head = db
            .get(HEAD_KEY)?
            .map(|bytes| files::from_versioned_json("the clog", VERSION, &bytes));
        Ok((Self::over(db, path, generation)?, head.transpose()?))
    }

    fn over(db: sled::Db, path: &Path, generation: u64) -> Result<Self> {
        let checksum = db
            .get(TALLY_KEY)?
            .map_or(Ok(ContentChecksum::default()), |bytes| {
                postcard::from_bytes(&bytes).map_err(damaged)
            })?;
        let (states, aborts, ended) = (
            Keyspace::new(&db, b'p'),
            Keyspace::new(&db, b'a'),
            Keyspace::new(&db, b'r'),
        );
        Ok(Self {
            db,
            path: path.into(),
            generation,
            checksum,
            amplification: 2,
            states,
            aborts,
            ended,
            indexed: BTreeMap::new(),
        })
    }

    /// Reads it all. Nothing may be waiting to be written.
    pub fn check(&self) -> Result<()> {
        let mut found = ContentChecksum::default();
        for entry in self.db.iter() {
            let (key, value) = entry?;
            if [self.states.letter, self.aborts.letter, self.ended.letter]
                .iter()
                .any(|letter| key.first() == Some(letter))
            {
                found.add(&value);
            }
        }
        if found == self.checksum {
            Ok(())
        } else {
            Err(damaged("its pages do not add up"))
        }
    }

    /// Copies the database if that is worth it. Nothing may be waiting to be written.
    pub fn compact(&mut self) -> Result<()> {
        if self.db.size_on_disk()? <= self.checksum.bytes * self.amplification + SLACK_BYTES {
            return Ok(());
        }
        let (path, generation) = (self.path.clone(), self.generation + 1);
        files::remove(&path.join(generation.to_string()))?;
        let copy = open_generation(&path, generation)?;
        for entry in self.db.iter() {
            let (key, value) = entry?;
            copy.insert(key, value)?;
        }
        copy.flush()?;
        // sled's flush is not safe against power loss, and the old folder is about to go.
        files::sync_tree(&path.join(generation.to_string()))?;
        files::save(&path.join("current.json"), VERSION, &Current { generation })?;
        *self = Self::over(copy, &path, generation)?;
        self.amplification = self.amplification.max(
            self.db
                .size_on_disk()?
                .saturating_sub(SLACK_BYTES / 2)
                .div_ceil(self.checksum.bytes.max(1))
                + 1,
        );
        remove_others(&path, generation);
        Ok(())
    }

    pub fn set_indexed(&mut self, index: Index, bucket: u64, page: PageNumber, present: bool) {
        self.indexed
            .insert(key(index as u8, &[bucket, page.0]), present);
    }

    /// Of what has been written. A page comes once for each bucket that it has aborts in.
    pub fn indexed(
        &self,
        index: Index,
        buckets: Range<u64>,
    ) -> impl Iterator<Item = Result<PageNumber>> + use<> {
        let keys = self
            .db
            .range(
                key(index as u8, &[buckets.start])
                    ..key(index as u8, &[buckets.end.max(buckets.start)]),
            )
            .keys();
        keys.map(|key| last_number(&key?).map(PageNumber))
    }

    pub fn changed_count(&self) -> usize {
        self.states.changed.len() + self.aborts.changed.len() + self.ended.changed.len()
    }

    pub fn write(&mut self, head: &impl Serialize) -> Result<()> {
        let mut batch = sled::Batch::default();
        self.states.drain_into(&mut batch, &mut self.checksum)?;
        self.aborts.drain_into(&mut batch, &mut self.checksum)?;
        self.ended.drain_into(&mut batch, &mut self.checksum)?;
        for (key, present) in std::mem::take(&mut self.indexed) {
            if present {
                batch.insert(key, &[][..])
            } else {
                batch.remove(key)
            }
        }
        batch.insert(
            TALLY_KEY,
            postcard::to_stdvec(&self.checksum).map_err(damaged)?,
        );
        batch.insert(HEAD_KEY, files::to_versioned_json(VERSION, head)?);
        self.db.apply_batch(batch)?;
        self.db.flush()?;
        // sled's flush is not safe against power loss, and the journal is trimmed behind this checkpoint.
        files::sync_tree(&self.path.join(self.generation.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opening_waits_for_the_last_holder_to_let_go() {
        let home = tempfile::tempdir().unwrap();
        let holder = open_generation(home.path(), 0).unwrap();
        holder.insert("key", "value").unwrap();
        std::thread::spawn(move || {
            std::thread::sleep(Duration::from_millis(200));
            holder.flush().unwrap();
        });
        assert_eq!(
            open_generation(home.path(), 0)
                .unwrap()
                .get("key")
                .unwrap()
                .unwrap(),
            "value"
        );
    }
}

//! The clog in sled. Changes wait in memory and go out in one batch with the checkpoint.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::abort::{Abort, AbortRecord};
use super::damage::{ContentChecksum, damaged};
use super::format::convert::Value;
use super::format::v1::{self, CHECKSUM_KEY, HEAD_KEY, VERSION, key, minute, wal_bucket};
use super::generation;
use super::head::Head;
use super::keyspace::{Keyspace, last_number};
use super::page::{Page, PageNumber};
use crate::runtime::files;
use crate::types::Result;

/// The waste that is allowed whatever the size of the content.
const SLACK_BYTES: u64 = 8 << 20;

/// The open database, and the changes that wait for its next batch.
pub struct Disk {
    db: sled::Db,
    path: PathBuf,
    generation: u64,
    checksum: ContentChecksum,
    /// How many times the content's bytes the folder may take. It follows what a fresh copy took,
    /// or every copy might call for another.
    amplification: u64,
    pub states: Keyspace<Page>,
    /// The aborts of each page that has any, in xid order.
    pub aborts: Keyspace<Vec<AbortRecord>>,
    /// How many xids ended in each minute.
    pub ended: Keyspace<u64>,
    /// Pending changes to the two indexes, by key.
    indexed: BTreeMap<Vec<u8>, IndexChange>,
}

/// The indexes of which pages have aborts in each bucket of WAL or of time.
#[derive(Clone, Copy)]
pub enum Index {
    Position,
    Time,
}

/// What the next batch does with an index entry.
#[derive(Clone, Copy)]
pub enum IndexChange {
    Add,
    Remove,
}

impl Index {
    fn key(self, numbers: &[u64]) -> Vec<u8> {
        match self {
            Self::Position => key(v1::POSITION_INDEX, numbers),
            Self::Time => key(v1::TIME_INDEX, numbers),
        }
    }
}

impl Disk {
    /// Also returns the head that was stored with the rest, or that of a new clog.
    pub fn open(path: &Path) -> Result<(Self, Head)> {
        let generation = generation::current(path)?;
        generation::remove_others(path, generation);
        let db = generation::open(path, generation)?;
        let head = db.get(HEAD_KEY)?;
        let disk = Self::over(db, path, generation)?;
        let head = match head {
            Some(bytes) => {
                files::from_versioned_json::<v1::Head>("the clog", VERSION, &bytes)?.into()
            }
            None => Head::default(),
        };
        Ok((disk, head))
    }

    fn over(db: sled::Db, path: &Path, generation: u64) -> Result<Self> {
        let checksum = match db.get(CHECKSUM_KEY)? {
            Some(bytes) => ContentChecksum::decode(&bytes)?,
            None => ContentChecksum::default(),
        };
        Ok(Self {
            states: Keyspace::new(&db, v1::STATES),
            aborts: Keyspace::new(&db, v1::ABORTS),
            ended: Keyspace::new(&db, v1::ENDED),
            db,
            path: path.into(),
            generation,
            checksum,
            amplification: 2,
            indexed: BTreeMap::new(),
        })
    }

    /// Drops the changes that wait for the next batch.
    pub fn forget_changes(&mut self) -> Result<()> {
        *self = Self::over(self.db.clone(), &self.path, self.generation)?;
        Ok(())
    }

    /// Reads every value and verifies the checksum. Nothing may be waiting to be written.
    pub fn check(&self) -> Result<()> {
        let mut found = ContentChecksum::default();
        for entry in self.db.iter() {
            let (key, value) = entry?;
            if matches!(key.first(), Some(&(v1::STATES | v1::ABORTS | v1::ENDED))) {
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
        let path = self.path.clone();
        let generation = self.generation + 1;
        files::remove(&generation::folder(&path, generation))?;
        let copy = generation::open(&path, generation)?;
        for entry in self.db.iter() {
            let (key, value) = entry?;
            copy.insert(key, value)?;
        }
        copy.flush()?;
        // sled's flush is not safe against power loss, and the old folder is about to go.
        files::sync_tree(&generation::folder(&path, generation))?;
        generation::set_current(&path, generation)?;
        *self = Self::over(copy, &path, generation)?;
        let fresh_bytes = self.db.size_on_disk()?.saturating_sub(SLACK_BYTES / 2);
        let fresh_amplification = fresh_bytes.div_ceil(self.checksum.bytes.max(1));
        self.amplification = self.amplification.max(fresh_amplification + 1);
        generation::remove_others(&path, generation);
        Ok(())
    }

    /// Changes both index entries of an abort. Other aborts of its page may share them.
    pub fn change_indexes(&mut self, abort: &Abort, change: IndexChange) {
        let page = PageNumber::of(abort.xid).0;
        let by_position = Index::Position.key(&[wal_bucket(abort.position), page]);
        let by_time = Index::Time.key(&[minute(abort.time), page]);
        self.indexed
            .extend([(by_position, change), (by_time, change)]);
    }

    /// The pages with written aborts in these buckets, once for each bucket.
    pub fn indexed(
        &self,
        index: Index,
        buckets: Range<u64>,
    ) -> impl Iterator<Item = Result<PageNumber>> + use<> {
        let start = index.key(&[buckets.start]);
        let end = index.key(&[buckets.end.max(buckets.start)]);
        self.db
            .range(start..end)
            .keys()
            .map(|key| last_number(&key?).map(PageNumber))
    }

    pub fn changed_count(&self) -> usize {
        self.states.changed_count() + self.aborts.changed_count() + self.ended.changed_count()
    }

    /// Writes `head` and every pending change, atomically and durably.
    pub fn write(&mut self, head: &Head) -> Result<()> {
        let mut batch = sled::Batch::default();
        self.states.drain_into(&mut batch, &mut self.checksum)?;
        self.aborts.drain_into(&mut batch, &mut self.checksum)?;
        self.ended.drain_into(&mut batch, &mut self.checksum)?;
        for (key, change) in std::mem::take(&mut self.indexed) {
            match change {
                IndexChange::Add => batch.insert(key, &[][..]),
                IndexChange::Remove => batch.remove(key),
            }
        }
        batch.insert(CHECKSUM_KEY, self.checksum.encode()?);
        let head = v1::Head::from(head.clone());
        batch.insert(HEAD_KEY, files::to_versioned_json(VERSION, &head)?);
        self.db.apply_batch(batch)?;
        self.db.flush()?;
        // sled's flush is not safe against power loss, and the journal is trimmed behind this
        // checkpoint.
        files::sync_tree(&generation::folder(&self.path, self.generation))
    }
}

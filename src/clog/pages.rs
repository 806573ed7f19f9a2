//! The clog's pages in sled. Changed pages wait in memory and go out in one batch with the checkpoint.

use std::borrow::Cow;
use std::collections::{BTreeMap, btree_map::Entry};
use std::path::Path;

use serde::{Serialize, de::DeserializeOwned};

use super::page::{Page, PageNumber};
use crate::base::{Fault, Result, files};

const VERSION: u32 = 1;
const CACHE_BYTES: u64 = 1 << 20;
const HEAD_KEY: &[u8] = b"head";
const PAGE_PREFIX: u8 = b'p';

pub struct Pages {
    db: sled::Db,
    changed: BTreeMap<PageNumber, Page>,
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

fn key(number: PageNumber) -> Vec<u8> {
    [&[PAGE_PREFIX][..], &number.0.to_be_bytes()].concat()
}

fn decode(bytes: &[u8]) -> Result<Page> {
    postcard::from_bytes(bytes).map_err(damaged)
}

impl Pages {
    /// Returns the pages and the head that was stored with them.
    pub fn open<H: DeserializeOwned>(path: &Path) -> Result<(Self, Option<H>)> {
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        let db = config.mode(sled::Mode::LowSpace).open()?;
        let head = db.get(HEAD_KEY)?.map(|bytes| files::from_versioned_json("the clog", VERSION, &bytes));
        Ok((Self { db, changed: BTreeMap::new() }, head.transpose()?))
    }

    fn stored(db: &sled::Db, number: PageNumber) -> Result<Page> {
        db.get(key(number))?.map_or_else(|| Ok(Page::default()), |bytes| decode(&bytes))
    }

    pub fn get(&self, number: PageNumber) -> Result<Cow<'_, Page>> {
        match self.changed.get(&number) {
            Some(page) => Ok(Cow::Borrowed(page)),
            None => Self::stored(&self.db, number).map(Cow::Owned),
        }
    }

    pub fn change(&mut self, number: PageNumber) -> Result<&mut Page> {
        Ok(match self.changed.entry(number) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Self::stored(&self.db, number)?),
        })
    }

    pub fn changed_count(&self) -> usize {
        self.changed.len()
    }

    /// The first page that exists at or after `from`.
    pub fn first_from(&self, from: PageNumber) -> Result<Option<PageNumber>> {
        let stored = self.db.range(key(from)..vec![PAGE_PREFIX + 1]).keys().next().transpose()?;
        let stored = stored.and_then(|key| Some(PageNumber(u64::from_be_bytes(*key.last_chunk()?))));
        Ok(stored.into_iter().chain(self.changed.range(from..).next().map(|(number, _)| *number)).min())
    }

    pub fn write(&mut self, head: &impl Serialize) -> Result<()> {
        let mut batch = sled::Batch::default();
        for (number, page) in std::mem::take(&mut self.changed) {
            batch.insert(key(number), postcard::to_stdvec(&page).map_err(damaged)?);
        }
        batch.insert(HEAD_KEY, files::to_versioned_json(VERSION, head)?);
        self.db.apply_batch(batch)?;
        self.db.flush()?;
        Ok(())
    }
}

//! What the clog removes: states behind the horizon, and aborts past their own, longer retention.

use std::collections::BTreeSet;

use super::abort::AbortRecord;
use super::disk::{Index, IndexChange};
use super::format::v1::minute;
use super::outcomes::Clog;
use super::page::PageNumber;
use crate::types::{Context, Result, Timestamp, Xid};

impl Clog {
    /// Removes the pages that lie wholly below `xmin`, with their commit LSNs and times.
    /// There, an xid that has no abort on record has committed.
    pub fn cut(&mut self, xmin: Xid) -> Result<()> {
        // The store's horizon may be ahead of the clog.
        let end = PageNumber::of(xmin.min(self.head.mark.unwrap_or_default().xmin));
        self.write()?;
        self.head.cut = self.head.cut.max(end);
        for number in self.disk.states.numbers(0..end.0) {
            self.disk.states.remove(number?);
            self.write_if_full()?;
        }
        self.write()?;
        self.disk.compact().context(|| "cannot compact the clog")
    }

    /// Keeps every outcome, and forgets where the journal had it, so that a new one can be read
    /// from its start. The checkpoint goes last, and this can be repeated.
    pub fn forget_journal(&mut self) -> Result<()> {
        for page in self.disk.aborts.numbers(0..u64::MAX) {
            for record in self.disk.aborts.change(page?)? {
                (record.chain, record.named_at) = (None, None);
            }
            self.write_if_full()?;
        }
        (self.head.open.values_mut()).for_each(|open| *open = Default::default());
        self.head.checkpoint.cursor = Default::default();
        self.write()
    }

    /// The first xid that still has its page.
    pub fn cut_at(&self) -> Xid {
        self.head.cut.xids().start
    }

    /// The xid below which all commits are older than `time`. It stands in for the horizon where
    /// there is no store.
    pub fn older_than(&mut self, time: Timestamp) -> Result<Xid> {
        self.write()?;
        for number in self.disk.states.numbers(self.head.cut.0..u64::MAX) {
            if let Some((xid, ..)) = self
                .disk
                .states
                .get(number?)?
                .commits
                .iter()
                .find(|(.., at)| *at >= time)
            {
                return Ok(*xid);
            }
        }
        Ok(Xid(u64::MAX))
    }

    /// Removes the aborts from before `time`.
    pub(super) fn expire(&mut self, time: Timestamp) -> Result<()> {
        self.write()?;
        let pages: BTreeSet<PageNumber> = self
            .disk
            .indexed(Index::Time, 0..minute(time) + 1)
            .collect::<Result<_>>()?;
        for page in pages {
            let (old, kept): (Vec<AbortRecord>, _) = self
                .disk
                .aborts
                .get(page.0)?
                .iter()
                .cloned()
                .partition(|record| record.abort.time < time);
            let Some(newest) = old.last() else { continue };
            self.head.expired = self.head.expired.max(newest.abort.xid.next());
            // Removals first, since a kept abort may share an entry with an old one.
            for record in &old {
                self.disk.change_indexes(&record.abort, IndexChange::Remove);
            }
            for record in &kept {
                self.disk.change_indexes(&record.abort, IndexChange::Add);
            }
            *self.disk.aborts.change(page.0)? = kept;
            self.write_if_full()?;
        }
        for number in self.disk.ended.numbers(0..minute(time)) {
            self.disk.ended.remove(number?);
        }
        self.write()
    }
}

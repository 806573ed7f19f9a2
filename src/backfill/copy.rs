//! The steps of a backfill, which sends every row of a table or of some leaves.
//!
//! One that was asked for ends with a comparison. A fill, or one for a schema change, reads the
//! table once: a row that moves to a page which is already done gets to its destination by the
//! stream.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::catch_up::{Truncation, Unseen};
use super::context::ReplicaAccess;
use super::cost::{self, Load};
use super::omitted::{Among, may_have_omitted};
use super::spool::Spool;
use super::worker::{Ending, OpenTable, Rows, Step, Worker};
use crate::journal::{Audience, Op, Pages, Work};
use crate::postgres::{Part, Size, publication, xacts};
use crate::row::{Relation, TableOid, Tuple};
use crate::runtime::failpoint;
use crate::types::{Error, Lsn, Position, Result};

/// How often, and at which interval, the source is asked whether a commit has become visible.
const VISIBILITY_TRIES: u32 = 40;
const VISIBILITY_PAUSE: Duration = Duration::from_millis(50);

impl<S: ReplicaAccess> Worker<'_, S> {
    /// Reads a part of the table, and says how many rows that has.
    async fn spool(&self, open: OpenTable<'_>, part: &Part) -> Result<(Rows, u64)> {
        let spool = Spool::new(&self.context.scratch, open.relation)?;
        let mut count = 0;
        let add = |tuple: Tuple<'_>| {
            count += 1;
            spool.add(tuple)
        };
        open.reading.read(part, add).await?;
        let rows = Rows {
            spool,
            unseen: open.unseen,
            truncation: Truncation::None,
        };
        Ok((rows, count))
    }

    /// About how many rows the table or its `leaves` have, if `--resend-limit` needs to know that
    /// before they are read. Zero otherwise.
    async fn estimate(&self, size: Size, leaves: Option<&BTreeSet<TableOid>>) -> Result<u64> {
        let consumers = &self.context.consumers;
        if !self.is_schema_change() || !consumers.has_feed || consumers.resend_limit.is_none() {
            return Ok(0);
        }
        let mut reading = self.begin().await?.reading;
        reading.leaves = leaves.cloned();
        let mut rows = 0;
        let count = |_: Tuple<'_>| {
            rows += size.sample_stride;
            Ok(())
        };
        reading.read(&Part::Sample, count).await?;
        Ok(rows)
    }

    fn reads_once(&self) -> bool {
        self.is_schema_change() || self.is_fill()
    }

    /// Sends the rows that meet `condition`, under one snapshot: with an index, that is far quicker
    /// than to go through the pages.
    pub(super) async fn copy_excerpt(&mut self, condition: String) -> Result<Step> {
        let open = self.begin().await?;
        if open.relation.key.is_empty() {
            return Err(Error::precondition("it no longer has a key"));
        }
        let (rows, _) = self.spool(open, &Part::Where(condition)).await?;
        self.send(rows, self.addressees(), None).await?;
        Ok(Step::Last(Ending::default()))
    }

    /// A repair without a store. It sends the job's leaves, or else the whole table.
    pub(super) async fn copy_leaves(&mut self) -> Result<Step> {
        // A store elsewhere drops the rows that left only at the end of a backfill.
        let leaves = self.table.job.as_ref().and_then(|job| job.leaves.clone());
        let Some(mut leaves) = leaves.filter(|_| !self.is_shared) else {
            return self.start().await;
        };
        let mut open = self.begin().await?;
        let relation = open.relation.clone();
        // Consumers may have some of a leaf's rows, and without a key would then have them twice.
        let selection = open.reading.select(|leaf| leaves.contains(&leaf)).await?;
        let Some(selection) = selection.filter(|_| !relation.record_key.is_empty()) else {
            open.reading.end().await?;
            return self.start().await;
        };
        leaves.retain(|leaf| selection.leaves.contains(leaf));
        open.reading.leaves = Some(leaves.clone());
        let size = open.reading.size().await?;
        if !cost::is_small(size, self.context.rate) {
            open.reading.end().await?;
            let rows = self.estimate(size, Some(&leaves)).await?;
            if self.admit(&relation, Load::Records(rows)) == Audience::Store {
                return Ok(Step::Last(Ending::default()));
            }
            open = self.begin().await?;
            let selection = open.reading.select(|leaf| leaves.contains(&leaf)).await?;
            leaves.retain(|leaf| selection.iter().any(|now| now.leaves.contains(leaf)));
            open.reading.leaves = Some(leaves);
        }
        let (rows, count) = self.spool(open, &Part::All).await?;
        if self.admit(&relation, Load::Records(count)) == Audience::All {
            self.send(rows, Audience::All, None).await?;
        }
        Ok(Step::Last(Ending::default()))
    }

    /// Who gets the rows of a backfill that is under way. With a store, one for a schema change
    /// keeps no other record of having been withheld than that its topic is behind.
    fn audience(&self) -> Audience {
        let is_behind = self.table.topic.behind.is_some();
        match self.is_schema_change() && is_behind && self.has_any_store() {
            true => Audience::Store,
            false => self.addressees(),
        }
    }

    /// Who gets a whole table of so many `rows`. `None` if nobody does.
    fn admit_all(&mut self, relation: &Relation, rows: u64) -> Option<Audience> {
        match self.admit(relation, self.whole(relation, rows)) {
            Audience::Store if !self.has_any_store() => None,
            _ => Some(self.audience()),
        }
    }

    /// The first step of a backfill. A keyless or small table needs no other.
    pub(super) async fn start(&mut self) -> Result<Step> {
        let OpenTable {
            reading, relation, ..
        } = self.begin().await?;
        // A table that is locked fails here, before anything is journaled for it.
        let size = reading.size().await?;
        reading.end().await?;
        let is_one_chunk = size.longest <= cost::chunk_pages(self.context.rate);
        let estimate = match is_one_chunk {
            true => 0,
            false => self.estimate(size, None).await?,
        };
        if self.admit_all(&relation, estimate).is_none() {
            return Ok(Step::Last(Ending::default()));
        }
        let is_joining = (self.table.job.as_ref()).is_some_and(|job| job.awaits_writers);
        // The feed takes a job with no pages to mean that every row is still to come.
        let began = (self.declare(&relation, self.at(Work::Backfill(None)))).await?;
        let is_one_step = is_one_chunk || relation.key.is_empty();
        if self.reads_once() && !relation.key.is_empty() {
            self.await_visibility(began).await?;
        }
        let open = self.begin().await?;
        let pages = Pages {
            done: 0,
            all: open.reading.size().await?.longest,
            xmin: open.reading.snapshot.xmin,
            began,
        };
        // Nobody has a row of it, and there is none to read. A migration may create thousands.
        if is_joining && self.table.topic.is_empty && pages.all == 0 {
            open.reading.end().await?;
            return Ok(Step::Last(Ending {
                has_sent_all: true,
                ..Ending::default()
            }));
        }
        if !is_one_step {
            return self.chunk(open, pages).await;
        }
        let (rows, count) = self.spool(open, &Part::All).await?;
        let Some(audience) = self.admit_all(&relation, count) else {
            return Ok(Step::Last(Ending::default()));
        };
        let done = pages.all;
        let all_sent = Some(Work::Backfill(Some(Pages { done, ..pages })));
        self.replace_all(&relation, rows, audience, began, all_sent)
            .await
    }

    /// Waits until a new snapshot sees every commit before `lsn`. One that it did not see could
    /// move a row to a page that is done, and the row would then be taken for gone.
    async fn await_visibility(&self, lsn: Lsn) -> Result<()> {
        for _ in 0..VISIBILITY_TRIES {
            let snapshot = xacts::snapshot(self.sql).await?;
            let seen = self.context.replica_access.seen_up_to(&snapshot).await?;
            if seen.first_uncovered() >= lsn {
                return Ok(());
            }
            tokio::time::sleep(VISIBILITY_PAUSE).await;
        }
        Err(Error::busy(
            "a commit is not visible yet, as when it waits for a synchronous standby",
        ))
    }

    /// Sends `rows`, which are all that one snapshot has, in place of those from before `began`.
    /// Equal rows can be counted only under one snapshot, so a keyless table has no other way.
    pub(super) async fn replace_all(
        &mut self,
        relation: &Arc<Relation>,
        mut rows: Rows,
        audience: Audience,
        began: Lsn,
        work: Option<Work>,
    ) -> Result<Step> {
        if !relation.key.is_empty() {
            let unseen = rows.unseen.clone();
            self.send(rows, audience, work).await?;
            return self.finish(relation, &unseen, audience, began).await;
        }
        // A truncate reaches one partition of the topic only.
        if !self.table.topic.is_empty {
            self.owe_deletes(relation);
        }
        rows.truncation = Truncation::Due;
        self.send(rows, audience, work).await?;
        Ok(Step::Last(Ending {
            has_sent_all: audience != Audience::Store,
            ..Ending::default()
        }))
    }

    pub(super) async fn resume(&mut self, pages: Pages) -> Result<Step> {
        let open = self.begin().await?;
        let relation = open.relation.clone();
        if relation.key.is_empty() {
            open.reading.end().await?;
            return self.start().await;
        }
        if pages.done < pages.all {
            return self.chunk(open, pages).await;
        }
        let has_toast = open.reading.size().await?.toast > 0;
        open.reading.end().await?;
        let (began, audience) = (pages.began, self.audience());
        let among = Among::InsertsAndUpdates;
        if self.reads_once()
            && self.streams_every_change().await?
            && !(has_toast
                && may_have_omitted(&self.context.journal, &relation, Position(began.0), among)?)
        {
            return Ok(self.ending(&relation, &open.unseen, audience, began));
        }
        let moved = Part::WrittenSince(pages.xmin);
        let (rows, _) = self.spool(self.begin().await?, &moved).await?;
        let unseen = rows.unseen.clone();
        self.send(rows, audience, None).await?;
        self.finish(&relation, &unseen, audience, began).await
    }

    /// Otherwise a row can move to a page that is done with no word in the stream.
    async fn streams_every_change(&self) -> Result<bool> {
        let name = &self.context.binding.publication;
        let found = publication::find(self.sql, name).await?;
        Ok(found.is_some_and(|found| found.omission(name).is_none()))
    }

    /// Sends the next chunk of pages.
    async fn chunk(&mut self, open: OpenTable<'_>, pages: Pages) -> Result<Step> {
        let done = (pages.done + cost::chunk_pages(self.context.rate)).min(pages.all);
        let (rows, _) = self.spool(open, &Part::Pages(pages.done..done)).await?;
        let work = Work::Backfill(Some(Pages { done, ..pages }));
        self.send(rows, self.audience(), Some(work)).await?;
        Ok(Step::Advanced)
    }

    /// Ends a keyed table's backfill, whose last snapshot missed the commits in `unseen`.
    async fn finish(
        &mut self,
        relation: &Arc<Relation>,
        unseen: &Unseen,
        audience: Audience,
        began: Lsn,
    ) -> Result<Step> {
        if self.reads_once() {
            self.complete_inserts(relation, unseen.from, audience)
                .await?;
        } else if self.has_store() {
            let counts = self.closing_round(Audience::All).await?;
            if counts.missing + counts.different > 0 {
                failpoint::note(
                    "jobs",
                    format_args!("{}: its backfill left rows wrong", relation.name),
                );
            }
        }
        Ok(self.ending(relation, unseen, audience, began))
    }

    /// Has the rows that were not sent since `began` deleted.
    fn ending(
        &self,
        relation: &Arc<Relation>,
        unseen: &Unseen,
        audience: Audience,
        began: Lsn,
    ) -> Step {
        // A commit that is still not visible has not been read, however early it is in the journal.
        let began = began.min(unseen.from.first_uncovered());
        Step::Last(Ending {
            changes: vec![(relation.clone(), Op::DeleteOlderThan(began))],
            // That change is for the store alone. A comparison has told consumers already.
            gone: (self.present_keys(relation)).filter(|_| self.is_schema_change()),
            has_sent_all: audience != Audience::Store,
        })
    }
}

//! Writes into the journal through capture's openings.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::catch_up::CatchUp;
use crate::capture::{Insertion, Opening};
use crate::journal::{Audience, Event, Journal, Op, TableState};
use crate::postgres::{Sql, xacts};
use crate::row::Relation;
use crate::runtime::failpoint;
use crate::schema::Polled;
use crate::types::{Error, Lsn, Position, Result};

/// The least time between two nudges for one insertion, since each takes an xid.
const NUDGE_INTERVAL: Duration = Duration::from_millis(500);

/// Commits transactions of the scheduler's own into the journal. Capture alone writes the journal,
/// so each is handed to it as an `Insertion`.
pub struct JournalInjector {
    insertions: mpsc::Sender<Insertion>,
    journal: Journal,
    position: Cell<Position>,
}

impl JournalInjector {
    pub fn new(insertions: mpsc::Sender<Insertion>, journal: Journal) -> Self {
        Self {
            insertions,
            position: Cell::new(journal.tail().position),
            journal,
        }
    }

    /// The position past its last write. Before the first, it is the journal's at the start: an
    /// earlier run may have written up to there.
    pub fn position(&self) -> Position {
        self.position.get()
    }

    /// Commits what `write` pushes, with `events`. If it fails, it must have pushed nothing.
    pub async fn insert<T: Send + 'static>(
        &self,
        sql: &Sql,
        events: Vec<Event>,
        write: impl FnOnce(&mut Opening<'_>) -> Result<T> + Send + 'static,
    ) -> Result<(Lsn, T)> {
        // A snapshot that sees this xid sees all that ours did; one that sees any later commit in
        // the journal sees this xid.
        let xid = xacts::nudge(sql).await?;
        let after = xacts::wal_end(sql).await?.inserted;
        let (done, mut outcome) = oneshot::channel();
        let write = Box::new(move |mut opening: Opening<'_>| {
            if done.is_closed() {
                return;
            }
            let written = write(&mut opening).map(|value| (opening.lsn, value));
            if written.is_ok() {
                opening.commit(xid, events);
            }
            let _ = done.send(written);
        });
        let lost = || Error::unavailable("the stream was interrupted");
        self.insertions
            .send(Insertion { after, write })
            .await
            .map_err(|_| lost())?;
        loop {
            tokio::select! {
                biased;
                written = &mut outcome => {
                    let (lsn, value) = written.map_err(|_| lost())??;
                    self.position.set(Position(lsn.0 + 1));
                    return Ok((lsn, value));
                }
                nudged = self.nudge(sql) => nudged?,
            }
        }
    }

    /// Writes WAL, since an idle stream has no opening. Returns once another nudge would help: a
    /// stream that is behind has openings enough ahead of it.
    async fn nudge(&self, sql: &Sql) -> Result<()> {
        xacts::nudge(sql).await?;
        let nudged = xacts::wal_end(sql).await?.flushed;
        tokio::time::sleep(NUDGE_INTERVAL).await;
        self.journal.when(|tail| tail.position >= nudged).await;
        Ok(())
    }

    /// Commits changes that depend on no row, with `events`. Returns the commit's LSN.
    pub async fn write(
        &self,
        sql: &Sql,
        audience: Audience,
        changes: Vec<(Arc<Relation>, Op<'static>)>,
        events: Vec<Event>,
    ) -> Result<Lsn> {
        let changes = changes.into_iter();
        let changes = changes.map(|(relation, op)| (audience, relation, op));
        self.write_each(sql, changes.collect(), events).await
    }

    /// The same, with an audience for each change.
    pub async fn write_each(
        &self,
        sql: &Sql,
        changes: Vec<(Audience, Arc<Relation>, Op<'static>)>,
        events: Vec<Event>,
    ) -> Result<Lsn> {
        let write = move |opening: &mut Opening<'_>| {
            for (audience, relation, op) in &changes {
                opening.push_for(*audience, relation, *op);
            }
            Ok(())
        };
        Ok(self.insert(sql, events, write).await?.0)
    }

    /// Journals what a poll has found. It returns once that is durable, and the sightings that it
    /// judged are no longer outstanding.
    pub async fn write_polled(&self, sql: &Sql, polled: &Polled) -> Result<()> {
        let changes = polled.changes.clone();
        let write = move |opening: &mut Opening<'_>| {
            changes.write(opening);
            Ok(())
        };
        let events = polled.changed.values().map(event).collect();
        let (lsn, ()) = self.insert(sql, events, write).await?;
        self.journal.when(|tail| tail.position.covers(lsn)).await;
        Ok(())
    }

    /// Journals a spool's rows, a batch to a transaction. The last has the `events`; the first, if
    /// it is not the last, has the `opening_events`.
    pub async fn write_rows(
        &self,
        sql: &Sql,
        mut catch_up: CatchUp,
        mut opening_events: Vec<Event>,
        events: Vec<Event>,
    ) -> Result<()> {
        loop {
            let first = std::mem::take(&mut opening_events);
            if (self.write_batch(sql, &mut catch_up, first, &events).await?).is_last {
                return Ok(());
            }
        }
    }

    /// Journals a spool's next batch, with the `events` if it is the last, and else the `others`.
    pub async fn write_batch(
        &self,
        sql: &Sql,
        catch_up: &mut CatchUp,
        others: Vec<Event>,
        events: &[Event],
    ) -> Result<WrittenBatch> {
        let batch = catch_up.prepare(&self.journal)?;
        failpoint::hold("backfill-batch-prepared");
        let is_last = batch.is_last;
        let events = if is_last { events.to_vec() } else { others };
        let written = self.insert(sql, events, |opening| batch.write(opening));
        let (_, written) = written.await?;
        let rows = written.rows;
        if !is_last {
            failpoint::hold("backfill-batch-written");
            catch_up.note_written(&self.journal, written)?;
        }
        Ok(WrittenBatch { rows, is_last })
    }
}

/// One batch of a spool, once it is in the journal.
pub struct WrittenBatch {
    pub rows: u64,
    pub is_last: bool,
}

/// Journals a table as it is now. In the store, that also replaces apply's own reason for a stale
/// mark.
pub fn event(table: &TableState) -> Event {
    Event::Table {
        table: Box::new(table.clone()),
        job_done: false,
    }
}

/// Journals the end of a table's job. The first event names the job, so that the store keeps a
/// stale mark that apply has set since the job last journaled the table.
pub fn job_done(table: &TableState) -> Vec<Event> {
    vec![
        Event::Table {
            table: Box::new(table.clone()),
            job_done: true,
        },
        event(&TableState {
            job: None,
            ..table.clone()
        }),
    ]
}

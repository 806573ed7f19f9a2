//! Writes into the journal through capture's openings.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::batch::Batch;
use super::spool::Spool;
use crate::base::{Fault, Lsn, Moment, Position, Result, XidSnapshot, failpoint};
use crate::capture::{Insertion, Opening};
use crate::journal::{Change, Cursor, Event, Journal, Op, Reader, Tracked, read_committed};
use crate::row::Relation;
use crate::source::{Sql, xacts};

/// An idle stream has an opening only when new WAL comes.
const NUDGE_INTERVAL: Duration = Duration::from_millis(500);

pub struct Pen {
    pub insertions: mpsc::Sender<Insertion>,
    pub journal: Journal,
    /// Past the last thing that it wrote.
    pub position: Cell<Position>,
}

/// The commits that a snapshot does not see.
#[derive(Clone)]
pub struct Unseen {
    snapshot: XidSnapshot,
    pub from: Position,
    /// Where the batches that we have written since begin and end. Reading each again for every later one would take the square.
    own: Vec<(Cursor, Cursor)>,
    /// Consumers have lost, or are about to lose, the changes from before this.
    emptied_at: Lsn,
}

impl Unseen {
    pub fn new(snapshot: XidSnapshot, from: Position) -> Self {
        Self { snapshot, from, own: Vec::new(), emptied_at: Lsn::default() }
    }

    /// Plays them over `batch`, from where `reader` is to the journal's durable end.
    fn replay(&self, reader: &mut Reader, batch: &mut Batch) -> Result<()> {
        let oid = batch.relation().oid;
        loop {
            if let Ok(nth) = self.own.binary_search_by_key(&reader.cursor(), |(start, _)| *start)
                && reader.has_more()
            {
                reader.seek(self.own[nth].1);
            }
            match reader.next_event()? {
                Some((_, Event::Commit(commit)))
                    if commit.has_wal_record() && !self.snapshot.sees(commit.xid) =>
                {
                    let _ = read_committed(reader, &commit, |relation, change| {
                        if relation.oid == oid {
                            batch.replay(relation, change.op, commit.lsn > self.emptied_at)?;
                        }
                        Ok(ControlFlow::Continue(()))
                    })?;
                }
                Some(_) => {}
                None => return Ok(()),
            }
        }
    }
}

fn push(opening: &mut Opening<'_>, relation: &Arc<Relation>, op: Op<'_>) {
    opening.journal.push_change(relation, Change { subxid: None, lsn: opening.lsn, op });
}

impl Pen {
    /// Commits what `write` pushes, with `events`. If it fails, it must have pushed nothing.
    async fn insert<T: Send + 'static>(
        &self,
        sql: &Sql,
        events: Vec<Event>,
        write: impl FnOnce(&mut Opening<'_>) -> Result<T> + Send + 'static,
    ) -> Result<(Lsn, T)> {
        // A snapshot that sees this xid sees all that ours did; one that sees any later commit in the journal sees this xid.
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
        let lost = || Fault::retry("the stream was interrupted");
        self.insertions.send(Insertion { after, write }).await.map_err(|_| lost())?;
        loop {
            let nudge = async {
                xacts::nudge(sql).await?;
                let nudged = xacts::wal_end(sql).await?.flushed;
                // A stream that is behind has openings enough ahead of it.
                loop {
                    tokio::time::sleep(NUDGE_INTERVAL).await;
                    if self.journal.tail().position >= nudged {
                        return Ok::<(), Fault>(());
                    }
                }
            };
            tokio::select! {
                biased;
                written = &mut outcome => return written.map_err(|_| lost())?.inspect(|(lsn, _)| self.position.set(Position(lsn.0 + 1))),
                nudged = nudge => nudged?,
            }
        }
    }

    /// Changes that depend on no row.
    pub async fn write(
        &self,
        sql: &Sql,
        changes: Vec<(Arc<Relation>, Op<'static>)>,
        events: Vec<Event>,
    ) -> Result<Lsn> {
        let write = move |opening: &mut Opening<'_>| {
            changes.iter().for_each(|(relation, op)| push(opening, relation, *op));
            Ok(())
        };
        Ok(self.insert(sql, events, write).await?.0)
    }

    /// Mends the spool's rows, a batch to a transaction. The first `empties` the table, and the last has the `events`.
    pub async fn mend(
        &self,
        sql: &Sql,
        mut spool: Spool,
        mut unseen: Unseen,
        mut empties: bool,
        mut events: Vec<Event>,
    ) -> Result<()> {
        unseen.emptied_at = Lsn(if empties { u64::MAX } else { 0 });
        loop {
            let (mut batch, is_last) = spool.next_batch()?;
            let from = Moment::Position(unseen.from);
            if !self.journal.retained()?.is_some_and(|retained| retained.reaches_back_to(from)) {
                return Err(Fault::retry("the journal was trimmed past its snapshot")
                    .remedy("raise --journal-max-size"));
            }
            // Most of it here, so that capture has only the last moment to wait for.
            let mut reader = self.journal.reader_near(from)?;
            unseen.replay(&mut reader, &mut batch)?;
            failpoint::hold("backfill-batch-replayed");
            let rest = unseen.clone();
            let write = move |opening: &mut Opening<'_>| {
                rest.replay(&mut reader, &mut batch)?;
                let start = opening.journal.cursor();
                [Op::Declare]
                    .into_iter()
                    .chain(empties.then_some(Op::Truncate))
                    .chain(batch.mends())
                    .for_each(|op| push(opening, batch.relation(), op));
                Ok((start, opening.journal.cursor()))
            };
            let (lsn, own) = self
                .insert(sql, if is_last { std::mem::take(&mut events) } else { Vec::new() }, write)
                .await?;
            if is_last {
                return Ok(());
            }
            unseen.own.push(own);
            if std::mem::take(&mut empties) {
                unseen.emptied_at = lsn;
            }
        }
    }
}

pub fn event(table: &Tracked, mended: bool) -> Event {
    Event::Table { table: Box::new(table.clone()), mended }
}

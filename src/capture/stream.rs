//! One connection's loop: reads the stream into the journal, and commits that in groups.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::Mutex;
use pgwire_replication::protocol::ReplicationCopyData;
use tokio::sync::mpsc;

use super::changes::FormerPublication;
use super::confirm::Confirmer;
use super::describer::Describer;
use super::filter::TableFilter;
use super::mask::Masks;
use super::opening::{Insertion, Insertions, Opening};
use super::pgoutput::{self, Message};
use super::sampler::{MarkRequest, Sampler};
use super::stats::CaptureStats;
use super::tracker::{self, Tracker};
use crate::journal::{Builder, Event, Membership, Op, Sighted, Writer};
use crate::postgres::catalog::RelationMessage;
use crate::postgres::xacts::{self, Uncommitted};
use crate::postgres::{Inbound, Sql};
use crate::row::TableOid;
use crate::runtime::Shutdown;
use crate::types::{Error, Lsn, Position, Result, Timestamp};

/// The longest that a record waits for its sync while the stream is busy or only has keepalives.
const TICK: Duration = Duration::from_millis(250);
/// A commit that is older than this when it is sent shows that there is a backlog.
const BEHIND_MICROS: i64 = 50_000;
/// A transaction of which this much has come is read like a backlog. A small one must not wait.
const LARGE_BYTES: usize = 64 << 10;

/// What outlasts a connection: the journal, and the channels from the other stages.
pub struct Pipeline<'a> {
    pub journal: &'a mut Builder,
    pub writer: &'a Writer,
    pub masks: &'a Masks,
    pub until: Option<Position>,
    pub mark_requests: &'a mut mpsc::Receiver<MarkRequest>,
    pub insertions: &'a mut Insertions,
    pub stats: &'a Mutex<CaptureStats>,
    pub shutdown: &'a Shutdown,
}

/// A stream that has just started, with an SQL connection to the same server.
pub struct Connection {
    pub sql: Sql,
    pub inbound: Inbound,
    pub confirmer: Confirmer,
    pub tracker: Tracker,
    pub filter: TableFilter,
    /// Set if it goes through that publication. It then ends once the present one can take over.
    pub former: Option<FormerPublication>,
}

/// One connection's stream on its way into the journal.
pub struct Stream<'a> {
    pipeline: Pipeline<'a>,
    sql: Arc<Sql>,
    inbound: Inbound,
    confirmer: Confirmer,
    tracker: Tracker,
    describer: Describer,
    former: Option<FormerPublication>,
    sampler: Sampler,
    /// Silence for this long means that the connection is dead.
    timeout: Duration,
    last_received: Instant,
    /// The latest keepalive's position. It is journaled on the tick, not at once.
    passed: Position,
    /// The source is sending a backlog, so throughput matters more than delay.
    is_behind: bool,
    /// Read since the stream was last between two transactions.
    unbroken_bytes: usize,
    /// Published once for each pass of the loop, since a lock for each change would show.
    stats: CaptureStats,
    /// Waits for an opening.
    insertion: Option<Insertion>,
}

impl<'a> Stream<'a> {
    pub fn new(pipeline: Pipeline<'a>, connection: Connection, timeout: Duration) -> Self {
        let stats = *pipeline.stats.lock();
        Self {
            sql: Arc::new(connection.sql),
            inbound: connection.inbound,
            confirmer: connection.confirmer,
            tracker: connection.tracker,
            describer: Describer::new(pipeline.masks.clone(), connection.filter),
            former: connection.former,
            sampler: Sampler::new(),
            timeout,
            last_received: Instant::now(),
            passed: pipeline.journal.state().position,
            is_behind: false,
            unbroken_bytes: 0,
            stats,
            insertion: None,
            pipeline,
        }
    }

    /// Makes the journal durable, confirms that to the source, and waits for it to free the slot.
    pub async fn close(self) -> Result<()> {
        self.pipeline.journal.push_event(Event::Void);
        self.pipeline.writer.flush(self.pipeline.journal).await?;
        self.confirmer.close();
        self.inbound.linger(Duration::from_secs(1)).await;
        Ok(())
    }

    /// Runs until the connection fails. It may be dropped at any point, and then closed.
    pub async fn run(&mut self) -> Result<Infallible> {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut durable = self.pipeline.writer.tail();
        loop {
            let mut ticked = false;
            let takes_requests = self.sampler.takes_requests();
            tokio::select! {
                filled = self.inbound.fill() => self.read(filled?).await?,
                Some(sampled) = self.sampler.sampled() => {
                    let sample = sampled?;
                    if sample.flushed <= self.reached() {
                        self.stats.as_of = sample.mark.time;
                    }
                    self.sampler.keep(sample, self.pipeline.journal.state());
                }
                Some(request) = self.pipeline.mark_requests.recv(), if takes_requests => {
                    let more = std::iter::from_fn(|| self.pipeline.mark_requests.try_recv().ok());
                    self.sampler.request(std::iter::once(request).chain(more));
                }
                Ok(()) = durable.changed(), if !self.pipeline.journal.is_empty() => {}
                _ = tick.tick() => {
                    ticked = true;
                    self.check_silence().await?;
                }
            }
            self.pipeline.masks.record(self.pipeline.journal);
            self.advance_marks(ticked);
            *self.pipeline.stats.lock() = self.stats;
            let state = self.pipeline.journal.state();
            if (self.former.as_ref()).is_some_and(|former| !former.is_needed(state)) {
                return Err(Error::cancelled("the former publication has served"));
            }
            // Group commit: while the last batch is being synced, the next one grows.
            let synced = durable.borrow_and_update().end >= self.pipeline.journal.sealed_end();
            let worth_a_sync = ticked || (self.tracker.is_between() && !self.is_behind);
            if synced && worth_a_sync && !self.pipeline.journal.is_empty() {
                self.pipeline.writer.append(self.pipeline.journal).await?;
            }
        }
    }

    /// Handles the `bytes` that have arrived.
    async fn read(&mut self, bytes: usize) -> Result<()> {
        let mut messages = 0;
        // Tokio's budget would end this loop early, in the middle of the buffer.
        while let Some(message) = tokio::task::unconstrained(self.inbound.next()).now_or_never() {
            messages += 1;
            match message? {
                ReplicationCopyData::XLogData {
                    wal_start,
                    server_time_micros,
                    data,
                    ..
                } => {
                    self.handle(
                        &data,
                        Lsn(wal_start.0),
                        Timestamp::from_postgres(server_time_micros),
                    )
                    .await?;
                }
                ReplicationCopyData::KeepAlive {
                    wal_end,
                    reply_requested,
                    server_time_micros,
                } => {
                    self.open_before(Lsn(wal_end.0), Timestamp::from_postgres(server_time_micros))
                        .await?;
                    if self.tracker.is_between() {
                        self.passed = self.passed.max(Position(wal_end.0));
                        self.is_behind = false;
                    }
                    if reply_requested {
                        // A server that is shutting down waits until we confirm all that it sent.
                        self.journal_progress();
                        self.confirmer.send_now();
                    }
                }
            }
            if self.pipeline.journal.is_full() {
                self.pipeline.writer.append(self.pipeline.journal).await?;
                break;
            }
            if self.inbound.is_drained() {
                break;
            }
        }
        self.last_received = Instant::now();
        self.unbroken_bytes = if self.tracker.is_between() {
            0
        } else {
            self.unbroken_bytes + bytes
        };
        if (self.is_behind || self.unbroken_bytes > LARGE_BYTES) && self.inbound.is_drained() {
            self.inbound.coalescing.after(bytes, messages).await;
        }
        Ok(())
    }

    /// Journals one pgoutput message, first asking the source for what the tracker cannot know.
    async fn handle(&mut self, data: &[u8], lsn: Lsn, sent: Timestamp) -> Result<()> {
        let mut message = pgoutput::decode(data, self.tracker.is_streamed())?;
        if let Some(until) = self
            .pipeline
            .until
            .filter(|until| message.commit_lsn().is_some_and(|lsn| !until.covers(lsn)))
        {
            tracker::progress(until, self.pipeline.journal);
            self.pipeline.writer.append(self.pipeline.journal).await?;
            // The other stages have yet to read up to here. The shutdown comes once they have.
            self.pipeline.shutdown.requested().await;
            return Err(Error::cancelled(format!("the stream has reached {until}")));
        }
        if let Some(commit) = message.commit_lsn() {
            self.open_before(commit, sent).await?;
        }
        match &mut message {
            Message::Relation(relation) => {
                self.describer.lookout.note_message(relation.oid);
                self.describe(relation).await?
            }
            Message::Type { oid, schema, name } => {
                self.describer
                    .catalog
                    .announce(*oid, schema.clone(), name.clone())
            }
            Message::Change { table, op, .. } => {
                if !self.look_at(*table, *op).await? {
                    return Ok(());
                }
                self.stats.changes += 1;
            }
            Message::Truncate { tables, .. } => {
                for table in std::mem::take(tables) {
                    if self.look_at(table, Op::Truncate).await? {
                        tables.push(table);
                    }
                }
            }
            Message::Commit(ending)
            | Message::StreamCommit { ending, .. }
            | Message::CommitPrepared { ending, .. } => {
                self.is_behind = sent.0.saturating_sub(ending.time.0) > BEHIND_MICROS;
                self.stats.commits += 1;
                self.stats.as_of = self.stats.as_of.max(ending.time);
            }
            _ => {}
        }
        if let Some((xid, subxids)) = self.tracker.subxids_in_doubt(&message) {
            xacts::uncommitted(&self.sql, &subxids, |subxid, state| {
                if state == Uncommitted::Aborted {
                    tracker::sub_abort(
                        xid,
                        subxid,
                        Some(Position(lsn.0)),
                        sent,
                        true,
                        self.pipeline.journal,
                    );
                }
            })
            .await?;
        }
        self.tracker.step(message, lsn, sent, self.pipeline.journal)
    }

    /// Brings a change's masker up to date, and reports what the change shows of its table. Says
    /// whether the change is to be journaled.
    async fn look_at(&mut self, table: TableOid, op: Op<'_>) -> Result<bool> {
        if let Some(relation) = self.describer.outdated(table, self.pipeline.journal) {
            self.describe(&relation).await?;
        }
        let state = self.pipeline.journal.state();
        if self.describer.skips(table) {
            let known = state.tables.get(&table);
            if known.is_some_and(|known| known.membership == Membership::Published) {
                self.tracker.sight(table, Sighted::Skipped);
            }
            return Ok(false);
        }
        let transaction = self.tracker.transaction();
        let report = |what| self.tracker.sight(table, what);
        (self.describer.lookout).look(table, op, transaction, state, report)?;
        Ok(true)
    }

    async fn describe(&mut self, relation: &RelationMessage) -> Result<()> {
        let transaction = self.tracker.transaction();
        let masker = self
            .describer
            .describe(&self.sql, relation, transaction, self.pipeline.journal)
            .await?;
        masker
            .into_iter()
            .for_each(|masker| self.tracker.describe(masker));
        Ok(())
    }

    /// Lets a waiting insertion write just before `next`. The stream has shown that no commit lies
    /// between the journal's position and that.
    async fn open_before(&mut self, next: Lsn, time: Timestamp) -> Result<()> {
        if let Ok(newer) = self.pipeline.insertions.try_recv() {
            self.insertion = Some(newer);
        }
        let is_open = self.tracker.is_between()
            && next.0 > self.pipeline.journal.state().position.0
            && self.pipeline.until.is_none_or(|until| until.covers(next));
        if let Some(insertion) = self
            .insertion
            .take_if(|insertion| is_open && !insertion.after.covers(next))
        {
            self.pipeline.masks.record(self.pipeline.journal);
            self.pipeline.writer.flush(self.pipeline.journal).await?;
            (insertion.write)(Opening {
                journal: self.pipeline.journal,
                lsn: Lsn(next.0 - 1),
                time,
                sighted: Vec::new(),
            });
            self.describer.note_opening(self.pipeline.journal.state());
            self.pipeline.writer.append(self.pipeline.journal).await?;
        }
        Ok(())
    }

    /// Asks a silent source for a reply, and fails if none comes. A connection can be cut with no
    /// sign at either end.
    async fn check_silence(&mut self) -> Result<()> {
        let silence = self.last_received.elapsed();
        if silence > self.timeout / 4 {
            self.confirmer.ask_for_reply();
        }
        if silence > self.timeout {
            // This process may have been the one that stood still.
            let waited = tokio::time::timeout(TICK, self.inbound.fill()).await;
            waited.map_err(|_| {
                Error::unavailable(format!("the source has been silent for {silence:.0?}"))
            })??;
        }
        Ok(())
    }

    /// Journals the waiting sample once the stream has passed it, and starts the next when it is
    /// due.
    fn advance_marks(&mut self, ticked: bool) {
        let reached = self.reached();
        let passed = self
            .tracker
            .is_between()
            .then(|| self.sampler.passed_at(reached))
            .flatten();
        if ticked || passed.is_some() {
            self.journal_progress();
        }
        if let Some(sample) = passed {
            self.stats.as_of = self.stats.as_of.max(sample.mark.time);
            self.tracker
                .mark(sample.mark, sample.settled, self.pipeline.journal);
            if sample.complete {
                self.sampler
                    .answer_when_durable(self.pipeline.writer, self.pipeline.journal);
            }
        }
        self.sampler
            .start_if_due(&self.sql, self.pipeline.journal.state(), reached);
    }

    fn journal_progress(&mut self) {
        if self.tracker.is_between() {
            tracker::progress(self.passed, self.pipeline.journal);
        }
    }

    /// How far the stream is known to have come, journaled or not.
    fn reached(&self) -> Position {
        self.passed.max(self.pipeline.journal.state().position)
    }
}

//! Reads the stream into the journal, and reconnects when it breaks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::Mutex;
use pgwire_replication::protocol::ReplicationCopyData;
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::binding::SourceBinding;
use super::confirm::Confirmer;
use super::continuity::{Break, Check};
use super::describer::Describer;
use super::marks::Sample;
use super::mask::Masks;
use super::opening::{Insertion, Insertions, Opening};
use super::pgoutput::{self, Message};
use super::sampler::{MarkRequest, Sampler};
use super::stats::{CaptureStats, ConnectionState};
use super::tracker::{self, Tracker};
use crate::journal::{Builder, Event, Writer};
use crate::postgres::xacts::{self, Uncommitted};
use crate::postgres::{Inbound, Replication, Source, Sql, server, slot};
use crate::runtime::{Backoff, Shutdown};
use crate::types::{Error, Lsn, Position, Result, Timestamp};

const TICK: Duration = Duration::from_millis(250);
/// A commit that is older than this when it is sent shows that there is a backlog.
const BEHIND_MICROS: i64 = 50_000;
/// A transaction of which this much has come is read like a backlog. A small one must not wait.
const LARGE_BYTES: usize = 64 << 10;

pub struct Capture<'a> {
    pub source: &'a Source,
    pub binding: &'a SourceBinding,
    /// `logical_decoding_work_mem`: larger transactions arrive before they end.
    pub decoding_memory_bytes: u64,
    pub masks: Masks,
    pub logical_messages: bool,
    /// No commit from here on is journaled.
    pub until: Option<Position>,
    pub journal: &'a mut Builder,
    pub writer: &'a Writer,
    pub demands: mpsc::Receiver<MarkRequest>,
    pub insertions: Insertions,
    pub link: &'a Mutex<Option<ConnectionState>>,
    pub pulse: &'a Mutex<CaptureStats>,
    pub shutdown: &'a Shutdown,
}

/// One connection's worth of state.
struct Session {
    sql: Arc<Sql>,
    inbound: Inbound,
    confirmer: Confirmer,
    tracker: Tracker,
    describer: Describer,
    /// The latest keepalive's position. It is journaled on the tick, not at once.
    passed: Position,
    heard: Instant,
    behind: bool,
    /// Read since the stream was last between two transactions.
    unbroken_bytes: usize,
    /// Published once a turn, since a lock for each change would show.
    pulse: CaptureStats,
    sampler: Sampler,
    /// Waits for an opening.
    insertion: Option<Insertion>,
}

impl Capture<'_> {
    /// Follows the source until a stop is requested, or until a fault that will not pass.
    /// With `patient` false, failing to connect the first time is such a fault.
    pub async fn follow(mut self, mut patient: bool) -> Result<()> {
        let mut backoff = Backoff::default();
        let mut our_pid = None;
        let shutdown = self.shutdown;
        loop {
            // The same xid may come again in another form, or never.
            self.journal.push_event(Event::Void);
            let attempt = async {
                self.writer.append(self.journal).await?;
                self.connect(&mut our_pid).await
            };
            let connected = tokio::select! {
                connected = attempt => connected,
                () = shutdown.requested() => return Ok(()),
            };
            let error = match connected {
                Ok(mut session) => {
                    (patient, backoff) = (true, Backoff::default());
                    *self.link.lock() = Some(ConnectionState::Streaming);
                    tokio::select! {
                        Err(error) = self.stream(&mut session) => error,
                        () = shutdown.requested() => return self.close(session).await,
                    }
                }
                Err(error) => error,
            };
            if !(error.is_retryable() && patient) {
                return Err(error);
            }
            let pause = backoff.next_pause();
            warn!(
                "lost the source, trying again in {pause:?}: {}",
                error.cause
            );
            *self.link.lock() = Some(ConnectionState::Reconnecting(error.cause));
            self.pulse.lock().reconnects += 1;
            if tokio::time::timeout(pause, shutdown.requested())
                .await
                .is_ok()
            {
                return Ok(());
            }
        }
    }

    async fn connect(&mut self, our_pid: &mut Option<i32>) -> Result<Session> {
        let Self {
            source,
            binding,
            logical_messages,
            ..
        } = *self;
        let (
            SourceBinding {
                slot: name,
                publication,
                ..
            },
            position,
        ) = (binding, self.journal.state().position);
        let sql = Sql::connect(source).await?;
        server::check(&sql).await?;
        let synchronous = server::as_synchronous_standby(&sql)
            .await?
            .inspect(|error| warn!("{error}"));
        let mut replication = Replication::connect(source).await?;
        if let Some(pid) = *our_pid {
            slot::release(&sql, name, pid).await?;
        }
        let server = Check {
            source,
            binding,
            logical_messages,
        }
        .run(&sql, &mut replication, self.journal.state())
        .await??;
        if self.journal.state().server != Some(server) {
            self.journal.push_event(Event::Server(server));
        }
        let start = async {
            let kilobytes = (self.decoding_memory_bytes >> 10).clamp(64, i32::MAX as u64);
            replication
                .query(&format!("SET logical_decoding_work_mem = {kilobytes}"))
                .await?;
            *our_pid = Some(replication.pid);
            let started = replication
                .start(&slot::start_command(
                    name,
                    publication,
                    position,
                    sql.version,
                    self.logical_messages,
                ))
                .await;
            started.map_err(|error| {
                if error.is_retryable() {
                    error
                } else {
                    Break::new(format!("slot {name}: {}", error.cause)).into()
                }
            })
        };
        let started =
            tokio::time::timeout(self.source.timeout + Duration::from_secs(5), start).await;
        let (inbound, outbound) =
            started.map_err(|_| Error::unavailable("the source does not answer"))??;
        info!("streaming from {position} through slot {name}");
        while self.insertions.try_recv().is_ok() {}
        Ok(Session {
            tracker: Tracker::new(xacts::snapshot_range(&sql).await?.end, sql.version),
            sql: Arc::new(sql),
            inbound,
            confirmer: Confirmer::start(outbound, self.writer.tail(), synchronous.is_some()),
            describer: Describer::new(self.masks.clone()),
            passed: position,
            heard: Instant::now(),
            behind: false,
            unbroken_bytes: 0,
            pulse: *self.pulse.lock(),
            sampler: Sampler::new(),
            insertion: None,
        })
    }

    async fn close(&mut self, session: Session) -> Result<()> {
        self.journal.push_event(Event::Void);
        self.writer.flush(self.journal).await?;
        session.confirmer.close();
        session.inbound.linger(Duration::from_secs(1)).await;
        Ok(())
    }

    async fn stream(&mut self, session: &mut Session) -> Result<std::convert::Infallible> {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut durable = self.writer.tail();
        loop {
            let mut ticked = false;
            let free = session.sampler.takes_demands();
            tokio::select! {
                filled = session.inbound.fill() => self.read(session, filled?).await?,
                Some(sampled) = session.sampler.sampled() => {
                    let sample = sampled?;
                    if sample.flushed <= session.passed.max(self.journal.state().position) {
                        session.pulse.as_of = sample.mark.time;
                    }
                    session.sampler.keep(sample, self.journal.state());
                }
                Some(demand) = self.demands.recv(), if free => {
                    let more = std::iter::from_fn(|| self.demands.try_recv().ok());
                    session.sampler.demand(std::iter::once(demand).chain(more));
                }
                Ok(()) = durable.changed(), if !self.journal.is_empty() => {}
                _ = tick.tick() => {
                    ticked = true;
                    self.check_silence(session).await?;
                }
            }
            self.masks.record(self.journal);
            self.advance_marks(session, ticked);
            *self.pulse.lock() = session.pulse;
            // Group commit: while the last batch is being synced, the next one grows.
            let synced = durable.borrow_and_update().end >= self.journal.sealed_end();
            let worth_a_sync = ticked || (session.tracker.is_between() && !session.behind);
            if synced && worth_a_sync && !self.journal.is_empty() {
                self.writer.append(self.journal).await?;
            }
        }
    }

    /// Handles the `bytes` that have arrived.
    async fn read(&mut self, session: &mut Session, bytes: usize) -> Result<()> {
        let mut messages = 0;
        // Tokio's budget would end this loop early, in the middle of the buffer.
        while let Some(message) = tokio::task::unconstrained(session.inbound.next()).now_or_never()
        {
            messages += 1;
            match message? {
                ReplicationCopyData::XLogData {
                    wal_start,
                    server_time_micros,
                    data,
                    ..
                } => {
                    self.handle(
                        session,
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
                    self.open_before(
                        session,
                        Lsn(wal_end.0),
                        Timestamp::from_postgres(server_time_micros),
                    )
                    .await?;
                    if session.tracker.is_between() {
                        session.passed = session.passed.max(Position(wal_end.0));
                        session.behind = false;
                    }
                    if reply_requested {
                        // A server that is shutting down waits until we confirm all that it sent.
                        session.journal_progress(self.journal);
                        session.confirmer.send_now();
                    }
                }
            }
            if self.journal.is_full() {
                self.writer.append(self.journal).await?;
                break;
            }
            if session.inbound.is_drained() {
                break;
            }
        }
        session.heard = Instant::now();
        session.unbroken_bytes = if session.tracker.is_between() {
            0
        } else {
            session.unbroken_bytes + bytes
        };
        if (session.behind || session.unbroken_bytes > LARGE_BYTES) && session.inbound.is_drained()
        {
            session.inbound.coalescing.after(bytes, messages).await;
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        session: &mut Session,
        data: &[u8],
        lsn: Lsn,
        sent: Timestamp,
    ) -> Result<()> {
        let message = pgoutput::decode(data, session.tracker.is_streamed())?;
        if let Some(until) = self
            .until
            .filter(|until| message.commit_lsn().is_some_and(|lsn| !until.covers(lsn)))
        {
            tracker::progress(until, self.journal);
            self.writer.append(self.journal).await?;
            return std::future::pending().await;
        }
        if let Some(commit) = message.commit_lsn() {
            self.open_before(session, commit, sent).await?;
        }
        match &message {
            Message::Relation(outline) => {
                session.tracker.describe(
                    session
                        .describer
                        .describe(&session.sql, outline, self.journal)
                        .await?,
                );
            }
            Message::Type { oid, schema, name } => {
                session
                    .describer
                    .catalog
                    .announce(*oid, schema.clone(), name.clone())
            }
            Message::Change { table, .. } => {
                session.pulse.changes += 1;
                if let Some(outline) = session.describer.outdated(*table, self.journal) {
                    let masker = session
                        .describer
                        .describe(&session.sql, &outline, self.journal)
                        .await?;
                    session.tracker.describe(masker);
                }
            }
            Message::Commit(ending)
            | Message::StreamCommit { ending, .. }
            | Message::CommitPrepared { ending, .. } => {
                session.behind = sent.0.saturating_sub(ending.time.0) > BEHIND_MICROS;
                session.pulse.commits += 1;
                session.pulse.as_of = session.pulse.as_of.max(ending.time);
            }
            _ => {}
        }
        if let Some((xid, subxids)) = session.tracker.subxids_in_doubt(&message) {
            xacts::uncommitted(&session.sql, &subxids, |subxid, state| {
                if state == Uncommitted::Aborted {
                    tracker::sub_abort(
                        xid,
                        subxid,
                        Some(Position(lsn.0)),
                        sent,
                        true,
                        self.journal,
                    );
                }
            })
            .await?;
        }
        session.tracker.step(message, lsn, sent, self.journal)
    }

    /// The stream has shown that no commit lies between the journal's position and `next`.
    async fn open_before(
        &mut self,
        session: &mut Session,
        next: Lsn,
        time: Timestamp,
    ) -> Result<()> {
        if let Ok(newer) = self.insertions.try_recv() {
            session.insertion = Some(newer);
        }
        let is_open = session.tracker.is_between()
            && next.0 > self.journal.state().position.0
            && self.until.is_none_or(|until| until.covers(next));
        if let Some(insertion) = session
            .insertion
            .take_if(|insertion| is_open && !insertion.after.covers(next))
        {
            self.masks.record(self.journal);
            self.writer.flush(self.journal).await?;
            (insertion.write)(Opening {
                journal: self.journal,
                lsn: Lsn(next.0 - 1),
                time,
            });
            self.writer.append(self.journal).await?;
        }
        Ok(())
    }

    /// A connection can be cut without either end being told.
    async fn check_silence(&self, session: &mut Session) -> Result<()> {
        let silence = session.heard.elapsed();
        if silence > self.source.timeout / 4 {
            session.confirmer.ask_for_reply();
        }
        if silence > self.source.timeout {
            // This process may have been the one that stood still.
            let waited = tokio::time::timeout(TICK, session.inbound.fill()).await;
            waited.map_err(|_| {
                Error::unavailable(format!("the source has been silent for {silence:.0?}"))
            })??;
        }
        Ok(())
    }

    /// Journals the waiting sample once the stream has passed it, and starts the next when it is due.
    fn advance_marks(&mut self, session: &mut Session, ticked: bool) {
        let reached = session.passed.max(self.journal.state().position);
        let passed = session
            .tracker
            .is_between()
            .then(|| session.sampler.passed_at(reached))
            .flatten();
        if ticked || passed.is_some() {
            session.journal_progress(self.journal);
        }
        if let Some(Sample {
            mark,
            settled,
            complete,
            ..
        }) = passed
        {
            session.pulse.as_of = session.pulse.as_of.max(mark.time);
            session.tracker.mark(mark, settled, self.journal);
            if complete {
                session
                    .sampler
                    .answer_when_durable(self.writer, self.journal);
            }
        }
        session
            .sampler
            .start_if_due(&session.sql, self.journal.state(), reached);
    }
}

impl Session {
    fn journal_progress(&self, journal: &mut Builder) {
        if self.tracker.is_between() {
            tracker::progress(self.passed, journal);
        }
    }
}

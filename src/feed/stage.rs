//! Keeps Kafka level with the journal.
//!
//! For exactly-once delivery the checkpoint goes into the same Kafka transaction as the
//! records. A file holds a copy, which may be behind; it also follows the journal while
//! there is nothing to send, so that an idle feed writes nothing to Kafka.
//!
//! Each new producer starts with a `Recovery`. So any doubt about Kafka is a transient fault.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use tracing::warn;

use super::config::{CHECKPOINT_VERSION, Feed, load_checkpoint};
use super::encode::{Claims, Outlet, Record};
use super::locate::checkpoint_at;
use super::owner::{Arrival, Prefix};
use super::receipts::Receipts;
use super::recovery::Recovery;
use super::sink::{BATCH_BYTES, Sink};
use super::survey::Surveyor;
use super::tracked_sink::TrackedSink;
use super::transaction::{COMMIT_INTERVAL, Pacer, SPLIT_AFTER, SPLIT_BYTES, send_aborts};
use crate::journal::{Checkpoint, Event, Journal, Progress, Reader};
use crate::kafka::{Admin, Monitor, Producer, StateTopic};
use crate::runtime::{Backoff, Shutdown, failpoint, files};
use crate::types::{Result, TableName};

const SAVE_INTERVAL: Duration = Duration::from_millis(100);
/// While Kafka gets the checkpoint anyway, the file's fsyncs would only delay records.
const BUSY_SAVE_INTERVAL: Duration = Duration::from_secs(2);
/// Receipts grow with the number of partitions, and old ones still serve, so Kafka gets them
/// seldom.
const SHARE_INTERVAL: Duration = Duration::from_secs(10);
/// A broker takes 1 MB by default.
const SHARED_RECEIPTS_BYTES_MAX: usize = 900 << 10;
/// The clock is too dear to read at each change, and is read once for this much.
const CLOCK_BYTES: usize = 16 << 10;

impl Feed {
    pub fn follow(
        &self,
        journal: &Journal,
        progress: &Progress,
        shutdown: &Shutdown,
    ) -> Result<()> {
        if let Some(mut receipts) = Receipts::load(&self.receipts_path)? {
            receipts.forget_gaps_without_tables();
            receipts
                .gaps()
                .for_each(|(topic, gap)| warn!("{}", gap.describe(topic)));
            receipts.save(&self.receipts_path)?;
        }
        let (mut backoff, mut batch_bytes) = (Backoff::default(), BATCH_BYTES);
        loop {
            let before = progress.reached();
            let error = match self.attempt(journal, progress, shutdown, &mut batch_bytes) {
                Err(error) if error.is_retryable() => error,
                outcome => return outcome,
            };
            if progress.reached() != before {
                backoff = Backoff::default();
            }
            if !shutdown.is_requested() {
                warn!(
                    "the feed will try again, and the journal keeps the changes meanwhile: {}",
                    error.cause
                );
            }
            if !shutdown.sleep(backoff.next_pause()) {
                return Ok(());
            }
        }
    }

    /// One producer's life.
    fn attempt(
        &self,
        journal: &Journal,
        progress: &Progress,
        shutdown: &Shutdown,
        batch_bytes: &mut usize,
    ) -> Result<()> {
        let prefix = Prefix {
            cluster: self.cluster.clone(),
            name: self.style.topic_prefix.clone(),
        };
        // Before the producer, which would fence the owner's.
        let has_lease = prefix.acquire(&self.owner, Arrival::Returning, shutdown)?;
        let transactional_id = self
            .is_exactly_once()
            .then(|| format!("{}-pgwake-feed", prefix.name));
        let producer = Producer::new(
            &self.cluster,
            transactional_id.as_deref(),
            *batch_bytes,
            shutdown,
        )?;
        let admin = Admin::new(&self.cluster)?;
        let state_topic = prefix.state_topic();
        let monitor = Monitor::start(&self.cluster, state_topic.name())?;
        if has_lease {
            monitor.expect(prefix.owner_topic().name(), 0, 1);
        }
        let state = (self.is_exactly_once() || self.is_shared()).then_some(&state_topic);
        let mut committed = None;
        if let Some(state) = state {
            state.create(&admin)?;
            committed = state.read(&self.cluster, &self.checkpoint_key())?;
            monitor.expect(state.name(), 0, 0);
        }
        let (receipts, saved) = self.load_receipts(state, committed, journal)?;
        progress.set(saved, saved);

        let surveyor = Surveyor {
            cluster: &self.cluster,
            group: state_topic.name(),
            prefix: &prefix.name,
            topic_partitions: self.delivery.topic_partitions,
        };
        let sink = Sink::new(producer, admin, &self.delivery, batch_bytes);
        let mut sink = TrackedSink::new(sink, receipts, surveyor, monitor);
        let recovery = Recovery {
            feed: self,
            journal,
            progress,
            shutdown,
            state,
            saved,
            committed,
        };
        let recovered = recovery.run(&mut sink, surveyor);
        // A resend holds the whole journal back, which must not outlast it while Kafka is away.
        progress.set(saved, saved);
        let checkpoint = recovered?;
        if let Some(state) =
            state.filter(|_| committed.is_none() && checkpoint != Checkpoint::default())
        {
            state.write(
                &mut sink.inner.producer,
                &self.checkpoint_key(),
                &checkpoint,
            )?;
        }
        let now = Instant::now();
        let mut sender = Sender {
            feed: self,
            sink,
            state,
            key: self.checkpoint_key(),
            progress,
            shutdown,
            checkpoint,
            committed_at: now,
            saved_at: now,
            unshared_since: None,
            clocked: 0,
            claims: self.load_claims()?,
        };
        sender.commit(true)?;
        sender.follow(Reader::new(journal.clone(), checkpoint.cursor)?.until(self.until))
    }

    /// The receipts, and the checkpoint from which Kafka is compared with the journal.
    fn load_receipts(
        &self,
        state: Option<&StateTopic>,
        committed: Option<Checkpoint>,
        journal: &Journal,
    ) -> Result<(Receipts, Checkpoint)> {
        let mut receipts = Receipts::load(&self.receipts_path)?;
        let mut saved = load_checkpoint(&self.checkpoint_path)?;
        saved = saved.max(
            receipts
                .as_ref()
                .map(|receipts| receipts.checkpoint)
                .unwrap_or_default(),
        );
        if let Some((state, committed)) = state.zip(committed).filter(|_| self.is_shared()) {
            // Another directory has run the feed since, and this one's copy of the journal may lack
            // that part.
            let has_moved = receipts.is_none() || committed.cursor.batch > journal.tail().end;
            if has_moved {
                receipts = state
                    .read(&self.cluster, &self.receipts_key())?
                    .or(receipts);
            }
            if has_moved || !self.is_exactly_once() {
                saved = saved.max(committed);
            }
        }
        let mut receipts = receipts.unwrap_or_default();
        receipts.checkpoint = saved;
        receipts.keep_topics_of(&self.style, self.aborts.is_some());
        Ok((receipts, saved))
    }
}

struct Sender<'a> {
    feed: &'a Feed,
    sink: TrackedSink<'a>,
    state: Option<&'a StateTopic>,
    key: String,
    progress: &'a Progress,
    shutdown: &'a Shutdown,
    checkpoint: Checkpoint,
    committed_at: Instant,
    saved_at: Instant,
    /// Since when the receipts in the directory have been newer than those in Kafka.
    unshared_since: Option<Instant>,
    /// How many `CLOCK_BYTES` had been sent at the last change.
    clocked: usize,
    /// As they are saved.
    claims: Claims,
}

impl Sender<'_> {
    fn follow(&mut self, mut reader: Reader) -> Result<()> {
        let feed = self.feed;
        let mut encoding = feed.encoding(self.claims.clone())?;
        while !self.shutdown.is_requested() {
            let Some((at, event)) = reader.next_after(&mut self.checkpoint)? else {
                if reader.is_finished() {
                    return self.commit(true).map(|()| self.progress.finish());
                }
                self.commit(false)?;
                self.shutdown
                    .wait_at_most(Duration::from_millis(200), reader.more());
                continue;
            };
            self.sink.event = checkpoint_at(at, &event, self.checkpoint.position);
            if let Event::Commit(commit) = &event {
                if let Some(previous) = &mut encoding.previous
                    && !previous.is_ready(commit)?
                {
                    self.commit(false)?;
                    previous.wait(commit, self.shutdown)?;
                }
                if self.shutdown.is_requested() {
                    break;
                }
                self.sink.inner.sent_bytes = 0;
                if encoding.transaction(&mut reader, commit, self)?.is_break() {
                    return Ok(());
                }
                self.sink.inner.muted = false;
                if std::mem::take(&mut encoding.encoder.has_claimed) {
                    self.save_claims(&encoding.encoder.claims)?;
                }
            } else if let Some(aborts) = &feed.aborts {
                send_aborts(aborts, &feed.style.topic_prefix, at, &event, self)?;
            }
            self.sink.pass(&event);
            self.checkpoint.pass(&event, reader.cursor());
            if std::mem::take(&mut self.sink.has_closed_gap) {
                self.commit(true)?;
            } else if self.committed_at.elapsed() >= COMMIT_INTERVAL {
                self.commit(false)?;
            }
        }
        self.commit(true)
    }

    /// Before the commit of their records, which are not encoded again after a restart.
    fn save_claims(&mut self, claims: &Claims) -> Result<()> {
        if *claims != self.claims {
            files::save(&self.feed.claims_path, CHECKPOINT_VERSION, claims)?;
            self.claims = claims.clone();
        }
        Ok(())
    }

    fn commit(&mut self, must_save: bool) -> Result<()> {
        let mut saved = self.progress.durable();
        let exactly_once = self.feed.is_exactly_once();
        let is_dirty = self.sink.inner.producer.is_dirty();
        let interval = if exactly_once && is_dirty {
            BUSY_SAVE_INTERVAL
        } else {
            SAVE_INTERVAL
        };
        let is_due = must_save || self.saved_at.elapsed() >= interval;
        let saves = is_due && (saved != self.checkpoint || self.sink.has_changed);
        if let Some(state) = self.state
            && ((exactly_once && is_dirty) || (self.feed.is_shared() && saves))
        {
            if !exactly_once {
                // With no transaction, the checkpoint must not overtake the records.
                self.sink.commit()?;
            }
            state.write(&mut self.sink.inner.producer, &self.key, &self.checkpoint)?;
        }
        self.sink.commit()?;
        self.committed_at = Instant::now();
        if is_dirty {
            failpoint::hold("feed-committed");
        }
        if saves {
            self.save()?;
            saved = self.checkpoint;
        }
        if self
            .unshared_since
            .is_some_and(|since| must_save || since.elapsed() >= SHARE_INTERVAL)
        {
            self.share_receipts()?;
        }
        // Without transactions, what is not saved would be sent again: `wait` must not count it.
        self.progress
            .set(if exactly_once { self.checkpoint } else { saved }, saved);
        Ok(())
    }

    /// The receipts first. Reversed, a crash would leave records before the checkpoint with no
    /// receipt.
    fn save(&mut self) -> Result<()> {
        if std::mem::take(&mut self.sink.has_changed) {
            self.sink.receipts.checkpoint = self.checkpoint;
            self.sink.receipts.save(&self.feed.receipts_path)?;
            if self.feed.is_shared() {
                self.unshared_since.get_or_insert_with(Instant::now);
            }
        }
        files::save(
            &self.feed.checkpoint_path,
            CHECKPOINT_VERSION,
            &self.checkpoint,
        )?;
        self.saved_at = Instant::now();
        Ok(())
    }

    /// For the directory that takes this one's place. Without them it watches a topic from its next
    /// record on.
    fn share_receipts(&mut self) -> Result<()> {
        self.unshared_since = None;
        let fits = serde_json::to_vec(&self.sink.receipts)?.len() <= SHARED_RECEIPTS_BYTES_MAX;
        let Some(state) = self.state.filter(|_| fits) else {
            return Ok(());
        };
        state.write(
            &mut self.sink.inner.producer,
            &self.feed.receipts_key(),
            &self.sink.receipts,
        )?;
        self.sink.commit()
    }
}

impl Outlet for Sender<'_> {
    fn wants(&self, table: Option<&TableName>) -> bool {
        self.sink.inner.wants(table)
    }

    fn send(&mut self, record: &Record<'_>) -> Result<()> {
        self.sink.send(record)
    }
}

impl Pacer for Sender<'_> {
    fn between(&mut self, done: u64, claims: &Claims) -> Result<ControlFlow<()>> {
        // Changes already sent pass through the encoder all the same, to count their ordinals.
        self.sink.inner.muted = done < self.checkpoint.changes_done;
        let bytes = self.sink.inner.sent_bytes;
        let is_clocked =
            std::mem::replace(&mut self.clocked, bytes / CLOCK_BYTES) < bytes / CLOCK_BYTES;
        let is_old = is_clocked && self.committed_at.elapsed() >= SPLIT_AFTER;
        if bytes < SPLIT_BYTES && !is_old {
            return Ok(ControlFlow::Continue(()));
        }
        (self.checkpoint.changes_done, self.sink.inner.sent_bytes) = (done, 0);
        self.save_claims(claims)?;
        self.commit(true)?;
        Ok(if self.shutdown.is_requested() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    }
}

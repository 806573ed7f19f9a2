//! The feed's loop: keeps a sink in sync with the journal.
//!
//! Each commit takes the sink to a checkpoint: a journal event, and how many of its changes are
//! sent. `feed.json` holds a copy, which is saved after the commit and so is never ahead. It also
//! follows the journal while there is nothing to send, so that an idle feed writes nothing to the
//! sink.
//!
//! After an error the sink is dropped, and a new one says where to resume. Suppose that a large
//! transaction is split after 900 changes, and the answer to that commit is lost:
//!
//! 1. The file still has the transaction's start, but the sink has 900 changes of it.
//! 2. The new sink resumes at that event, with `changes_done` at 900.
//! 3. The loop reads the transaction from its first change, to number its events as before, and
//!    sends those from the 901st on.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use tracing::warn;

use super::context::FeedContext;
use super::files;
use super::gate::{Passage, Passing};
use super::record::Record;
use super::sink::{Connector, Errands, Guarantee, Save, Sink, Urgency, checkpoint_before};
use super::topic::Claims;
use super::translate::{RecordConsumer, Translator};
use crate::journal::{Checkpoint, Commit, Event, Reader};
use crate::runtime::{Retry, RetryLimit, Shutdown};
use crate::types::{Error, ErrorKind, Result, TableName};

/// An idle feed commits this often. That saves a checkpoint that has come due, and lets the sink
/// report an error that it has found meanwhile.
const IDLE_COMMIT_INTERVAL: Duration = Duration::from_millis(200);
/// While a sink's errand is under way, an idle feed asks this often whether a step is due.
const ERRAND_INTERVAL: Duration = Duration::from_millis(10);
/// At a shutdown, a journal that has not grown for this long is taken to have ended.
const LAST_WRITE_DELAY: Duration = Duration::from_millis(100);
/// The clock is too slow to read at each change, so it is read once for this many bytes.
const CLOCK_BYTES: usize = 16 << 10;

/// Delivers to one sink after another, for as long as their errors may pass.
pub fn follow(feed: FeedContext<'_>, connector: &dyn Connector) -> Result<()> {
    let attempt = |retry: &mut Retry| {
        let before = feed.progress.reached();
        let outcome = connector
            .connect()
            .and_then(|mut sink| deliver(feed, &mut *sink));
        if feed.progress.reached() != before {
            retry.restart(RetryLimit::Unlimited);
        }
        // The journal was trimmed past the feed as it began, and the next sink joins it anew.
        let is_passed = || !(feed.journal.can_resume(feed.progress.durable())).unwrap_or(false);
        outcome.map_err(|error| match error.kind {
            ErrorKind::NotFound if is_passed() => error.with_kind(ErrorKind::Unavailable),
            _ => error,
        })
    };
    let report = |error: &Error, _| {
        let cause = &error.cause;
        warn!("the feed will try again, and the journal keeps the changes meanwhile: {cause}");
    };
    Retry::new(RetryLimit::Unlimited).run(feed.shutdown, attempt, report)
}

/// Resumes `sink` and delivers to it until the feed's `until`, a shutdown, or the first error.
pub fn deliver(feed: FeedContext<'_>, sink: &mut dyn Sink) -> Result<()> {
    let checkpoint = sink.resume(files::load_checkpoint(feed.checkpoint_path)?)?;
    let now = Instant::now();
    let mut sender = Sender {
        feed,
        is_exactly_once: sink.guarantee() == Guarantee::ExactlyOnce,
        sink,
        checkpoint,
        event: checkpoint,
        is_skipping: false,
        has_uncommitted: false,
        part_bytes: 0,
        clock_ticks: 0,
        committed_at: now,
        saved_at: now,
        stopping_since: None,
        saved_claims: files::load_claims(feed.claims_path)?,
    };
    sender.commit(Urgency::Immediate)?;
    feed.shutdown.set_setback(None);
    let reader = Reader::new(feed.journal.clone(), checkpoint.cursor)?;
    sender.run(reader.until(feed.until))?;
    sender.sink.close(sender.checkpoint);
    Ok(())
}

/// The loop's state, for the life of one sink.
struct Sender<'a> {
    feed: FeedContext<'a>,
    sink: &'a mut dyn Sink,
    is_exactly_once: bool,
    /// Where the next commit takes the sink.
    checkpoint: Checkpoint,
    /// The checkpoint just before the journal event that is being sent.
    event: Checkpoint,
    /// The sink has the current change from before it was resumed.
    is_skipping: bool,
    has_uncommitted: bool,
    /// What has been sent of the current Postgres transaction since it was last split.
    part_bytes: usize,
    /// `part_bytes` at the last change, in units of `CLOCK_BYTES`.
    clock_ticks: usize,
    committed_at: Instant,
    saved_at: Instant,
    stopping_since: Option<Instant>,
    saved_claims: Claims,
}

impl Sender<'_> {
    fn run(&mut self, mut reader: Reader) -> Result<()> {
        let feed = self.feed;
        let mut translator = feed.translator(self.saved_claims.clone())?;
        while self.goes_on() {
            let Some((at, event)) = reader.next_after(&mut self.checkpoint)? else {
                if self.idle(&mut reader)?.is_break() {
                    break;
                }
                continue;
            };
            self.event = checkpoint_before(at, &event, self.checkpoint.position);
            if let Event::Commit(commit) = &event {
                if !translator.is_ready_for(commit)? {
                    self.commit(Urgency::Routine)?;
                    translator.wait_until_ready(commit, feed.shutdown)?;
                    if feed.shutdown.is_requested() {
                        break;
                    }
                }
                if self
                    .send_transaction(&mut translator, &mut reader, commit)?
                    .is_break()
                {
                    return Ok(());
                }
            } else if let Some(aborts) = feed.aborts {
                self.part_bytes = 0;
                match translator.aborts(aborts, at, &event, self) {
                    // The clog has stopped before this event, and nothing of it is sent.
                    Err(error) if error.is_cancelled() && self.part_bytes == 0 => break,
                    sent => sent?,
                }
            }
            let urgency = self.sink.observe(&event, self.event);
            self.checkpoint.pass(&event, reader.cursor());
            if urgency == Urgency::Immediate
                || self.committed_at.elapsed() >= feed.pacing.commit_interval
            {
                self.commit(urgency)?;
                self.run_errand()?;
            }
        }
        self.commit(Urgency::Immediate)
    }

    /// After a shutdown it still sends what capture journals last, for a moment. The slot has been
    /// told of that, so it would be lost with the directory.
    fn goes_on(&mut self) -> bool {
        !self.feed.shutdown.is_requested()
            || self
                .stopping_since
                .get_or_insert_with(Instant::now)
                .elapsed()
                < self.feed.pacing.drain
    }

    /// At the reader's end: commits, and waits for more. Breaks if no more is to come.
    fn idle(&mut self, reader: &mut Reader) -> Result<ControlFlow<()>> {
        let feed = self.feed;
        let is_last = reader.is_finished() || feed.shutdown.is_requested();
        self.commit(if is_last {
            Urgency::Immediate
        } else {
            Urgency::Routine
        })?;
        match self.run_errand()? {
            Errands::Due => {}
            Errands::UnderWay => _ = feed.shutdown.sleep(ERRAND_INTERVAL),
            Errands::None if reader.is_finished() => {
                feed.progress.finish();
                return Ok(ControlFlow::Break(()));
            }
            Errands::None if is_last => {
                let grown = Shutdown::default().wait_at_most(LAST_WRITE_DELAY, reader.more());
                return Ok(grown.map_or(ControlFlow::Break(()), ControlFlow::Continue));
            }
            Errands::None => {
                _ = feed
                    .shutdown
                    .wait_at_most(IDLE_COMMIT_INTERVAL, reader.more())
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Lets the sink do a step of its own work if one is due, and says whether one was.
    fn run_errand(&mut self) -> Result<Errands> {
        // Its records would stand within the transaction that was split.
        if self.feed.shutdown.is_requested() || self.checkpoint.changes_done > 0 {
            return Ok(Errands::None);
        }
        let at = self.checkpoint.position;
        let errands = self.sink.errands(at);
        if errands == Errands::Due {
            self.commit(Urgency::Immediate)?;
            self.sink.run_errand(at)?;
            self.commit(Urgency::Immediate)?;
        }
        Ok(errands)
    }

    /// Breaks at a shutdown, with all that was sent of the transaction committed.
    fn send_transaction(
        &mut self,
        translator: &mut Translator,
        reader: &mut Reader,
        commit: &Commit,
    ) -> Result<ControlFlow<()>> {
        self.part_bytes = 0;
        let flow = translator.transaction(reader, commit, self)?;
        self.is_skipping = false;
        if let Some(claims) = translator.take_new_claims() {
            self.save_claims(claims)?;
        }
        Ok(flow)
    }

    /// Must come before the commit of the records that made the claims, since those records are
    /// not made again after a restart.
    fn save_claims(&mut self, claims: &Claims) -> Result<()> {
        if *claims != self.saved_claims {
            files::save_claims(self.feed.claims_path, claims)?;
            self.saved_claims = claims.clone();
        }
        Ok(())
    }

    /// Commits the sink, saves the checkpoint if that is due, and publishes the progress.
    fn commit(&mut self, urgency: Urgency) -> Result<()> {
        let mut saved = self.feed.progress.durable();
        let has_news = saved != self.checkpoint || self.sink.has_unsaved_state();
        let save = if has_news && self.is_save_due(urgency) {
            Save::Now
        } else {
            Save::Later
        };
        self.sink.commit(self.checkpoint, save)?;
        self.has_uncommitted = false;
        self.committed_at = Instant::now();
        if save == Save::Now {
            files::save_checkpoint(self.feed.checkpoint_path, self.checkpoint)?;
            self.saved_at = Instant::now();
            saved = self.checkpoint;
        }
        self.sink.after_commit(urgency)?;
        // Without transactions, what is not saved would be sent again: `wait` must not count it.
        let reached = if self.is_exactly_once {
            self.checkpoint
        } else {
            saved
        };
        self.feed.progress.set(reached, saved);
        Ok(())
    }

    fn is_save_due(&self, urgency: Urgency) -> bool {
        let interval = if self.is_exactly_once && self.has_uncommitted {
            self.feed.pacing.busy_save_interval
        } else {
            self.feed.pacing.save_interval
        };
        urgency == Urgency::Immediate || self.saved_at.elapsed() >= interval
    }

    fn is_split_due(&mut self) -> bool {
        let pacing = &self.feed.pacing;
        let ticks = self.part_bytes / CLOCK_BYTES;
        let has_ticked = std::mem::replace(&mut self.clock_ticks, ticks) < ticks;
        self.part_bytes >= pacing.split_bytes
            || (has_ticked && self.committed_at.elapsed() >= pacing.split_after)
    }
}

impl RecordConsumer for Sender<'_> {
    fn wants(&self, _: Option<&TableName>) -> bool {
        !self.is_skipping
    }

    fn admit(&mut self, change: Passing<'_>) -> Passage {
        self.sink.admit(change)
    }

    fn send(&mut self, record: &Record<'_>) -> Result<()> {
        self.has_uncommitted = true;
        self.part_bytes += self.sink.send(record, self.event)?;
        Ok(())
    }

    fn before_change(&mut self, done: u64, claims: &Claims) -> Result<ControlFlow<()>> {
        self.is_skipping = done < self.checkpoint.changes_done;
        if !self.is_split_due() {
            return Ok(ControlFlow::Continue(()));
        }
        // With the commit's own LSN, the count also holds in another journal.
        self.checkpoint.position = self.checkpoint.position.max(self.event.position);
        self.checkpoint.changes_done = done;
        self.part_bytes = 0;
        self.save_claims(claims)?;
        self.commit(Urgency::Immediate)?;
        Ok(if self.feed.shutdown.is_requested() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    }
}

//! Copies the partition into this process's segment files.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use super::fills::NeedSender;
use super::topic::{Frames, JournalTopic};
use crate::journal::appender::Appender;
use crate::journal::builder::Sealed;
use crate::journal::frame::Header;
use crate::journal::place::Address;
use crate::journal::retention::Trimmer;
use crate::journal::segments::{Journal, Tail, trimmed};
use crate::runtime::{Retry, RetryLimit, Shutdown};
use crate::types::{Error, Result, Stage};

/// With a backlog, the files are synced after this much.
const SYNC_BYTES: u64 = 4 << 20;

/// The consumer that writes a journal's topic into local segments, at the same addresses.
pub struct Mirror {
    topic: JournalTopic,
    id: String,
    journal: Journal,
    appender: Appender,
    /// The frames so far of a batch that has several.
    partial: Option<Sealed>,
    /// Whether a frame has been copied since the partition was last opened.
    has_copied: bool,
    needs: NeedSender,
    shutdown: Shutdown,
}

impl Mirror {
    pub fn new(topic: JournalTopic, id: &str, journal: Journal, shutdown: &Shutdown) -> Self {
        Self {
            topic,
            id: id.into(),
            appender: Appender::new(journal.clone()),
            journal,
            partial: None,
            has_copied: false,
            needs: NeedSender::default(),
            shutdown: shutdown.clone(),
        }
    }

    fn open(&mut self) -> Result<Frames> {
        self.partial = None;
        self.has_copied = false;
        self.appender.sync()?;
        // From the last batch that is here, to see that the topic has the same one.
        self.topic.frames(&self.id, self.appender.written.last)
    }

    /// Copies the partition to its end. Capture does so after it has fenced the others, to go on
    /// from there.
    pub fn catch_up(mut self) -> Result<()> {
        let mut frames = self.open()?;
        while !frames.consumer.is_at_end() && !self.shutdown.is_requested() {
            self.step(&mut frames)?;
        }
        self.appender.sync()
    }

    /// Follows the partition for the `stages` of this process. Each of `requests` is answered with
    /// the tail, once all that the partition held when it arrived is copied.
    pub fn follow(
        mut self,
        mut trimmer: Trimmer,
        stages: &[Stage],
        mut requests: mpsc::Receiver<oneshot::Sender<Tail>>,
    ) -> Result<()> {
        let shutdown = self.shutdown.clone();
        Retry::new(RetryLimit::Unlimited).run(
            &shutdown,
            |_| self.attempt(&mut trimmer, stages, &mut requests),
            |error, _| {
                warn!(
                    "cannot read the journal from Kafka, trying again: {}",
                    error.cause
                )
            },
        )
    }

    fn attempt(
        &mut self,
        trimmer: &mut Trimmer,
        stages: &[Stage],
        requests: &mut mpsc::Receiver<oneshot::Sender<Tail>>,
    ) -> Result<()> {
        let mut published_need = trimmer.needed()?;
        self.publish_need(stages, published_need)?;
        let mut frames = self.open()?;
        self.shutdown.set_setback(None);
        let mut waiting = Vec::new();
        while !self.shutdown.is_requested() {
            if waiting.is_empty() && !requests.is_empty() {
                waiting.extend(std::iter::from_fn(|| requests.try_recv().ok()));
                // An end that was seen before the request cannot answer it.
                frames.consumer.look_for_end_again()?;
            }
            self.step(&mut frames)?;
            let board = self.journal.fills();
            if !board.is_empty() {
                (self.needs).forward(board, &self.topic, &self.id, &self.shutdown)?;
            }
            if frames.consumer.is_at_end() {
                for request in waiting.drain(..) {
                    _ = request.send(self.journal.tail());
                }
            }
            if trimmer.make_room()? {
                let need = trimmer.needed()?;
                if need != published_need {
                    self.publish_need(stages, need)?;
                    published_need = need;
                }
            }
        }
        Ok(())
    }

    /// Keeps capture from trimming the partition past `from`.
    fn publish_need(&self, stages: &[Stage], from: Address) -> Result<()> {
        stages.iter().try_for_each(|stage| {
            self.topic
                .write_need(&self.id, *stage, Some(from), &self.shutdown)
        })
    }

    /// Compares a frame with the copy that is already here. A capture that restores the topic may
    /// lack the last frames that were copied, and write others there.
    fn check_same(&mut self, header: &Header, payload: &[u8]) -> Result<()> {
        if header.address < self.journal.start() || header.address >= self.journal.tail().end {
            return Ok(());
        }
        let mut ours = Vec::new();
        let segment = self
            .journal
            .open_segment(self.journal.segment_of(header.address)?)?;
        if segment.read_frame(header.address, &mut ours)?.is_some() && ours == payload {
            self.has_copied = true;
            return Ok(());
        }
        let cause = format!(
            "topic {} differs from this directory's copy at byte {}",
            self.topic.name, header.address
        );
        Err(Error::diverged(cause).remedy(
            "the topic was restored from an older copy; run `pgwake drop` where capture runs, \
             and start every stage in a new --dir",
        ))
    }

    /// Copies one frame, or syncs the files if none comes.
    fn step(&mut self, frames: &mut Frames) -> Result<()> {
        let Some((header, payload)) = frames.poll(Duration::from_millis(100))? else {
            return self.appender.sync();
        };
        let end = self
            .partial
            .as_ref()
            .map_or(self.appender.written.end, Sealed::end);
        if header.address < end {
            return self.check_same(&header, &payload);
        }
        // An empty copy starts with the first whole segment.
        if end == Address::default() && !header.opens_segment {
            return Ok(());
        }
        if header.address > end && end > Address::default() {
            // A restored topic has its frames at other offsets, so only a fresh search proves a
            // hole.
            let moved =
                || Error::unavailable(format!("topic {} has been written anew", self.topic.name));
            return Err(if self.has_copied {
                moved()
            } else {
                trimmed(end).remedy(
                    "delete journal/ and clog/ in this directory, and start again: \
                     its store and its topics then make up for what they have missed",
                )
            });
        }
        self.has_copied = true;
        let mut batch = self.partial.take().unwrap_or(Sealed {
            version: header.version,
            address: header.address,
            preface: header.preface,
            payload: Vec::new(),
            opens_segment: header.opens_segment,
            position: header.reached,
            outstanding: None,
        });
        batch.payload.extend_from_slice(&payload);
        if header.continues {
            self.partial = Some(batch);
            return Ok(());
        }
        self.appender.write(&batch)?;
        if self.appender.written.end.0 - self.journal.tail().end.0 >= SYNC_BYTES {
            self.appender.sync()
        } else {
            Ok(())
        }
    }
}

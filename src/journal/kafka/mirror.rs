//! Copies the partition into this process's segment files.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use super::topic::{Frames, JournalTopic};
use crate::journal::appender::Appender;
use crate::journal::builder::Sealed;
use crate::journal::frame::Header;
use crate::journal::record::Address;
use crate::journal::retention::Trimmer;
use crate::journal::segments::{Journal, Tail, trimmed};
use crate::runtime::{Backoff, Shutdown};
use crate::types::{Error, Result};

/// With a backlog, the files are synced after this much.
const SYNC_BYTES: u64 = 4 << 20;

pub struct Mirror {
    topic: JournalTopic,
    id: String,
    journal: Journal,
    appender: Appender,
    /// The frames so far of a batch that has several.
    partial: Option<Sealed>,
    /// Whether a frame has been copied since the partition was last opened.
    has_copied: bool,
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

    /// Copies all that is there. For a capture that has fenced the others, and is about to go on from the end.
    pub fn catch_up(mut self) -> Result<()> {
        let mut frames = self.open()?;
        while !frames.consumer.is_at_end() && !self.shutdown.is_requested() {
            self.step(&mut frames)?;
        }
        self.appender.sync()
    }

    /// Follows the partition for `stages`. Each demand is answered once all that was there is copied.
    pub fn follow(
        mut self,
        mut trimmer: Trimmer,
        stages: &[&str],
        mut demands: mpsc::Receiver<oneshot::Sender<Tail>>,
    ) -> Result<()> {
        let mut backoff = Backoff::default();
        loop {
            match self.attempt(&mut trimmer, stages, &mut demands) {
                Err(error) if error.is_retryable() => {
                    warn!(
                        "cannot read the journal from Kafka, trying again: {}",
                        error.cause
                    )
                }
                outcome => return outcome,
            }
            if !self.shutdown.sleep(backoff.next_pause()) {
                return Ok(());
            }
        }
    }

    fn attempt(
        &mut self,
        trimmer: &mut Trimmer,
        stages: &[&str],
        demands: &mut mpsc::Receiver<oneshot::Sender<Tail>>,
    ) -> Result<()> {
        let mut told = self.tell_need(trimmer, stages, None)?;
        let (mut frames, mut waiting) = (self.open()?, Vec::new());
        while !self.shutdown.is_requested() {
            if waiting.is_empty() && !demands.is_empty() {
                waiting.extend(std::iter::from_fn(|| demands.try_recv().ok()));
                // An end that was heard of before the demand cannot answer it.
                frames.consumer.look_for_end_again()?;
            }
            self.step(&mut frames)?;
            if frames.consumer.is_at_end() {
                waiting
                    .drain(..)
                    .for_each(|demand| _ = demand.send(self.journal.tail()));
            }
            if trimmer.make_room()? {
                told = self.tell_need(trimmer, stages, told)?;
            }
        }
        Ok(())
    }

    fn tell_need(
        &self,
        trimmer: &Trimmer,
        stages: &[&str],
        told: Option<Address>,
    ) -> Result<Option<Address>> {
        let needed = Some(trimmer.needed()?);
        for stage in stages.iter().filter(|_| needed != told) {
            self.topic
                .write_need(&self.id, stage, needed, &self.shutdown)?;
        }
        Ok(needed)
    }

    /// A capture that restores the topic may lack the last frames that we copied, and write others
    /// there.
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
        Err(Error::halt(cause).remedy(
            "the topic was restored from an older copy; run `pgwake drop` where capture runs, \
             and start every stage in a new --dir",
        ))
    }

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
                trimmed(end)
            });
        }
        self.has_copied = true;
        let (address, preface, opens_segment, position) = (
            header.address,
            header.preface,
            header.opens_segment,
            header.reached,
        );
        let mut batch = self.partial.take().unwrap_or(Sealed {
            version: header.version,
            address,
            preface,
            payload: Vec::new(),
            opens_segment,
            position,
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

//! Capture's side: commits batches to the partition, and trims it.

use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::topic::{BATCH_BYTES, JournalTopic};
use crate::journal::builder::Sealed;
use crate::journal::frame::Header;
use crate::journal::place::Address;
use crate::journal::segments::Journal;
use crate::kafka::{Consumer, Inspector, Isolation, Message, Monitor, Producer, Sent};
use crate::runtime::{Retry, RetryLimit, Shutdown, failpoint};
use crate::types::{Error, Result, Stage};

/// The least time between trims of the partition. Each reads the other stages' needs, and nothing
/// is written meanwhile.
const TRIM_INTERVAL: Duration = Duration::from_secs(4);
/// A restore commits after this much.
const RESTORE_COMMIT_BYTES: usize = 8 << 20;

/// The transactional producer of a journal's topic. Opening one fences every earlier one.
pub struct KafkaJournalPublisher {
    topic: JournalTopic,
    id: String,
    /// The stages that run in other processes.
    elsewhere: Vec<Stage>,
    /// `None` after a failure, until the next attempt has connected.
    producer: Option<Producer>,
    /// Watches for the loss of what the producer has written.
    monitor: Option<Monitor>,
    /// The partition is known to have come this far.
    last_offset: Option<i64>,
    shutdown: Shutdown,
    trimmed_to: Address,
    trimmed_at: Instant,
}

fn lost(topic: &str, what: impl std::fmt::Display) -> Error {
    Error::diverged(format!("topic {topic} {what}"))
        .remedy("start capture again in this directory: it restores the topic from its own files")
}

impl KafkaJournalPublisher {
    /// Fences every earlier capture of this journal, so the partition's end is settled on return.
    pub fn open(
        topic: JournalTopic,
        id: &str,
        elsewhere: Vec<Stage>,
        shutdown: &Shutdown,
    ) -> Result<Self> {
        let mut publisher = Self {
            topic,
            id: id.into(),
            elsewhere,
            producer: None,
            monitor: None,
            last_offset: None,
            shutdown: shutdown.clone(),
            trimmed_to: Address::default(),
            trimmed_at: Instant::now(),
        };
        publisher.producer = Some(publisher.connect()?);
        Ok(publisher)
    }

    fn connect(&mut self) -> Result<Producer> {
        let JournalTopic { cluster, name } = &self.topic;
        let mut producer = Producer::new(
            cluster,
            Some(name.trim_start_matches('_')),
            BATCH_BYTES,
            &self.shutdown,
        )?;
        // An alarm stays raised, so each producer has a monitor of its own.
        let monitor = Monitor::start(cluster, name)?;
        monitor.expect(name, 0, 0);
        monitor.expect(self.topic.state().name(), 0, 0);
        producer.fail_on_alarm(&monitor);
        self.monitor = Some(monitor);
        Ok(producer)
    }

    /// Sends the topic what it has lost of `journal`, capture's own files. After a crash it goes on
    /// from the topic's end.
    pub fn restore(&mut self, journal: &Journal) -> Result<()> {
        let kept = self.topic.end(&self.id)?;
        let end = journal.tail().end;
        if kept >= end {
            // So that the first commit notices a loss from here on.
            let offset = Consumer::uncommitted_end(&self.topic.cluster, &self.topic.name)? - 1;
            self.last_offset = Some(offset);
            return Ok(());
        }
        warn!(
            "topic {} lacks the journal from byte {kept} on; restoring it from this directory",
            self.topic.name
        );
        let mut producer = self.producer.take().map_or_else(|| self.connect(), Ok)?;
        let mut next = kept.max(journal.start());
        if next > kept {
            // What is left would be followed by a hole, at which a new stage would halt.
            self.topic.trim(&self.id, next)?;
        }
        let mut uncommitted_bytes = 0;
        while next < end {
            let segment = journal.open_segment(journal.segment_of(next)?)?;
            let mut payload = Vec::new();
            let header = segment.expect_frame(next, &mut payload)?;
            self.send(
                &mut producer,
                &Header {
                    synced: Address::default(),
                    ..header
                },
                &payload,
            )?;
            next = header.end();
            uncommitted_bytes += payload.len();
            if next >= end || (!header.continues && uncommitted_bytes >= RESTORE_COMMIT_BYTES) {
                self.commit_frames(&mut producer)?;
                uncommitted_bytes = 0;
                failpoint::hold("journal-restored-part");
            }
        }
        info!("topic {} holds the journal again", self.topic.name);
        self.producer = Some(producer);
        Ok(())
    }

    /// Commits the whole group, retrying until that succeeds or a shutdown cancels it.
    pub(in crate::journal) fn commit(&mut self, group: &[Sealed]) -> Result<()> {
        let shutdown = self.shutdown.clone();
        let report = |error: &Error, _| {
            let cause = &error.cause;
            warn!("capture waits for Kafka, and the source keeps the WAL meanwhile: {cause}");
        };
        Retry::new(RetryLimit::Unlimited).run(&shutdown, |_| self.attempt(group), report)
    }

    fn attempt(&mut self, group: &[Sealed]) -> Result<()> {
        let mut producer = match self.producer.take() {
            Some(producer) => producer,
            None => {
                self.check_topics_exist()?;
                let producer = self.connect()?;
                let kept = self.topic.end(&self.id)?;
                if group.first().is_some_and(|batch| kept < batch.address) {
                    return Err(lost(
                        &self.topic.name,
                        format_args!("has lost the journal from byte {kept} on"),
                    ));
                }
                // The topic may have come back with other offsets.
                self.last_offset = None;
                if self.is_committed(group)? {
                    self.producer = Some(producer);
                    return Ok(());
                }
                producer
            }
        };
        for (header, payload) in group
            .iter()
            .flat_map(|batch| batch.frames(Address::default()))
        {
            self.send(&mut producer, &header, payload)?;
        }
        self.commit_frames(&mut producer)?;
        self.producer = Some(producer);
        Ok(())
    }

    fn send(&self, producer: &mut Producer, header: &Header, payload: &[u8]) -> Result<()> {
        let value = [&header.encode(payload), payload].concat();
        let message = Message {
            topic: &self.topic.name,
            key: Some(self.id.as_bytes()),
            value: Some(&value),
            headers: &[],
            partition: Some(0),
        };
        match producer.send(&message)? {
            Sent::Queued => Ok(()),
            Sent::TooLarge => Err(Error::precondition(
                "a frame of the journal is too large for Kafka",
            )
            .remedy("set message.max.bytes to 1 MB or more")),
        }
    }

    /// Commits nothing to a topic that has lost frames: they could not be put back before the new
    /// ones.
    fn commit_frames(&mut self, producer: &mut Producer) -> Result<()> {
        let acks = producer.flush()?;
        let acked = acks.iter().next().map(|(_, _, acked)| *acked);
        if acked.is_some_and(|acked| acked.reuses_offsets(self.last_offset)) {
            return Err(Error::unavailable(format!(
                "topic {} has lost records",
                self.topic.name
            )));
        }
        producer.commit()?;
        if let Some(acked) = acked {
            self.last_offset = Some(acked.last.offset);
            let end = acked.last.offset + 1;
            self.monitor
                .iter()
                .for_each(|monitor| monitor.expect(&self.topic.name, 0, end));
        }
        Ok(())
    }

    fn check_topics_exist(&self) -> Result<()> {
        let topics = Inspector::new(
            &self.topic.cluster,
            &self.topic.name,
            Isolation::Uncommitted,
        )?
        .topics()?;
        match [&self.topic.name, self.topic.state().name()]
            .into_iter()
            .find(|name| !topics.contains_key(*name))
        {
            Some(gone) => Err(lost(gone, "has been deleted")),
            None => Ok(()),
        }
    }

    /// Whether a commit whose answer was lost went through. Any other frame at the group's
    /// address is another capture's.
    fn is_committed(&self, group: &[Sealed]) -> Result<bool> {
        let start = group
            .first()
            .map_or(Address(u64::MAX), |batch| batch.address);
        let mut ours = group
            .iter()
            .flat_map(|batch| batch.frames(Address::default()));
        let mut frames = self.topic.frames(&self.id, start)?;
        let mut found = false;
        while !frames.consumer.is_at_end() {
            if self.shutdown.is_requested() {
                return Err(Error::cancelled("stopped while Kafka was not answering"));
            }
            let Some((header, payload)) = frames.poll(Duration::from_millis(100))? else {
                continue;
            };
            if ours.next() != Some((header, &payload)) {
                return Err(Error::fenced(format!(
                    "another pgwake has written to {}, and this instance has been fenced",
                    self.topic.name
                ))
                .remedy("run only one capture"));
            }
            found = true;
        }
        Ok(found)
    }

    /// Trims the partition up to `start`, the oldest of capture's own segments, but never past
    /// what a stage in another process needs.
    pub(in crate::journal) fn trim(&mut self, start: Address) {
        if start <= self.trimmed_to || self.trimmed_at.elapsed() < TRIM_INTERVAL {
            return;
        }
        let trim = || -> Result<Address> {
            let needs = self
                .elsewhere
                .iter()
                .map(|stage| self.topic.read_need(&self.id, *stage));
            let keep = needs
                .collect::<Result<Vec<_>>>()?
                .into_iter()
                .flatten()
                .fold(start, Address::min);
            self.topic.trim(&self.id, keep).map(|()| keep)
        };
        match trim() {
            Ok(kept_from) => self.trimmed_to = kept_from,
            Err(error) => warn!("cannot trim {} now: {}", self.topic.name, error.cause),
        }
        self.trimmed_at = Instant::now();
    }
}

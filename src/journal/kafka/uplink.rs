//! Capture's side: commits batches to the partition, and trims it.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use tracing::warn;

use super::topic::{BATCH_BYTES, JournalTopic};
use crate::base::{Backoff, Fault, Result, Stop};
use crate::journal::builder::Sealed;
use crate::journal::record::Address;
use crate::kafka::{Message, Producer, Sent};

/// Asking the other stages takes a moment, in which nothing is written.
const TRIM_INTERVAL: Duration = Duration::from_secs(4);

pub struct Uplink {
    topic: JournalTopic,
    id: String,
    /// The stages that run in other processes.
    elsewhere: Vec<&'static str>,
    producer: Option<Producer>,
    stop: Stop,
    trimmed: (Address, Instant),
}

impl Uplink {
    /// Fences every earlier capture of this journal, so the partition's end is settled on return.
    pub fn open(topic: JournalTopic, id: &str, elsewhere: Vec<&'static str>, stop: &Stop) -> Result<Self> {
        let trimmed = (Address::default(), Instant::now());
        let mut uplink =
            Self { topic, id: id.into(), elsewhere, producer: None, stop: stop.clone(), trimmed };
        uplink.producer = Some(uplink.connect()?);
        Ok(uplink)
    }

    fn connect(&self) -> Result<Producer> {
        Producer::new(
            &self.topic.cluster,
            Some(self.topic.name.trim_start_matches('_')),
            BATCH_BYTES,
            &self.stop,
        )
    }

    /// Commits the whole group, trying for as long as it takes. Breaks at a stop.
    pub(in crate::journal) fn commit(&mut self, group: &[Sealed]) -> Result<ControlFlow<()>> {
        let mut backoff = Backoff::default();
        loop {
            match self.attempt(group) {
                Err(fault) if fault.transient && self.stop.is_requested() => {
                    return Ok(ControlFlow::Break(()));
                }
                Err(fault) if fault.transient => {
                    warn!("capture waits for Kafka, and the source keeps the WAL meanwhile: {}", fault.cause);
                    self.stop.sleep(backoff.next_pause());
                }
                outcome => return outcome.map(ControlFlow::Continue),
            }
        }
    }

    fn attempt(&mut self, group: &[Sealed]) -> Result<()> {
        let mut producer = match self.producer.take() {
            Some(producer) => producer,
            None => {
                let producer = self.connect()?;
                if self.is_committed(group)? {
                    self.producer = Some(producer);
                    return Ok(());
                }
                producer
            }
        };
        for (header, payload) in group.iter().flat_map(|batch| batch.frames(Address::default())) {
            let (key, value) = (Some(self.id.as_bytes()), [&header.encode(payload), payload].concat());

            let message = Message {
                topic: &self.topic.name,
                key,
                value: Some(&value),
                headers: &[],
                partition: Some(0),
            };
            if producer.send(&message)? == Sent::TooLarge {
                return Err(Fault::halt("a frame of the journal is too large for Kafka")
                    .remedy("set message.max.bytes to 1 MB or more"));
            }
        }
        producer.commit()?;
        self.producer = Some(producer);
        Ok(())
    }

    /// Whether a commit whose answer was lost went through. Anything else there is another capture's.
    fn is_committed(&self, group: &[Sealed]) -> Result<bool> {
        let start = group.first().map_or(Address(u64::MAX), |batch| batch.address);
        let mut ours = group.iter().flat_map(|batch| batch.frames(Address::default()));
        let (mut frames, mut found) = (self.topic.frames(&self.id, start)?, false);
        while !frames.consumer.is_at_end() {
            if self.stop.is_requested() {
                return Err(Fault::retry("stopped while Kafka was not answering"));
            }
            let Some((header, payload)) = frames.poll(Duration::from_millis(100))? else {
                continue;
            };
            if ours.next() != Some((header, &payload)) {
                return Err(Fault::halt(format!(
                    "another pgwake has written to {}, and this instance has been fenced",
                    self.topic.name
                ))
                .remedy("run only one capture"));
            }
            found = true;
        }
        Ok(found)
    }

    /// Trims the partition up to `start`, the oldest of capture's own segments, but never past another stage.
    pub(in crate::journal) fn trim(&mut self, start: Address) {
        if start <= self.trimmed.0 || self.trimmed.1.elapsed() < TRIM_INTERVAL {
            return;
        }
        let trim = || -> Result<Address> {
            let needs = self.elsewhere.iter().map(|stage| self.topic.read_need(&self.id, stage));
            let keep = needs.collect::<Result<Vec<_>>>()?.into_iter().flatten().fold(start, Address::min);
            self.topic.trim(&self.id, keep).map(|()| keep)
        };
        let trimmed =
            trim().inspect_err(|fault| warn!("cannot trim {} now: {}", self.topic.name, fault.cause));
        self.trimmed = (trimmed.unwrap_or(self.trimmed.0), Instant::now());
    }
}

//! Reads the committed records of a topic that has one partition.

use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer as _};
use rdkafka::error::KafkaError;
use rdkafka::{Message, Offset, TopicPartitionList};

use super::cluster::{KafkaConfig, REQUEST_TIMEOUT};
use super::watcher::Watcher;
use crate::types::{Context, Error, Result};

/// Whether a reader sees the records of open and aborted transactions.
#[derive(Clone, Copy)]
pub enum Isolation {
    Committed,
    Uncommitted,
}

pub(super) fn client(
    cluster: &KafkaConfig,
    group: &str,
    isolation: Isolation,
) -> Result<BaseConsumer<Watcher>> {
    let isolation = match isolation {
        Isolation::Committed => "read_committed",
        Isolation::Uncommitted => "read_uncommitted",
    };
    cluster.client(&[
        // librdkafka requires a group, though it is never joined.
        ("group.id", group),
        ("enable.auto.commit", "false"),
        ("isolation.level", isolation),
        ("enable.partition.eof", "true"),
        ("auto.offset.reset", "earliest"),
        ("fetch.wait.max.ms", "100"),
        ("fetch.queue.backoff.ms", "5"),
        ("queued.max.messages.kbytes", "4096"),
    ])
}

/// A reader of partition 0 of one topic, which joins no group.
pub struct Consumer {
    client: BaseConsumer<Watcher>,
    topic: String,
    /// The offset after the last record that was given out.
    next: i64,
    at_end: bool,
}

impl Consumer {
    pub fn new(cluster: &KafkaConfig, topic: &str) -> Result<Self> {
        Self::with_isolation(cluster, topic, Isolation::Committed)
    }

    /// The offset after the last record, committed or not.
    pub fn uncommitted_end(cluster: &KafkaConfig, topic: &str) -> Result<i64> {
        Ok(
            Self::with_isolation(cluster, topic, Isolation::Uncommitted)?
                .range()?
                .1,
        )
    }

    fn with_isolation(cluster: &KafkaConfig, topic: &str, isolation: Isolation) -> Result<Self> {
        let client = client(cluster, topic, isolation)?;
        Ok(Self {
            client,
            topic: topic.into(),
            next: 0,
            at_end: false,
        })
    }

    fn partition_at(&self, offset: Offset) -> Result<TopicPartitionList> {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.topic, 0, offset)?;
        Ok(list)
    }

    /// The first offset, and the one after the last that is settled.
    pub fn range(&self) -> Result<(i64, i64)> {
        self.client
            .fetch_watermarks(&self.topic, 0, REQUEST_TIMEOUT)
            .context(|| format!("cannot read {}", self.topic))
    }

    /// The offset from which no record `is_before`, given its key and value. Those that are must
    /// all come first.
    pub fn bisect(&mut self, is_before: impl Fn(&[u8], &[u8]) -> bool) -> Result<i64> {
        let (mut low, mut high) = self.range()?;
        while low < high {
            let middle = low.midpoint(high);
            let deadline = Instant::now() + REQUEST_TIMEOUT;
            self.seek(middle)?;
            let before = loop {
                match self.poll(Duration::from_millis(100), &is_before)? {
                    Some(before) => break before,
                    None if self.at_end => break false,
                    None if Instant::now() > deadline => {
                        return Err(Error::unavailable(format!(
                            "the broker of {} does not answer",
                            self.topic
                        )));
                    }
                    None => {}
                }
            };
            if before {
                low = self.next
            } else {
                high = middle
            }
        }
        Ok(low)
    }

    pub fn seek(&mut self, offset: i64) -> Result<()> {
        self.next = offset;
        self.at_end = false;
        Ok(self
            .client
            .assign(&self.partition_at(Offset::Offset(offset))?)?)
    }

    /// Forgets the end that it has seen, so that `is_at_end` reports one no older than this call.
    pub fn look_for_end_again(&mut self) -> Result<()> {
        self.client.unassign()?;
        self.seek(self.next)
    }

    /// Whether the last thing polled was the end of the partition.
    pub fn is_at_end(&self) -> bool {
        self.at_end
    }

    /// Gives `take` the next record's key and value, if one comes within `timeout`.
    pub fn poll<T>(
        &mut self,
        timeout: Duration,
        take: impl FnOnce(&[u8], &[u8]) -> T,
    ) -> Result<Option<T>> {
        match self.client.poll(timeout) {
            Some(Ok(record)) => {
                self.next = record.offset() + 1;
                self.at_end = false;
                return Ok(Some(take(
                    record.key().unwrap_or_default(),
                    record.payload().unwrap_or_default(),
                )));
            }
            Some(Err(KafkaError::PartitionEOF(_))) => self.at_end = true,
            Some(Err(error)) => {
                return Err(error).context(|| format!("cannot read {}", self.topic));
            }
            None => {}
        }
        Ok(None)
    }
}

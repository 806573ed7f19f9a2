//! Puts records on their topics. It creates the topics, and handles what a topic would refuse.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;

use tracing::warn;

use crate::feed::record::Record;
use crate::feed::sink::delivery::Delivery;
use crate::kafka::{Admin, Creation, Message, Producer, Sent};
use crate::types::{Error, Result};

/// A producer's `batch.size`, until a topic needs a smaller one.
pub const BATCH_BYTES: usize = 512 << 10;

const TOO_LARGE_REMEDY: &str = "raise max.message.bytes on the topic (and message.max.bytes, \
    if --kafka-property sets it), or pass --dead-letter FILE; then start pgwake again";

/// What a topic refuses.
#[derive(Clone, Copy)]
struct Limits {
    /// Its `max.message.bytes`.
    record_bytes: usize,
    /// It then refuses a record with no key. `None` where we may not ask.
    is_compacted: Option<bool>,
}

/// A Kafka producer of the feed's records.
pub struct RecordProducer {
    pub client: Producer,
    pub admin: Admin,
    delivery: Delivery,
    /// Of the topics in use.
    limits: HashMap<String, Limits>,
    /// The client's `batch.size`. It is lowered here for the next producer.
    batch_bytes: Rc<Cell<usize>>,
}

impl RecordProducer {
    pub fn new(
        client: Producer,
        admin: Admin,
        delivery: &Delivery,
        batch_bytes: Rc<Cell<usize>>,
    ) -> Self {
        Self {
            client,
            admin,
            delivery: delivery.clone(),
            limits: HashMap::new(),
            batch_bytes,
        }
    }

    /// Queues the record, or refuses it. Returns its size.
    pub fn produce(&mut self, record: &Record<'_>) -> Result<usize> {
        let &Record {
            topic,
            key,
            value,
            headers,
            ..
        } = record;
        // With no key to keep them together, a table's records would lose their order.
        let message = Message {
            topic,
            key,
            value,
            headers,
            partition: key.is_none().then_some(0),
        };
        let is_optional = record.is_optional_truncate();
        let bytes = message.bytes();
        let refuses = |limits: &Limits| {
            bytes > limits.record_bytes || (key.is_none() && limits.is_compacted == Some(true))
        };
        let limits = match self.limits.get(topic) {
            // Compaction may have been turned on since, and a refusal would halt the feed.
            Some(limits) if is_optional && limits.is_compacted.is_some() => self.ask(topic)?,
            // The topic may have been changed so that a dead letter can be sent.
            Some(limits) if refuses(limits) => self.ask(topic)?,
            Some(limits) => *limits,
            None => self.create(topic).and_then(|_| self.ask(topic))?,
        };
        if key.is_none() && limits.is_compacted == Some(true) {
            if !is_optional {
                return Err(needs_key(topic));
            }
            warn!("topic {topic} is compacted, and gets no truncate event, since that has no key");
            return Ok(0);
        }
        let limit = limits.record_bytes;
        // Judged before compression, so that the same record is always treated the same.
        if bytes <= limit && self.client.send(&message)? == Sent::Queued {
            return Ok(bytes);
        }
        let cause = format!(
            "the record is too large for topic {topic}: \
             {bytes} bytes, where max.message.bytes is {limit}"
        );
        Err(Error::too_large(cause).remedy(TOO_LARGE_REMEDY))
    }

    /// Creates the topic if it is missing.
    pub fn open_topic(&mut self, topic: &str) -> Result<Creation> {
        let creation = self.create(topic)?;
        self.ask(topic).map(|_| creation)
    }

    fn create(&self, topic: &str) -> Result<Creation> {
        self.admin
            .create(topic, self.delivery.topic_partitions, &[])
    }

    /// Reads the topic's limits, and remembers them.
    fn ask(&mut self, topic: &str) -> Result<Limits> {
        let settings = self.admin.settings(topic)?;
        let limit = settings.get("max.message.bytes");
        // With no known limit the broker decides, and its refusal is not retried.
        let limit = limit.and_then(|bytes| bytes.parse().ok());
        let limit = limit.unwrap_or(usize::MAX);
        // The limit is on batches, so one of many small records could be refused too.
        if limit / 2 < self.batch_bytes.get() {
            self.batch_bytes.set(limit / 2);
            return Err(Error::unavailable(format!(
                "topic {topic} needs smaller batches"
            )));
        }
        let policy = settings.get("cleanup.policy");
        let limits = Limits {
            record_bytes: limit,
            is_compacted: policy.map(|policy| policy.contains("compact")),
        };
        self.limits.insert(topic.into(), limits);
        Ok(limits)
    }
}

fn needs_key(topic: &str) -> Error {
    let cause = format!("topic {topic} is compacted, and refuses the records of a keyless table");
    Error::refused(cause).remedy("set cleanup.policy=delete on it, and start pgwake again")
}

//! Puts records on their topics. It creates the topics, and handles records that are too large.

use std::cell::Cell;
use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::rc::Rc;

use tracing::warn;

use crate::feed::record::Record;
use crate::feed::sink::delivery::Delivery;
use crate::kafka::{Admin, Creation, Message, Producer, Sent};
use crate::runtime::files;
use crate::types::{Context, Error, Result};

/// A producer's `batch.size`, until a topic needs a smaller one.
pub const BATCH_BYTES: usize = 512 << 10;

const TOO_LARGE_REMEDY: &str = "raise max.message.bytes on the topic (and message.max.bytes, \
    if --kafka-property sets it), or pass --dead-letter FILE; then start pgwake again";

/// A Kafka producer of the feed's records.
pub struct RecordProducer {
    pub client: Producer,
    pub admin: Admin,
    delivery: Delivery,
    /// The topics in use, each with its `max.message.bytes`.
    limits: HashMap<String, usize>,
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

    /// Queues the record, or writes it to the dead-letter file. Returns its size.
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
        let limit = match self.limits.get(topic) {
            Some(limit) => *limit,
            None => self.open_topic(topic)?.1,
        };
        let bytes = message.bytes();
        // Judged before compression, so that the same record is always treated the same.
        if bytes <= limit && self.client.send(&message)? == Sent::Queued {
            return Ok(bytes);
        }
        let cause = format!(
            "the record with key {} is too large for topic {topic}: \
             {bytes} bytes, where max.message.bytes is {limit}",
            message.shown_key()
        );
        let Some(path) = &self.delivery.dead_letter else {
            return Err(Error::precondition(cause).remedy(TOO_LARGE_REMEDY));
        };
        warn!("{cause}; it goes to {}", path.display());
        write_dead_letter(path, record).context(|| format!("cannot write {}", path.display()))?;
        Ok(bytes)
    }

    /// Creates the topic if it is missing. Also returns its `max.message.bytes`.
    pub fn open_topic(&mut self, topic: &str) -> Result<(Creation, usize)> {
        let creation = self
            .admin
            .create(topic, self.delivery.topic_partitions, &[])?;
        // With no known limit the broker decides, and its refusal is not retried.
        let limit = self.admin.record_bytes_max(topic)?.unwrap_or(usize::MAX);
        // The limit is on batches, so one of many small records could be refused too.
        if limit / 2 < self.batch_bytes.get() {
            self.batch_bytes.set(limit / 2);
            return Err(Error::unavailable(format!(
                "topic {topic} needs smaller batches"
            )));
        }
        self.limits.insert(topic.into(), limit);
        Ok((creation, limit))
    }
}

/// Durable on return, because the checkpoint is about to pass the record.
fn write_dead_letter(path: &Path, record: &Record<'_>) -> Result<()> {
    let mut file = File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)?;
    let mut line = Vec::new();
    record.write_line(&mut line);
    file.write_all(&line)?;
    file.sync_all()?;
    files::sync_parent(path)
}

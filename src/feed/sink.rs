//! Puts the feed's records on their topics, creating those, and deals with records that are too large.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use tracing::warn;

use super::delivery::Delivery;
use super::encode::{Outlet, Record};
use crate::kafka::{Admin, Creation, Message, Producer, Sent};
use crate::runtime::files;
use crate::types::{Context, Error, Result, TableName};

/// What a producer is told at first. A topic that takes less lowers it.
pub const BATCH_BYTES: usize = 512 << 10;

pub struct Sink<'a> {
    pub producer: Producer,
    pub admin: Admin,
    delivery: &'a Delivery,
    /// The topics in use, each with its `max.message.bytes`.
    limits: HashMap<String, usize>,
    /// What the producer was told; lowered here for the next producer.
    batch_bytes: &'a mut usize,
    pub sent_bytes: usize,
    /// While this is set, records are taken to have been sent before.
    pub muted: bool,
}

impl<'a> Sink<'a> {
    pub fn new(
        producer: Producer,
        admin: Admin,
        delivery: &'a Delivery,
        batch_bytes: &'a mut usize,
    ) -> Self {
        Self {
            producer,
            admin,
            delivery,
            limits: HashMap::new(),
            batch_bytes,
            sent_bytes: 0,
            muted: false,
        }
    }
}

impl Outlet for Sink<'_> {
    fn wants(&self, _: Option<&TableName>) -> bool {
        !self.muted
    }

    fn send(&mut self, record: &Record<'_>) -> Result<()> {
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
        self.sent_bytes += bytes;
        // Judged before compression, so that the same record is always treated the same.
        if bytes <= limit && self.producer.send(&message)? == Sent::Queued {
            return Ok(());
        }
        let cause = format!(
            "the record with key {} is too large for topic {topic}: {bytes} bytes, where max.message.bytes is {limit}",
            message.shown_key()
        );
        let Some(path) = &self.delivery.dead_letter else {
            return Err(Error::halt(cause).remedy(
                "raise max.message.bytes on the topic (and message.max.bytes, if --kafka-property sets it), \
                 or pass --dead-letter FILE; then start pgwake again",
            ));
        };
        warn!("{cause}; it goes to {}", path.display());
        write_dead_letter(path, record).context(|| format!("cannot write {}", path.display()))
    }
}

impl Sink<'_> {
    /// Creates the topic if it is missing. Also returns its `max.message.bytes`.
    pub fn open_topic(&mut self, topic: &str) -> Result<(Creation, usize)> {
        let creation = self
            .admin
            .create(topic, self.delivery.topic_partitions, &[])?;
        // With no known limit the broker decides, and its refusal is a halt.
        let limit = self.admin.record_bytes_max(topic)?.unwrap_or(usize::MAX);
        // The limit is on batches, so one of many small records could be refused too.
        if limit / 2 < *self.batch_bytes {
            *self.batch_bytes = limit / 2;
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

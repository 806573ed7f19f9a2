//! The journal's topic, and its state topic, through which separate processes coordinate.

use std::cell::Cell;
use std::time::Duration;

use serde::{Serialize, de::DeserializeOwned};

use crate::journal::format::v1::Need;
use crate::journal::frame::{self, Header};
use crate::journal::place::Address;
use crate::kafka::{Admin, Consumer, KafkaConfig, Producer, StateTopic};
use crate::runtime::Shutdown;
use crate::types::{Component, Error, Result, Stage};

/// Only pgwake knows what the stages still need, so it trims the topic itself.
const SETTINGS: [(&str, &str); 3] = [
    ("retention.ms", "-1"),
    ("retention.bytes", "-1"),
    ("cleanup.policy", "delete"),
];
pub(super) const BATCH_BYTES: usize = 900 << 10;

/// Where a journal is in Kafka. Each call connects anew.
#[derive(Clone)]
pub struct JournalTopic {
    pub cluster: KafkaConfig,
    pub name: String,
}

impl JournalTopic {
    /// The topic's name for a feed's prefix. A subscription to `<prefix>.*` does not match it.
    pub fn name_for(prefix: &str) -> String {
        format!("_{prefix}-pgwake-journal")
    }

    pub fn new(cluster: &KafkaConfig, name: String) -> Self {
        Self {
            cluster: cluster.clone(),
            name,
        }
    }

    pub fn check(&self) -> Result<()> {
        self.cluster.check()
    }

    pub(super) fn state(&self) -> StateTopic {
        StateTopic::new(format!("{}-state", self.name))
    }

    /// Creates both topics. Refuses one from which the broker would remove records by itself.
    pub fn create(&self) -> Result<()> {
        let admin = Admin::new(&self.cluster)?;
        self.state().create(&admin)?;
        admin.create(&self.name, Some(1), &SETTINGS)?;
        admin.require_settings(&self.name, &SETTINGS)
    }

    /// Reads a value from the state topic.
    pub fn read<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        self.state().read(&self.cluster, key)
    }

    /// Writes a value to the state topic.
    pub fn write(&self, key: &str, value: &impl Serialize, shutdown: &Shutdown) -> Result<()> {
        let mut producer = Producer::new(&self.cluster, None, BATCH_BYTES, shutdown)?;
        self.state().write(&mut producer, key, value)?;
        producer.commit()
    }

    /// Records how far back a stage in another process still reads. `None` releases its hold.
    pub fn write_need(
        &self,
        id: &str,
        stage: Stage,
        from: Option<Address>,
        shutdown: &Shutdown,
    ) -> Result<()> {
        let from = from.map(Into::into);
        self.write(&Need::key(id, stage.name()), &Need { from }, shutdown)
    }

    pub(super) fn read_need(&self, id: &str, stage: Stage) -> Result<Option<Address>> {
        let need = self.read::<Need>(&Need::key(id, stage.name()))?;
        Ok(need.and_then(|need| need.from).map(Into::into))
    }

    /// A consumer, and the offset of pipeline `id`'s frame at `address`. Earlier pipelines'
    /// records come before all of its own.
    fn find(&self, id: &str, address: Address) -> Result<(Consumer, i64)> {
        let mut consumer = Consumer::new(&self.cluster, &self.name)?;
        let is_before = |key: &[u8], record: &[u8]| {
            key != id.as_bytes()
                || record
                    .first_chunk()
                    .and_then(Header::decode)
                    .is_some_and(|header| header.address < address)
        };
        let offset = consumer.bisect(is_before)?;
        Ok((consumer, offset))
    }

    /// The address after pipeline `id`'s last frame; zero if the topic has none.
    pub fn end(&self, id: &str) -> Result<Address> {
        let end = Cell::new(Address::default());
        // Taking every record for an earlier one leads the search to the last.
        Consumer::new(&self.cluster, &self.name)?.bisect(|key, record| {
            let header = record
                .first_chunk()
                .and_then(Header::decode)
                .filter(|_| key == id.as_bytes());
            if let Some(header) = header {
                end.set(end.get().max(header.end()));
            }
            true
        })?;
        Ok(end.get())
    }

    /// Removes the records before pipeline `id`'s frame at `address`.
    pub fn trim(&self, id: &str, address: Address) -> Result<()> {
        Admin::new(&self.cluster)?.trim(&self.name, self.find(id, address)?.1)
    }

    pub(super) fn frames(&self, id: &str, address: Address) -> Result<Frames> {
        let (mut consumer, offset) = self.find(id, address)?;
        consumer.seek(offset)?;
        Ok(Frames {
            consumer,
            id: id.into(),
            topic: self.name.clone(),
        })
    }
}

/// A consumer of one pipeline's frames.
pub(super) struct Frames {
    pub consumer: Consumer,
    id: String,
    topic: String,
}

impl Frames {
    /// The next frame, if one comes in time.
    pub fn poll(&mut self, timeout: Duration) -> Result<Option<(Header, Vec<u8>)>> {
        let damaged = || {
            Error::corrupt(
                Component::Journal,
                format!(
                    "topic {} holds a record that is no intact frame",
                    self.topic
                ),
            )
            .remedy("let only pgwake write to it; delete it, and restart capture to restore it")
        };
        let read = |record: &[u8]| {
            let (bytes, payload) = record.split_first_chunk().ok_or_else(damaged)?;
            let intact = frame::is_intact(bytes, payload)?;
            Ok((
                Header::decode(bytes)
                    .filter(|_| intact)
                    .ok_or_else(damaged)?,
                payload.to_vec(),
            ))
        };
        let replaced = || {
            Error::diverged(format!(
                "another pipeline has begun in topic {}",
                self.topic
            ))
            .remedy("this directory's pipeline has ended; an empty directory joins the new one")
        };
        self.consumer
            .poll(timeout, |key, record| {
                if key == self.id.as_bytes() {
                    read(record)
                } else {
                    Err(replaced())
                }
            })?
            .transpose()
    }
}

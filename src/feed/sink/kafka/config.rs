//! The Kafka sink's settings, and the names and records that follow from them.

use std::cell::Cell;
use std::path::PathBuf;
use std::rc::Rc;

use tokio::sync::watch;

use super::backlog::Backlog;
use super::debts::Shortfall;
use super::destinations::Destinations;
use super::owner::{CHECKPOINT_KEY, Owner, Prefix};
use super::producer::BATCH_BYTES;
use super::receipts::Receipts;
use super::survey::Surveyor;
use crate::feed::context::FeedContext;
use crate::feed::format::{self, attachment, v1};
use crate::feed::sink::delivery::{Delivery, Guarantee};
use crate::journal::{Address, Checkpoint, Cursor, Event, JournalTopic, Reader};
use crate::kafka::{KafkaConfig, Producer, StateTopic, Suspects};
use crate::types::{Position, Result};

/// The start of the key of a pipeline's `Shortfall` in the state topic. Its id follows.
pub(super) const SHORTFALL_KEY: &str = "shortfall ";
/// A broker takes 1 MB by default.
const SHARED_RECEIPTS_BYTES_MAX: usize = 900 << 10;

/// The position before which the slot has nothing that Kafka lacks. Zero until that is known.
pub type Delivered = watch::Sender<Position>;

/// The settings that only Kafka has.
pub struct KafkaSinkConfig {
    pub cluster: KafkaConfig,
    pub delivery: Delivery,
    pub owner: Owner,
    pub destinations: Destinations,
    /// `--first-copy`: a new destination gets the rows from before it, and any does after a gap.
    pub fills_new: bool,
    /// A store finds the rows that went during a gap in the stream, so that needs no sweep.
    pub has_store: bool,
    /// The tables or the masks are not those of the first start.
    pub has_other_scope: bool,
    /// The folder for a sweep's files.
    pub scratch: PathBuf,
    pub backlog: Backlog,
    /// With `--confirm kafka`.
    pub delivered: Option<Delivered>,
    /// The journal's topic, if it is kept in Kafka.
    pub journal_topic: Option<JournalTopic>,
}

/// One run of the feed into Kafka: all that outlasts a producer.
pub struct KafkaFeed<'a> {
    pub config: &'a KafkaSinkConfig,
    pub feed: FeedContext<'a>,
    pub prefix: Prefix,
    pub state_topic: StateTopic,
    /// The next producer's `batch.size`.
    pub batch_bytes: Rc<Cell<usize>>,
    pub suspects: Suspects,
}

impl<'a> KafkaFeed<'a> {
    pub fn new(config: &'a KafkaSinkConfig, feed: FeedContext<'a>) -> Self {
        let prefix = Prefix {
            cluster: config.cluster.clone(),
            name: feed.style.topic_prefix.clone(),
        };
        Self {
            config,
            feed,
            state_topic: prefix.state_topic(),
            prefix,
            batch_bytes: Rc::new(Cell::new(BATCH_BYTES)),
            suspects: Suspects::default(),
        }
    }

    pub fn is_exactly_once(&self) -> bool {
        self.config.delivery.delivery == Guarantee::ExactlyOnce
    }

    /// Whether the journal is in Kafka. It then outlives this directory, so the checkpoint and the
    /// receipts must go to Kafka too.
    pub fn is_shared(&self) -> bool {
        self.config.journal_topic.is_some()
    }

    pub fn uses_state_topic(&self) -> bool {
        self.is_exactly_once() || self.is_shared()
    }

    /// Whether new topics can be made from the journal alone. They must not get values that have
    /// been masked since, or tables that have been left out.
    pub fn journal_can_fill(&self) -> Result<bool> {
        Ok(!self.config.has_other_scope && self.journal_has_every_row()?)
    }

    /// Whether the journal is untrimmed, and begins with a first copy or has yet to begin.
    pub fn journal_has_every_row(&self) -> Result<bool> {
        let journal = self.feed.journal;
        let mut reader = Reader::new(journal.clone(), Cursor::default())?;
        loop {
            match reader.next_event() {
                _ if journal.start() > Address::default() => return Ok(false),
                Ok(Some((_, Event::Began { snapshot, .. }))) => return Ok(snapshot.is_some()),
                Ok(Some((_, Event::Copying { .. })) | None) => return Ok(true),
                other => drop(other?),
            }
        }
    }

    pub fn surveyor(&self) -> Surveyor<'_> {
        Surveyor {
            cluster: &self.config.cluster,
            group: self.state_topic.name(),
            prefix: &self.prefix.name,
            topic_partitions: self.config.delivery.topic_partitions,
        }
    }

    /// The settings that decide a record's key, and the key's partition.
    pub fn key_layout(&self) -> String {
        let style = self.feed.style;
        format::key_layout(
            style.format,
            style.decimal_mode,
            self.config.cluster.partitioner(),
        )
    }

    pub fn read_checkpoint(&self) -> Result<Option<Checkpoint>> {
        let stored: Option<v1::Checkpoint> = self
            .state_topic
            .read(&self.config.cluster, &self.checkpoint_key())?;
        Ok(stored.map(Checkpoint::from))
    }

    pub fn write_checkpoint(&self, producer: &mut Producer, checkpoint: Checkpoint) -> Result<()> {
        let stored = v1::Checkpoint::from(checkpoint);
        self.state_topic
            .write(producer, &self.checkpoint_key(), &stored)
    }

    pub fn read_shortfall(&self) -> Result<Option<Shortfall>> {
        let stored: Option<attachment::Shortfall> =
            (self.state_topic).read(&self.config.cluster, &self.shortfall_key())?;
        Ok(stored.map(Shortfall::from))
    }

    pub fn write_shortfall(&self, producer: &mut Producer, shortfall: &Shortfall) -> Result<()> {
        let stored = attachment::Shortfall::from(shortfall.clone());
        (self.state_topic).write(producer, &self.shortfall_key(), &stored)
    }

    pub fn read_receipts(&self) -> Result<Option<Receipts>> {
        let stored: Option<v1::Receipts> = self
            .state_topic
            .read(&self.config.cluster, &self.receipts_key())?;
        Ok(stored.map(Receipts::from))
    }

    /// Says whether it did: receipts that are too large for a record are left out.
    pub fn write_receipts(&self, producer: &mut Producer, receipts: &Receipts) -> Result<bool> {
        let stored = v1::Receipts::from(receipts.clone());
        let fits = serde_json::to_vec(&stored)?.len() <= SHARED_RECEIPTS_BYTES_MAX;
        if fits {
            self.state_topic
                .write(producer, &self.receipts_key(), &stored)?;
        }
        Ok(fits)
    }

    /// The keys have the pipeline's id, since another journal may have had the same prefix.
    fn checkpoint_key(&self) -> String {
        format!("{CHECKPOINT_KEY}{}", self.feed.publisher.pipeline_id)
    }

    fn shortfall_key(&self) -> String {
        format!("{SHORTFALL_KEY}{}", self.feed.publisher.pipeline_id)
    }

    fn receipts_key(&self) -> String {
        format!("receipts {}", self.feed.publisher.pipeline_id)
    }
}

//! The `Sink` itself: one producer's life, from taking the prefix to its last commit.

use std::time::{Duration, Instant};

use tracing::warn;

use super::config::{KafkaFeed, KafkaSinkConfig};
use super::owner::Arrival;
use super::producer::RecordProducer;
use super::receipts::Receipts;
use super::recovery::Recovery;
use super::tracked::TrackedProducer;
use crate::feed::context::FeedContext;
use crate::feed::record::Record;
use crate::feed::sink::contract::{Connector, Save, Sink, Urgency};
use crate::feed::sink::delivery::Guarantee;
use crate::journal::{Checkpoint, Event};
use crate::kafka::{Admin, Monitor, Producer};
use crate::runtime::failpoint;
use crate::types::Result;

/// Receipts grow with the number of partitions, and old ones still serve, so Kafka gets them
/// seldom.
const SHARE_INTERVAL: Duration = Duration::from_secs(10);

/// Begins a run, with a warning for each topic that is still behind.
pub fn start<'a>(
    config: &'a KafkaSinkConfig,
    feed: FeedContext<'a>,
) -> Result<impl Connector + 'a> {
    if let Some(mut receipts) = Receipts::load(&config.receipts_path)? {
        receipts.forget_gaps_without_tables();
        for (topic, gap) in receipts.gaps() {
            warn!("{}", gap.describe(topic));
        }
        receipts.save(&config.receipts_path)?;
    }
    Ok(KafkaFeed::new(config, feed))
}

impl Connector for KafkaFeed<'_> {
    fn connect(&self) -> Result<Box<dyn Sink + '_>> {
        let KafkaSinkConfig {
            cluster,
            delivery,
            owner,
            ..
        } = self.config;
        let shutdown = self.feed.shutdown;
        // Before the producer, which would fence the owner's.
        let has_lease = self.prefix.acquire(owner, Arrival::Returning, shutdown)?;
        let id = self
            .is_exactly_once()
            .then(|| format!("{}-pgwake-feed", self.prefix.name));
        let client = Producer::new(cluster, id.as_deref(), self.batch_bytes.get(), shutdown)?;
        let client = client.looking_for(&self.suspects);
        let admin = Admin::new(cluster)?;
        let monitor = Monitor::start(cluster, self.state_topic.name())?;
        if has_lease {
            monitor.expect(self.prefix.owner_topic().name(), 0, 1);
        }
        let mut committed = None;
        if self.uses_state_topic() {
            self.state_topic.create(&admin)?;
            committed = self.read_checkpoint()?;
            monitor.expect(self.state_topic.name(), 0, 0);
        }
        let producer = RecordProducer::new(client, admin, delivery, self.batch_bytes.clone());
        Ok(Box::new(KafkaSink {
            kafka: self,
            tracked: TrackedProducer::new(producer, self.surveyor(), monitor),
            found: committed,
            unshared_since: None,
        }))
    }
}

struct KafkaSink<'a> {
    kafka: &'a KafkaFeed<'a>,
    tracked: TrackedProducer<'a>,
    /// The checkpoint that the state topic had once this producer had fenced all others.
    found: Option<Checkpoint>,
    /// Since when the receipts in the directory have been newer than those in Kafka.
    unshared_since: Option<Instant>,
}

impl KafkaSink<'_> {
    /// The receipts, with the checkpoint from which Kafka is compared with the journal.
    fn load_receipts(&self, mut saved: Checkpoint) -> Result<Receipts> {
        let kafka = self.kafka;
        let mut receipts = Receipts::load(&kafka.config.receipts_path)?;
        if let Some(receipts) = &receipts {
            saved = saved.max(receipts.checkpoint);
        }
        if let Some(committed) = self.found.filter(|_| kafka.is_shared()) {
            // Another directory has run the feed since, and this one's copy of the journal may lack
            // that part.
            let has_moved =
                receipts.is_none() || committed.cursor.batch > kafka.feed.journal.tail().end;
            if has_moved {
                receipts = kafka.read_receipts()?.or(receipts);
            }
            if has_moved || !kafka.is_exactly_once() {
                saved = saved.max(committed);
            }
        }
        let mut receipts = receipts.unwrap_or_default();
        receipts.checkpoint = saved;
        receipts.keep_topics_of(&kafka.feed);
        Ok(receipts)
    }

    /// Precedes the saving of the checkpoint. Reversed, a crash would leave records before the
    /// checkpoint with no receipt.
    fn save_receipts(&mut self, checkpoint: Checkpoint) -> Result<()> {
        if std::mem::take(&mut self.tracked.has_changed) {
            self.tracked.receipts.checkpoint = checkpoint;
            self.tracked
                .receipts
                .save(&self.kafka.config.receipts_path)?;
            if self.kafka.is_shared() {
                self.unshared_since.get_or_insert_with(Instant::now);
            }
        }
        Ok(())
    }
}

impl Sink for KafkaSink<'_> {
    fn guarantee(&self) -> Guarantee {
        self.kafka.config.delivery.delivery
    }

    fn resume(&mut self, saved: Checkpoint) -> Result<Checkpoint> {
        let kafka = self.kafka;
        self.tracked.receipts = self.load_receipts(saved)?;
        let saved = self.tracked.receipts.checkpoint;
        kafka.feed.progress.set(saved, saved);
        let recovery = Recovery {
            kafka,
            saved,
            committed: self.found,
        };
        let recovered = recovery.run(&mut self.tracked);
        // A resend holds the whole journal back, which must not outlast it while Kafka is away.
        kafka.feed.progress.set(saved, saved);
        let checkpoint = recovered?;
        if kafka.uses_state_topic() && self.found.is_none() && checkpoint != Checkpoint::default() {
            kafka.write_checkpoint(&mut self.tracked.producer.client, checkpoint)?;
        }
        Ok(checkpoint)
    }

    fn send(&mut self, record: &Record<'_>, event: Checkpoint) -> Result<usize> {
        self.tracked.register(record, event)?;
        self.tracked.producer.produce(record)
    }

    fn commit(&mut self, checkpoint: Checkpoint, save: Save) -> Result<()> {
        let kafka = self.kafka;
        let is_dirty = self.tracked.producer.client.is_dirty();
        if (kafka.is_exactly_once() && is_dirty) || (kafka.is_shared() && save == Save::Now) {
            if !kafka.is_exactly_once() {
                // With no transaction, the checkpoint must not overtake the records.
                self.tracked.commit()?;
            }
            kafka.write_checkpoint(&mut self.tracked.producer.client, checkpoint)?;
        }
        self.tracked.commit()?;
        if is_dirty {
            failpoint::hold("feed-committed");
        }
        match save {
            Save::Now => self.save_receipts(checkpoint),
            Save::Later => Ok(()),
        }
    }

    /// A gap that a backfill has closed is saved at once: `status` must show that before `wait`
    /// returns.
    fn observe(&mut self, event: &Event, before: Checkpoint) -> Urgency {
        self.tracked.observe(event, before.position);
        if std::mem::take(&mut self.tracked.has_closed_gap) {
            Urgency::Immediate
        } else {
            Urgency::Routine
        }
    }

    fn has_unsaved_state(&self) -> bool {
        self.tracked.has_changed
    }

    /// Shares the receipts with the directory that may take this one's place. Without them, it
    /// watches a topic only from its next record on.
    fn after_commit(&mut self, urgency: Urgency) -> Result<()> {
        let is_due = |since: &mut Instant| {
            urgency == Urgency::Immediate || since.elapsed() >= SHARE_INTERVAL
        };
        let tracked = &mut self.tracked;
        if self.unshared_since.take_if(is_due).is_some()
            && self
                .kafka
                .write_receipts(&mut tracked.producer.client, &tracked.receipts)?
        {
            tracked.commit()?;
        }
        Ok(())
    }
}

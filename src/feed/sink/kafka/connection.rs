//! The `Sink` itself: one producer's life, from taking the prefix to its last commit.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tracing::warn;

use super::arrive::arrive;
use super::attachment::UNTIL_RESUMED;
use super::config::{KafkaFeed, KafkaSinkConfig};
use super::debts::Sweep;
use super::handover::Scribe;
use super::owner::Arrival;
use super::producer::RecordProducer;
use super::receipts::Receipts;
use super::recovery::Recovery;
use super::resume::attach;
use super::sweep::{Outcome, Sweeper};
use super::tracked::TrackedProducer;
use crate::feed::context::FeedContext;
use crate::feed::gate::{Passage, Passing};
use crate::feed::record::Record;
use crate::feed::sink::contract::{Connector, Errands, Save, Sink, Urgency};
use crate::feed::sink::delivery::Guarantee;
use crate::journal::{Checkpoint, Event};
use crate::kafka::{Admin, Monitor, Producer};
use crate::runtime::failpoint;
use crate::types::{Position, Result};

/// Receipts grow with the number of partitions, and old ones still serve, so Kafka gets them
/// seldom.
const SHARE_INTERVAL: Duration = Duration::from_secs(10);

/// Begins a run, with a warning for each topic that is still behind.
pub fn start<'a>(
    config: &'a KafkaSinkConfig,
    feed: FeedContext<'a>,
) -> Result<impl Connector + 'a> {
    let destinations = &config.destinations;
    // `wait` must not return before the first producer has looked.
    (config.backlog).set(destinations.expect_present()?.debts.is_owed());
    if let Some(mut receipts) = Receipts::load(&destinations.receipts)? {
        receipts.forget_gaps_without_tables();
        for (topic, gap) in receipts.gaps() {
            warn!("{}", gap.describe(topic));
        }
        receipts.save(&destinations.receipts)?;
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
            .then(|| self.prefix.transactional_id());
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
            tracked: TrackedProducer::new(self, producer, arrive(self)?, monitor),
            found: committed,
            unshared_since: None,
            scribe: None,
            sweeper: None,
            unreadable: BTreeSet::new(),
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
    /// Once it has resumed, unless the journal is in Kafka, and so outlives the directory.
    scribe: Option<Scribe<'a>>,
    sweeper: Option<Sweeper>,
    /// The topics that a sweep was not allowed to read. The next producer tries again.
    unreadable: BTreeSet<String>,
}

impl KafkaSink<'_> {
    /// Precedes the saving of the checkpoint. Reversed, a crash would leave records before the
    /// checkpoint with no receipt, and a fill's end unnoticed.
    fn save_state(&mut self, checkpoint: Checkpoint) -> Result<()> {
        let destinations = &self.kafka.config.destinations;
        if std::mem::take(&mut self.tracked.has_other_debts) {
            destinations.save(&self.tracked.attachment)?;
        }
        if std::mem::take(&mut self.tracked.has_changed) {
            self.tracked.receipts.checkpoint = checkpoint;
            self.tracked.receipts.save(&destinations.receipts)?;
            if self.kafka.is_shared() {
                self.unshared_since.get_or_insert_with(Instant::now);
            }
        }
        Ok(())
    }

    /// The sweeps that wait for nothing but their position. A gap may have taken a fill's records,
    /// and their rows would look deleted.
    fn ready_sweeps(&self) -> impl Iterator<Item = (&String, &Sweep)> {
        let has_gap = |topic| {
            let receipts = self.tracked.receipts.topics.get(topic);
            receipts.is_some_and(|receipts| receipts.gap.is_some())
        };
        let sweeps = self.tracked.attachment.debts.sweeps.iter();
        sweeps.filter(move |(topic, sweep)| {
            sweep.is_ready() && !has_gap(*topic) && !self.unreadable.contains(*topic)
        })
    }

    fn due_sweeps(&self, at: Position) -> impl Iterator<Item = (&String, &Sweep)> {
        (self.ready_sweeps()).filter(move |(_, sweep)| sweep.due_at <= at)
    }

    fn end_sweep(&mut self, sweeper: &Sweeper, outcome: Outcome) {
        for (topic, swept) in &sweeper.sweeps {
            match self.tracked.attachment.debts.sweeps.get_mut(topic) {
                _ if outcome == Outcome::Denied => _ = self.unreadable.insert(topic.clone()),
                // One that was owed anew meanwhile runs again.
                Some(owed) if owed == swept => owed.is_done = true,
                _ => {}
            }
        }
        self.tracked.has_other_debts = true;
    }
}

impl Sink for KafkaSink<'_> {
    fn guarantee(&self) -> Guarantee {
        self.kafka.config.delivery.delivery
    }

    fn resume(&mut self, saved: Checkpoint) -> Result<Checkpoint> {
        let kafka = self.kafka;
        let has_joined = attach(kafka, &mut self.tracked, saved, self.found)?;
        let saved = self.tracked.receipts.checkpoint;
        if self.tracked.attachment.debts.is_owed() {
            kafka.config.backlog.set(true);
        }
        kafka.feed.progress.set(saved, saved);
        let recovery = Recovery {
            kafka,
            saved,
            committed: if has_joined { Some(saved) } else { self.found },
        };
        let recovered = recovery.run(&mut self.tracked);
        // A resend holds the whole journal back, which must not outlast it while Kafka is away.
        kafka.feed.progress.set(saved, saved);
        let checkpoint = recovered?;
        let mixed_before = &mut self.tracked.attachment.mixed_before;
        if *mixed_before == UNTIL_RESUMED {
            // The rest of a transaction that was split is in the new encoding.
            *mixed_before = Position(checkpoint.position.0 + checkpoint.changes_done.min(1));
            self.tracked.has_other_debts = true;
        }
        if !kafka.is_shared() {
            self.scribe = Some(Scribe::new(kafka, checkpoint)?);
        }
        let is_news = has_joined || self.found.is_none();
        if kafka.uses_state_topic() && is_news && checkpoint != Checkpoint::default() {
            self.tracked.write_checkpoint(checkpoint)?;
        }
        Ok(checkpoint)
    }

    fn admit(&mut self, change: Passing<'_>) -> Passage {
        self.tracked.admit(change)
    }

    fn send(&mut self, record: &Record<'_>, event: Checkpoint) -> Result<usize> {
        self.tracked.register(record, event)?;
        if let Some(sweeper) = &self.sweeper {
            sweeper.spare(record)?;
        }
        self.tracked.producer.produce(record)
    }

    fn commit(&mut self, checkpoint: Checkpoint, save: Save) -> Result<()> {
        let kafka = self.kafka;
        let is_dirty = self.tracked.producer.client.is_dirty();
        let mut scribe = (self.scribe.as_mut()).filter(|_| kafka.is_exactly_once());
        if let Some(scribe) = scribe.as_mut().filter(|scribe| is_dirty || scribe.is_due()) {
            scribe.write(&mut self.tracked, checkpoint)?;
        }
        let has_records = self.tracked.producer.client.is_dirty();
        if (kafka.is_exactly_once() && has_records) || (kafka.is_shared() && save == Save::Now) {
            if !kafka.is_exactly_once() {
                // With no transaction, the checkpoint must not overtake the records.
                self.tracked.commit()?;
            }
            self.tracked.write_checkpoint(checkpoint)?;
        }
        self.tracked.commit()?;
        scribe.inspect(|scribe| scribe.note_committed());
        if is_dirty {
            failpoint::hold("feed-committed");
        }
        match save {
            Save::Now => self.save_state(checkpoint),
            Save::Later => Ok(()),
        }
    }

    fn observe(&mut self, event: &Event, before: Checkpoint) -> Urgency {
        self.tracked.observe(event, before.position);
        if let Some(scribe) = &mut self.scribe {
            scribe.observe(event, before);
        }
        if std::mem::take(&mut self.tracked.has_mended) {
            Urgency::Immediate
        } else {
            Urgency::Routine
        }
    }

    fn has_unsaved_state(&self) -> bool {
        self.tracked.has_changed || self.tracked.has_other_debts
    }

    /// Shares the receipts with the directory that may take this one's place. Without them, it
    /// watches a topic only from its next record on.
    fn after_commit(&mut self, urgency: Urgency) -> Result<()> {
        // Beside capture, `wait` asks the scheduler about fills.
        let awaits_fill =
            self.kafka.feed.journal.is_copy() && self.tracked.attachment.debts.need.is_some();
        let has_work = awaits_fill || self.ready_sweeps().next().is_some();
        self.kafka.config.backlog.set(has_work);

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

    fn errands(&mut self, at: Position) -> Errands {
        match self.sweeper.as_mut().map(Sweeper::has_news) {
            Some(true) => Errands::Due,
            Some(false) => Errands::UnderWay,
            None if self.due_sweeps(at).next().is_some() => Errands::Due,
            None => Errands::None,
        }
    }

    fn run_errand(&mut self, at: Position) -> Result<()> {
        let Some(mut sweeper) = self.sweeper.take() else {
            let due = self.due_sweeps(at);
            let due = due.map(|(topic, sweep)| (topic.clone(), sweep.clone()));
            let mixed_before = self.tracked.attachment.mixed_before;
            self.sweeper = Some(Sweeper::start(self.kafka, due.collect(), mixed_before)?);
            return Ok(());
        };
        match sweeper.step(&mut self.tracked.producer, at)? {
            Outcome::Running => self.sweeper = Some(sweeper),
            outcome => self.end_sweep(&sweeper, outcome),
        }
        Ok(())
    }

    /// An idle feed writes nothing, so Kafka's checkpoint may be far behind the slot. A directory
    /// that takes this one's place could then not tell that nothing lies between.
    fn close(&mut self, checkpoint: Checkpoint) {
        let (kafka, tracked) = (self.kafka, &mut self.tracked);
        let is_written = kafka.is_exactly_once() && tracked.has_written(checkpoint);
        if checkpoint == Checkpoint::default() || is_written {
            return;
        }
        let mut write = || {
            if !kafka.uses_state_topic() {
                kafka.state_topic.create(&tracked.producer.admin)?;
            }
            if let Some(scribe) = &mut self.scribe {
                scribe.write(tracked, checkpoint)?;
            }
            tracked.write_checkpoint(checkpoint)?;
            tracked.commit()
        };
        if let Err(error) = write() {
            let (topic, cause) = (kafka.state_topic.name(), error.cause);
            warn!("the feed's last checkpoint is in this directory, and not in {topic}: {cause}");
        }
    }
}

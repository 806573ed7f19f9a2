//! The live feed's producer. It keeps the receipts, and commits nothing to a partition that has
//! lost records.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tracing::info;

use super::attachment::Attachment;
use super::config::KafkaFeed;
use super::debts::{Awaited, Shortfall, Swept};
use super::producer::RecordProducer;
use super::receipts::{Receipts, TopicReceipts};
use super::survey::MARKERS_MAX;
use crate::feed::gate::{Passage, Passing};
use crate::feed::record::{Record, Subject};
use crate::journal::{Checkpoint, Event, Membership, TableState};
use crate::kafka::{Acks, Creation, Monitor, Partition};
use crate::row::TableOid;
use crate::types::{Error, Position, Result};

/// Another producer on our topics must not cost every commit a check.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A producer with the receipts of what it has committed.
pub struct TrackedProducer<'a> {
    pub producer: RecordProducer,
    pub receipts: Receipts,
    /// Set whenever `receipts` may have changed.
    pub has_changed: bool,
    pub attachment: Attachment,
    /// Set whenever `attachment` may have changed.
    pub has_other_debts: bool,
    /// Set when a gap has closed or a debt is paid, which `status` must show before `wait` returns.
    pub has_mended: bool,
    kafka: &'a KafkaFeed<'a>,
    /// What this producer has last written to the state topic.
    written: Option<(Checkpoint, Shortfall)>,
    monitor: Monitor,
    /// The topics and tables that this producer has entered in `receipts`.
    registered: HashMap<String, Vec<Option<TableOid>>>,
    /// The tables whose state the journal has had since its last commit.
    journaled: HashMap<TableOid, TableState>,
    rechecked_at: Option<Instant>,
}

impl<'a> TrackedProducer<'a> {
    /// Its receipts are empty until the caller sets them.
    pub fn new(
        kafka: &'a KafkaFeed<'a>,
        mut producer: RecordProducer,
        attachment: Attachment,
        monitor: Monitor,
    ) -> Self {
        producer.client.fail_on_alarm(&monitor);
        Self {
            producer,
            receipts: Receipts::default(),
            has_changed: true,
            attachment,
            has_other_debts: false,
            has_mended: false,
            kafka,
            written: None,
            monitor,
            registered: HashMap::new(),
            journaled: HashMap::new(),
            rechecked_at: None,
        }
    }

    /// Has the monitor watch all that the receipts name.
    pub fn watch_all(&self) {
        for (topic, receipts) in &self.receipts.topics {
            self.monitor.expect(topic, 0, 0);
            receipts
                .last
                .iter()
                .for_each(|(id, ack)| self.monitor.expect(topic, *id, ack.offset + 1));
        }
    }

    /// Enters the record's topic and table in the receipts. `event` is as for `Sink::send`.
    pub fn register(&mut self, record: &Record<'_>, event: Checkpoint) -> Result<()> {
        let &Record { topic, subject, .. } = record;
        let table = match subject {
            Subject::Table(relation) => Some(relation),
            Subject::NoTable => None,
            Subject::DroppedTable => return Ok(()),
        };
        let oid = table.map(|table| table.oid);
        if self
            .registered
            .get(topic)
            .is_some_and(|tables| tables.contains(&oid))
        {
            return Ok(());
        }
        if !self.receipts.topics.contains_key(topic) {
            let creation = self.producer.open_topic(topic)?;
            if creation == Creation::Created {
                self.has_other_debts |= self.attachment.debts.sweeps.remove(topic).is_some();
            }
            let receipts = TopicReceipts {
                since: if creation == Creation::Created {
                    event
                } else {
                    Checkpoint::default()
                },
                partition_count: self.producer.admin.partition_count(topic)?,
                ..TopicReceipts::default()
            };
            self.receipts.topics.insert(topic.into(), receipts);
            self.monitor.expect(topic, 0, 0);
        }
        if let Some((table, receipts)) = table.zip(self.receipts.topics.get_mut(topic)) {
            receipts.tables.insert(table.oid, table.name.clone());
        }
        self.registered.entry(topic.into()).or_default().push(oid);
        self.has_changed = true;
        Ok(())
    }

    pub fn admit(&mut self, change: Passing<'_>) -> Passage {
        let (passage, has_opened) = self.attachment.debts.gate.admit(change);
        self.has_other_debts |= has_opened;
        passage
    }

    /// Queues the checkpoint for the state topic, after what the topics still lack there.
    pub fn write_checkpoint(&mut self, checkpoint: Checkpoint) -> Result<()> {
        let shortfall = self.shortfall();
        let client = &mut self.producer.client;
        if (self.written.as_ref()).is_none_or(|(_, written)| *written != shortfall) {
            self.kafka.write_shortfall(client, &shortfall)?;
        }
        self.written = Some((checkpoint, shortfall));
        self.kafka.write_checkpoint(client, checkpoint)
    }

    pub fn has_written(&self, checkpoint: Checkpoint) -> bool {
        self.written == Some((checkpoint, self.shortfall()))
    }

    fn shortfall(&self) -> Shortfall {
        let mut gaps = self.receipts.gaps();
        (self.attachment).shortfall(gaps.any(|(_, gap)| gap.tables().next().is_some()))
    }

    /// Takes note of what the journal says of a table: that it was backfilled, renamed or dropped.
    pub fn observe(&mut self, event: &Event, at: Position) {
        let config = self.kafka.config;
        match event {
            Event::Table { table, job_done } => {
                if table.fills.feed.owed.is_some() {
                    let topic = (self.kafka.feed.style.topic_names()).of(&table.fingerprint.name);
                    self.attachment.debts.owe_sweep_after_fill(&topic, table);
                    self.has_other_debts = true;
                }
                if self.attachment.debts.observe(table, *job_done, at) {
                    (self.has_mended, self.has_other_debts) = (true, true);
                }
                self.follow_backfill(event, at);
                self.leave_old_topic(table);
                self.journaled.insert(table.oid, (**table).clone());
            }
            // Its deletes have entered the old topic once more.
            Event::Commit(_) => {
                for table in std::mem::take(&mut self.journaled).values() {
                    self.leave_old_topic(table);
                }
            }
            Event::Gap if config.fills_new && !config.has_store => self.owe_sweeps(at),
            _ => {}
        }
    }

    /// After a gap in the stream every table is backfilled, which sends no deletes.
    fn owe_sweeps(&mut self, since: Position) {
        for (topic, receipts) in &self.receipts.topics {
            let swept = |(oid, name): (&TableOid, _)| Swept::new(name, *oid, Awaited::Backfill);
            let tables: Vec<Swept> = receipts.tables.iter().map(swept).collect();
            if !tables.is_empty() {
                self.attachment.debts.owe_sweep(topic, since, tables);
                self.has_other_debts = true;
            }
        }
    }

    /// Closes the gaps that waited for the backfill which `event` ends.
    pub fn follow_backfill(&mut self, event: &Event, at: Position) {
        let Event::Table { table, job_done } = event else {
            return;
        };
        for (topic, receipts) in &mut self.receipts.topics {
            self.has_changed |= receipts.gap.is_some();
            if receipts
                .gap
                .take_if(|gap| gap.is_closed_by(table, *job_done, at))
                .is_some()
            {
                self.has_mended = true;
                info!("topic {topic} has been backfilled, and is no longer behind");
            }
        }
    }

    /// Takes a dropped or renamed table off its old topic. Deleting a topic that has no table left
    /// is no loss.
    fn leave_old_topic(&mut self, table: &TableState) {
        let is_followed = matches!(
            table.membership,
            Membership::Published | Membership::Withdrawn
        );
        self.receipts.topics.retain(|topic, receipts| {
            match receipts.tables.get(&table.oid) {
                Some(name) if !is_followed || *name != table.fingerprint.name => {}
                _ => return true,
            }
            receipts.keep_tables(|oid, _| oid != table.oid);
            self.registered.remove(topic);
            self.has_changed = true;
            if receipts.tables.is_empty() {
                self.monitor.forget(topic);
            }
            !receipts.tables.is_empty()
        });
    }

    /// Commits, unless the acknowledged offsets show a loss. Checked after the commit, new records
    /// would stand in a recreated topic before the old ones, which could not be resent in order.
    pub fn commit(&mut self) -> Result<()> {
        let acks = self.producer.client.flush()?;
        self.check(&acks)?;
        self.producer.client.commit()?;
        for (topic, id, acked) in acks.iter() {
            if let Some(receipts) = self.receipts.topics.get_mut(topic) {
                receipts.last.insert(id, acked.last);
                self.monitor.expect(topic, id, acked.last.offset + 1);
                self.has_changed = true;
            }
        }
        Ok(())
    }

    fn check(&mut self, acks: &Acks) -> Result<()> {
        let lost = |topic: &str, id| {
            Error::unavailable(format!("partition {id} of topic {topic} has lost records"))
        };
        let mut doubtful = Vec::new();
        for (topic, id, acked) in acks.iter() {
            let Some(receipts) = self.receipts.topics.get(topic) else {
                continue;
            };
            let previous = receipts.last.get(&id).copied();
            if acked.reuses_offsets(previous.map(|ack| ack.offset)) {
                return Err(lost(topic, id));
            }
            // Somebody else has written there, perhaps after creating the topic anew.
            if let Some(previous) =
                previous.filter(|previous| acked.distance_from(*previous) > MARKERS_MAX)
            {
                doubtful.push((Partition::new(topic, id), previous));
            }
        }
        if doubtful.is_empty()
            || self
                .rechecked_at
                .is_some_and(|at| at.elapsed() < RECHECK_INTERVAL)
        {
            return Ok(());
        }
        let missing = self
            .kafka
            .surveyor()
            .missing(&doubtful, &self.producer.admin)?;
        self.rechecked_at = Some(Instant::now());
        missing.first().map_or(Ok(()), |partition| {
            Err(lost(&partition.topic, partition.id))
        })
    }
}

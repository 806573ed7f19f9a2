//! The live feed's sink. It keeps the receipts, and commits nothing to a partition that has lost
//! records.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tracing::info;

use super::encode::{Outlet, Record, Subject};
use super::receipts::{Receipts, TopicReceipts};
use super::sink::Sink;
use super::survey::{MARKERS_MAX, Surveyor};
use crate::journal::{Checkpoint, Event, Membership, TableState};
use crate::kafka::{Acks, Creation, Monitor, Partition};
use crate::row::TableOid;
use crate::types::{Error, Result};

/// Another producer on our topics must not cost every commit a check.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct TrackedSink<'a> {
    pub inner: Sink<'a>,
    pub receipts: Receipts,
    /// Set whenever `receipts` may have changed.
    pub has_changed: bool,
    /// Set when a backfill has closed a gap, which `status` must show before `wait` returns.
    pub has_closed_gap: bool,
    /// The journal event whose records are being sent.
    pub event: Checkpoint,
    surveyor: Surveyor<'a>,
    monitor: Monitor,
    /// The topics and tables that this producer has entered in `receipts`.
    registered: HashMap<String, Vec<Option<TableOid>>>,
    rechecked_at: Option<Instant>,
}

impl<'a> TrackedSink<'a> {
    pub fn new(
        mut inner: Sink<'a>,
        receipts: Receipts,
        surveyor: Surveyor<'a>,
        monitor: Monitor,
    ) -> Self {
        inner.producer.heed(&monitor);
        Self {
            inner,
            receipts,
            has_changed: true,
            has_closed_gap: false,
            event: Checkpoint::default(),
            surveyor,
            monitor,
            registered: HashMap::new(),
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

    pub fn send(&mut self, record: &Record<'_>) -> Result<()> {
        self.register(record)?;
        self.inner.send(record)
    }

    /// Enters the record's topic and table in the receipts.
    pub fn register(&mut self, &Record { topic, subject, .. }: &Record<'_>) -> Result<()> {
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
            let (creation, _) = self.inner.open_topic(topic)?;
            let receipts = TopicReceipts {
                since: if creation == Creation::Created {
                    self.event
                } else {
                    Checkpoint::default()
                },
                partition_count: self.inner.admin.partition_count(topic)?,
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

    /// Takes note of what the journal says of a table: that it was backfilled, renamed or dropped.
    pub fn pass(&mut self, event: &Event) {
        if let Event::Table { table, .. } = event {
            self.follow_backfill(event);
            self.leave_old_topic(table);
        }
    }

    pub fn follow_backfill(&mut self, event: &Event) {
        let Event::Table { table, job_done } = event else {
            return;
        };
        for (topic, receipts) in &mut self.receipts.topics {
            self.has_changed |= receipts.gap.is_some();
            if receipts
                .gap
                .take_if(|gap| gap.is_closed_by(table, *job_done, self.event.position))
                .is_some()
            {
                self.has_closed_gap = true;
                info!("topic {topic} has been backfilled, and is no longer behind");
            }
        }
    }

    /// A topic that has no table left may be deleted without alarm.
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

    /// The check comes between the acknowledgements and the commit. Reversed, new records would
    /// stand in a recreated topic before the old ones, which could then not be sent again in order.
    pub fn commit(&mut self) -> Result<()> {
        let acks = self.inner.producer.flush()?;
        self.check(&acks)?;
        self.inner.producer.commit()?;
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
        let missing = self.surveyor.missing(&doubtful, &self.inner.admin)?;
        self.rechecked_at = Some(Instant::now());
        missing.first().map_or(Ok(()), |partition| {
            Err(lost(&partition.topic, partition.id))
        })
    }
}

//! Rereads a range of the journal that the feed has sent before, and sends what Kafka lacks of it.
//!
//! The checkpoint never goes back for it. After a crash, the partitions' last records say how far
//! it came.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Instant;

use super::config::KafkaFeed;
use super::plan::{Delivered, Loss, Situation, TopicPlan};
use super::tracked::TrackedProducer;
use crate::feed::files::load_claims;
use crate::feed::gate::{Passage, Passing};
use crate::feed::record::Record;
use crate::feed::sink::contract::checkpoint_before;
use crate::feed::topic::Claims;
use crate::feed::translate::RecordConsumer;
use crate::journal::{Checkpoint, Cursor, Event, Reader};
use crate::runtime::failpoint;
use crate::types::{Error, Result, TableName};

/// One pass over the journal, which makes its records again and filters them by the plans.
pub struct Resend<'a, 'b> {
    kafka: &'a KafkaFeed<'a>,
    tracked: &'a mut TrackedProducer<'b>,
    situation: &'a Situation,
    plans: &'a BTreeMap<String, TopicPlan>,
    /// The tables of the topics that have lost records. No other needs encoding before `saved`.
    lost_tables: Vec<TableName>,
    /// The checkpoint just before the journal event that is being resent.
    event: Checkpoint,
    changes_done: u64,
    /// What has been sent of the current Postgres transaction since the last commit.
    part_bytes: usize,
    committed_at: Instant,
    pub records_sent: u64,
}

impl<'a, 'b> Resend<'a, 'b> {
    pub fn new(
        kafka: &'a KafkaFeed<'a>,
        tracked: &'a mut TrackedProducer<'b>,
        situation: &'a Situation,
        plans: &'a BTreeMap<String, TopicPlan>,
    ) -> Self {
        let lost = plans.iter().filter(|(_, plan)| plan.loss != Loss::None);
        let receipts = lost.filter_map(|(topic, _)| tracked.receipts.topics.get(topic));
        let lost_tables = receipts
            .flat_map(|receipts| receipts.tables.values().cloned())
            .collect();
        Self {
            kafka,
            tracked,
            situation,
            plans,
            lost_tables,
            event: Checkpoint::default(),
            changes_done: 0,
            part_bytes: 0,
            committed_at: Instant::now(),
            records_sent: 0,
        }
    }

    fn delivered(&self) -> impl Iterator<Item = &Delivered> {
        self.plans.values().flat_map(|plan| &plan.delivered)
    }

    /// Returns the checkpoint from which no partition has a record yet.
    pub fn run(&mut self) -> Result<Checkpoint> {
        let Situation {
            saved,
            committed,
            retained,
            ..
        } = *self.situation;
        let earliest = self.delivered().map(Delivered::resume_at).min();
        let start = earliest.map_or(saved.cursor, |earliest| {
            earliest.max(retained.cursor).min(saved.cursor)
        });
        let last_event = self
            .delivered()
            .filter_map(|each| each.through)
            .map(|last| last.event)
            .max();
        if start == saved.cursor
            && committed == saved
            && last_event < Some(saved.cursor)
            && !self.has_loss()
        {
            return Ok(saved);
        }
        // A transaction that was split is finished here, so that the feed goes on between two.
        let split_event = (committed.changes_done > 0).then_some(committed.cursor);
        let has_sent =
            |at: Cursor| at < committed.cursor || Some(at) <= last_event.max(split_event);

        let feed = self.kafka.feed;
        let mut translator = feed.translator(load_claims(feed.claims_path)?)?;
        let mut reader = Reader::new(feed.journal.clone(), start)?;
        let mut reached = if start == saved.cursor {
            saved
        } else {
            Checkpoint {
                cursor: start,
                ..retained
            }
        };
        while has_sent(reached.cursor)
            && let Some((at, event)) = reader
                .next_after(&mut reached)?
                .filter(|(at, _)| has_sent(*at))
        {
            self.event = checkpoint_before(at, &event, reached.position);
            self.changes_done = 0;
            match (&event, feed.aborts) {
                // Its first changes may have been trimmed.
                (Event::Commit(commit), _)
                    if self.is_before_saved() && retained.position.covers(commit.lsn) => {}
                (Event::Commit(commit), _) => {
                    translator.wait_until_ready(commit, feed.shutdown)?;
                    self.part_bytes = 0;
                    _ = translator.transaction(&mut reader, commit, self)?;
                }
                (_, Some(aborts)) => translator.aborts(aborts, at, &event, self)?,
                (_, None) => {}
            }
            if self.is_before_saved() {
                self.tracked.follow_backfill(&event, self.event.position);
            } else {
                self.tracked.observe(&event, self.event.position);
            }
            reached.pass(&event, reader.cursor());
            self.check_shutdown()?;
            if self.committed_at.elapsed() >= feed.pacing.commit_interval {
                self.commit(reached)?;
            }
        }
        reached.position = reached.position.max(committed.position);
        self.commit(reached).map(|()| reached)
    }

    fn has_loss(&self) -> bool {
        self.plans.values().any(|plan| plan.loss != Loss::None)
    }

    fn is_before_saved(&self) -> bool {
        self.event.cursor < self.situation.saved.cursor
    }

    fn check_shutdown(&self) -> Result<()> {
        if self.kafka.feed.shutdown.is_requested() {
            Err(Error::cancelled("pgwake is stopping"))
        } else {
            Ok(())
        }
    }

    /// Commits what was resent. Records from beyond Kafka's checkpoint advance it, as in the feed
    /// itself.
    fn commit(&mut self, reached: Checkpoint) -> Result<()> {
        if self.tracked.producer.client.is_dirty() {
            if self.kafka.is_exactly_once() && reached > self.situation.committed {
                self.tracked.write_checkpoint(reached)?;
            }
            self.tracked.commit()?;
            failpoint::hold("feed-resent-part");
        }
        self.part_bytes = 0;
        self.committed_at = Instant::now();
        Ok(())
    }
}

impl RecordConsumer for Resend<'_, '_> {
    fn wants(&self, table: Option<&TableName>) -> bool {
        !self.is_before_saved() || table.is_none_or(|table| self.lost_tables.contains(table))
    }

    fn admit(&mut self, change: Passing<'_>) -> Passage {
        self.tracked.admit(change)
    }

    fn send(&mut self, record: &Record<'_>) -> Result<()> {
        let unsurveyed = Delivered {
            before: self.situation.saved,
            through: None,
        };
        let delivered = self
            .plans
            .get(record.topic)
            .and_then(|plan| plan.delivered(record.key));
        let delivered = delivered.unwrap_or(&unsurveyed);
        // An old record may be of a table that has been dropped since, and must not be entered
        // again.
        if !self.is_before_saved() {
            self.tracked.register(record, self.event)?;
        }
        if !delivered.has(self.event.cursor, self.changes_done, record.step) {
            self.records_sent += 1;
            self.part_bytes += self.tracked.producer.produce(record)?;
        }
        Ok(())
    }

    fn before_change(&mut self, done: u64, _: &Claims) -> Result<ControlFlow<()>> {
        let pacing = &self.kafka.feed.pacing;
        self.changes_done = done;
        self.check_shutdown()?;
        if self.part_bytes >= pacing.split_bytes
            || self.committed_at.elapsed() >= pacing.split_after
        {
            self.commit(Checkpoint {
                changes_done: done,
                ..self.event
            })?;
        }
        Ok(ControlFlow::Continue(()))
    }
}

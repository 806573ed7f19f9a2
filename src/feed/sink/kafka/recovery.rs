//! Reconciles Kafka, the receipts and the checkpoint, each time that the feed starts a producer.
//!
//! ```text
//! survey ─► locate the last records ─► plan ─► save what is lost ─► resend ─► new checkpoint
//! ```

use std::collections::{BTreeMap, BTreeSet};

use tracing::{info, warn};

use super::config::KafkaFeed;
use super::gap::Gap;
use super::locate::locate;
use super::plan::{Loss, Situation, TopicPlan};
use super::receipts::{Receipts, TopicReceipts};
use super::resend::Resend;
use super::survey::{Extent, LastRecord, PartitionState, Survey, Tail};
use super::tracked::TrackedProducer;
use crate::feed::event::Identity;
use crate::journal::{Checkpoint, Cursor, Reader};
use crate::kafka::MURMUR2;
use crate::types::{Error, Position, Result};

/// One producer's recovery, from the checkpoints that it found.
pub struct Recovery<'a> {
    pub kafka: &'a KafkaFeed<'a>,
    /// The checkpoint in the directory.
    pub saved: Checkpoint,
    /// The one in Kafka, if it has any.
    pub committed: Option<Checkpoint>,
}

impl Recovery<'_> {
    /// Returns the checkpoint to go on from, which the caller must save.
    pub fn run(&self, tracked: &mut TrackedProducer<'_>) -> Result<Checkpoint> {
        let may_be_ahead =
            self.kafka.is_exactly_once() && self.committed.is_none_or(|found| found > self.saved);
        let extent = if may_be_ahead {
            Extent::WholePrefix
        } else {
            Extent::Known
        };
        let surveyor = self.kafka.surveyor();
        let mut survey = surveyor.survey(&mut tracked.receipts, extent, &tracked.producer.admin)?;
        for (topic, partitions) in &survey {
            if partitions.iter().any(|partition| partition.has_lost) {
                tracked.attachment.debts.doubt(topic);
                tracked.has_other_debts = true;
            }
        }
        accept_moved_records(&mut tracked.receipts, &mut survey);
        self.wait_for_journal(&survey)?;
        let has_lost = survey
            .values()
            .flatten()
            .any(|partition| partition.has_lost);
        if !has_lost {
            return self.resend(tracked, &survey, None);
        }
        let retained = self.hold_journal()?;
        let outcome = self.resend(tracked, &survey, Some(retained));
        if outcome.is_err() && self.kafka.feed.journal.start() > retained.cursor.batch {
            return Err(Error::unavailable(
                "the journal was trimmed just as the resend began",
            ));
        }
        outcome
    }

    /// Plans and carries out the resend. `retained` is from `hold_journal`, after a loss.
    fn resend(
        &self,
        tracked: &mut TrackedProducer<'_>,
        survey: &Survey,
        retained: Option<Checkpoint>,
    ) -> Result<Checkpoint> {
        let kafka = self.kafka;
        let feed = kafka.feed;
        let wanted = self.records_to_locate(survey);
        let start = retained.unwrap_or(self.saved);
        let situation = Situation {
            saved: self.saved,
            committed: self.latest(),
            retained: retained.unwrap_or_default(),
            places: locate(feed.journal, start, wanted, feed.aborts, feed.shutdown)?,
            is_exactly_once: kafka.is_exactly_once(),
            knows_partitioner: kafka.config.cluster.partitioner() == MURMUR2,
            has_same_keys: tracked.receipts.key_layout == kafka.key_layout(),
        };
        let mut plans = BTreeMap::new();
        for (topic, partitions) in survey {
            let plan = situation.plan(tracked.receipts.topics.get(topic), partitions);
            if let Some(receipts) = tracked.receipts.topics.get_mut(topic) {
                note_loss(topic, receipts, &plan, partitions);
            }
            plans.insert(topic.clone(), plan);
        }
        if retained.is_some() {
            // Before the first record: once the topic fills again, its offsets no longer show the
            // loss.
            let destinations = &kafka.config.destinations;
            destinations.save(&tracked.attachment)?;
            tracked.receipts.save(&destinations.receipts)?;
        }
        tracked.watch_all();

        let mut resend = Resend::new(kafka, tracked, &situation, &plans);
        let checkpoint = resend.run()?;
        let records_sent = resend.records_sent;
        if retained.is_some() || records_sent > 0 {
            info!("sent {records_sent} records from the journal that Kafka lacked");
        }
        for (topic, partitions) in survey {
            if let Some(receipts) = tracked.receipts.topics.get_mut(topic) {
                let was_emptied = plans.get(topic).is_some_and(|plan| plan.loss == Loss::All);
                if !was_emptied && !situation.can_predict(receipts, partitions) {
                    receipts.repartitioned = checkpoint.position;
                }
                adopt(receipts, partitions);
            }
        }
        tracked.receipts.key_layout = kafka.key_layout();
        tracked.has_changed = true;
        tracked.watch_all();
        Ok(checkpoint)
    }

    fn latest(&self) -> Checkpoint {
        self.saved.max(self.committed.unwrap_or_default())
    }

    /// Waits until the journal has all that was sent. A copy of one in Kafka may still be filling.
    fn wait_for_journal(&self, survey: &Survey) -> Result<()> {
        let journal = self.kafka.feed.journal;
        let mut sent = self.latest().cursor;
        if let Some(topic) = &self.kafka.config.journal_topic
            && journal.is_copy()
            && self.committed.is_none()
            && survey
                .values()
                .flatten()
                .any(|partition| matches!(partition.tail, Tail::Record(_)))
        {
            let batch = topic.end(&self.kafka.config.owner.pipeline_id)?;
            sent = sent.max(Cursor { batch, offset: 0 });
        }
        let reader = Reader::once_reached(journal, sent, self.kafka.feed.shutdown)?;
        reader
            .map(drop)
            .ok_or_else(|| Error::cancelled("pgwake is stopping"))
    }

    /// Stops the trimming of the journal until the next commit. Returns where it is whole from.
    fn hold_journal(&self) -> Result<Checkpoint> {
        let feed = self.kafka.feed;
        let journal = feed.journal;
        feed.progress.set(self.saved, Checkpoint::default());
        let cursor = Cursor {
            batch: journal.start(),
            offset: 0,
        };
        let trimmed = journal
            .retained()?
            .filter(|retained| !retained.has_first_copy);
        let position = trimmed.map_or(Position::default(), |retained| {
            retained.from.min(self.saved.position)
        });
        Ok(Checkpoint {
            cursor,
            changes_done: 0,
            position,
        })
    }

    /// The last records whose places the plan needs. In a partition that has lost nothing, only one
    /// from after the checkpoint matters.
    fn records_to_locate(&self, survey: &Survey) -> BTreeSet<Identity> {
        let matters = |partition: &PartitionState| {
            let Tail::Record(LastRecord { identity, .. }) = partition.tail else {
                return None;
            };
            let is_old = match identity {
                Identity::Change { commit, .. } => self.saved.position.covers(commit),
                Identity::Transaction { .. } | Identity::Abort { .. } => false,
            };
            (partition.has_lost || (self.kafka.is_exactly_once() && !is_old)).then_some(identity)
        };
        survey.values().flatten().filter_map(matters).collect()
    }
}

/// Corrects the receipts whose records have only moved. A topic that was mirrored to another
/// cluster has the same last records at other offsets.
fn accept_moved_records(receipts: &mut Receipts, survey: &mut Survey) {
    for (topic, partitions) in survey {
        let Some(receipts) = receipts.topics.get_mut(topic) else {
            continue;
        };
        for (id, partition) in (0..).zip(partitions) {
            if let Tail::Record(LastRecord { identity, ack, .. }) = partition.tail
                && let Some(receipt) = receipts.last.get_mut(&id)
                && receipt.checksum == ack.checksum
                // A tombstone's checksum is only that of its key.
                && !identity.is_tombstone()
            {
                *receipt = ack;
                partition.has_lost = false;
            }
        }
    }
}

/// Logs what the topic has lost, and marks its partitions as being resent.
fn note_loss(
    topic: &str,
    receipts: &mut TopicReceipts,
    plan: &TopicPlan,
    partitions: &[PartitionState],
) {
    let ids = || (0..).zip(partitions);
    match plan.loss {
        Loss::None => return,
        Loss::Part => {
            receipts.resending = ids()
                .filter(|(_, each)| each.has_lost)
                .map(|(id, _)| id)
                .collect();
            let lost = &receipts.resending;
            warn!("Kafka has lost records of topic {topic}, in partitions {lost:?}");
        }
        Loss::All => {
            receipts.resending = ids().map(|(id, _)| id).collect();
            receipts.partition_count = partitions.len();
            receipts.repartitioned = Position::default();
            warn!("Kafka has lost all records of topic {topic}");
        }
    }
    let resending = &receipts.resending;
    receipts
        .last
        .retain(|id, _| !resending.contains(id) && (*id as usize) < partitions.len());
    if let Some(range) = plan.gap.clone() {
        let gap = Gap::new(range, &receipts.tables, receipts.gap.as_ref());
        warn!("{}", gap.describe(topic));
        receipts.gap = Some(gap);
    }
}

/// Ends the resend, and takes each last record for a receipt unless there is a later one.
pub fn adopt(receipts: &mut TopicReceipts, partitions: &[PartitionState]) {
    receipts.resending.clear();
    receipts.partition_count = partitions.len();
    for (id, partition) in (0..).zip(partitions) {
        if let Tail::Record(LastRecord { ack, .. }) = partition.tail
            && receipts
                .last
                .get(&id)
                .is_none_or(|receipt| receipt.offset < ack.offset)
        {
            receipts.last.insert(id, ack);
        }
    }
}

//! Brings Kafka, the receipts and the checkpoint to agree, each time that the feed starts a
//! producer.
//!
//! ```text
//! survey ─► locate the last records ─► plan ─► save what is lost ─► resend ─► new checkpoint
//! ```

use std::collections::{BTreeMap, BTreeSet};

use tracing::{info, warn};

use super::config::Feed;
use super::encode::Identity;
use super::gap::Gap;
use super::locate::locate;
use super::plan::{Loss, Situation, TopicPlan};
use super::receipts::{Receipts, TopicReceipts};
use super::resend::Resend;
use super::survey::{LastRecord, PartitionState, Survey, Surveyor, Tail};
use super::tracked_sink::TrackedSink;
use crate::journal::{Checkpoint, Cursor, Journal, Progress, Reader};
use crate::kafka::{MURMUR2, StateTopic};
use crate::runtime::Shutdown;
use crate::types::{Error, Position, Result};

pub struct Recovery<'a> {
    pub feed: &'a Feed,
    pub journal: &'a Journal,
    pub progress: &'a Progress,
    pub shutdown: &'a Shutdown,
    pub state: Option<&'a StateTopic>,
    /// The checkpoint in the directory.
    pub saved: Checkpoint,
    /// The one in Kafka, if it has any.
    pub committed: Option<Checkpoint>,
}

impl Recovery<'_> {
    /// Returns the checkpoint to go on from, which the caller must save.
    pub fn run(&self, sink: &mut TrackedSink<'_>, surveyor: Surveyor<'_>) -> Result<Checkpoint> {
        let may_be_ahead =
            self.feed.is_exactly_once() && self.committed.is_none_or(|found| found > self.saved);
        let mut survey = surveyor.survey(&mut sink.receipts, may_be_ahead, &sink.inner.admin)?;
        excuse_moved_records(&mut sink.receipts, &mut survey);
        self.wait_for_journal(&survey)?;
        let has_lost = survey
            .values()
            .flatten()
            .any(|partition| partition.has_lost);
        let retained = if has_lost {
            self.hold_journal()?
        } else {
            Checkpoint::default()
        };
        let outcome = self.resend(sink, &survey, has_lost.then_some(retained));
        if has_lost && self.journal.start() > retained.cursor.batch && outcome.is_err() {
            return Err(Error::unavailable(
                "the journal was trimmed just as the resend began",
            ));
        }
        outcome
    }

    /// `retained` is given after a loss.
    fn resend(
        &self,
        sink: &mut TrackedSink<'_>,
        survey: &Survey,
        retained: Option<Checkpoint>,
    ) -> Result<Checkpoint> {
        let feed = self.feed;
        let wanted = self.records_to_locate(survey);
        let start = retained.unwrap_or(self.saved);
        let situation = Situation {
            saved: self.saved,
            committed: self.latest(),
            retained: retained.unwrap_or_default(),
            places: locate(
                self.journal,
                start,
                wanted,
                feed.aborts.as_ref(),
                self.shutdown,
            )?,
            is_exactly_once: feed.is_exactly_once(),
            knows_partitioner: feed.cluster.partitioner() == MURMUR2,
            has_same_keys: sink.receipts.key_layout == feed.key_layout(),
        };
        let mut plans = BTreeMap::new();
        for (topic, partitions) in survey {
            let plan = situation.plan(sink.receipts.topics.get(topic), partitions);
            if let Some(receipts) = sink.receipts.topics.get_mut(topic) {
                note_loss(topic, receipts, &plan, partitions);
            }
            plans.insert(topic.clone(), plan);
        }
        if retained.is_some() {
            // Before the first record: once the topic fills again, its offsets no longer show the
            // loss.
            sink.receipts.save(&feed.receipts_path)?;
        }
        sink.watch_all();

        let state = self.state.filter(|_| feed.is_exactly_once());
        let mut resend = Resend::new(feed, sink, state, &situation, &plans, self.shutdown);
        let checkpoint = resend.run(self.journal)?;
        let records_sent = resend.records_sent;
        if retained.is_some() || records_sent > 0 {
            info!("sent {records_sent} records from the journal that Kafka lacked");
        }
        for (topic, partitions) in survey {
            if let Some(receipts) = sink.receipts.topics.get_mut(topic) {
                let was_emptied = plans.get(topic).is_some_and(|plan| plan.loss == Loss::All);
                if !was_emptied && !situation.can_predict(receipts, partitions) {
                    receipts.repartitioned = checkpoint.position;
                }
                adopt(receipts, partitions);
            }
        }
        sink.receipts.key_layout = feed.key_layout();
        sink.has_changed = true;
        sink.watch_all();
        Ok(checkpoint)
    }

    fn latest(&self) -> Checkpoint {
        self.saved.max(self.committed.unwrap_or_default())
    }

    /// A copy of a journal in Kafka may still be filling, and must first reach all that was sent.
    fn wait_for_journal(&self, survey: &Survey) -> Result<()> {
        let mut sent = self.latest().cursor;
        if let Some(topic) = &self.feed.journal_topic
            && self.journal.is_copy()
            && self.committed.is_none()
            && survey
                .values()
                .flatten()
                .any(|partition| matches!(partition.tail, Tail::Record(_)))
        {
            let batch = topic.end(&self.feed.publisher.pipeline_id)?;
            sent = sent.max(Cursor { batch, offset: 0 });
        }
        let reader = Reader::once_reached(self.journal, sent, self.shutdown)?;
        reader
            .map(drop)
            .ok_or_else(|| Error::unavailable("pgwake is stopping"))
    }

    /// Stops the trimming of the journal until the next commit. Returns where it is whole from.
    fn hold_journal(&self) -> Result<Checkpoint> {
        self.progress.set(self.saved, Checkpoint::default());
        let cursor = Cursor {
            batch: self.journal.start(),
            offset: 0,
        };
        let trimmed = self
            .journal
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

    /// In a partition that has lost nothing, only a record from after the checkpoint matters.
    fn records_to_locate(&self, survey: &Survey) -> BTreeSet<Identity> {
        let matters = |partition: &PartitionState| {
            let Tail::Record(LastRecord { identity, .. }) = partition.tail else {
                return None;
            };
            let is_old = matches!(identity, Identity::Change { commit, .. } if self.saved.position.covers(commit));
            (partition.has_lost || (self.feed.is_exactly_once() && !is_old)).then_some(identity)
        };
        survey.values().flatten().filter_map(matters).collect()
    }
}

/// A topic that was mirrored to another cluster has the same last records at other offsets.
fn excuse_moved_records(receipts: &mut Receipts, survey: &mut Survey) {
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

/// Says what the topic has lost, and marks its partitions as being resent.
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
fn adopt(receipts: &mut TopicReceipts, partitions: &[PartitionState]) {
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

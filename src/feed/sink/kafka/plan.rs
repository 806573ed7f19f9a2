//! Decides, from a survey, which records each partition of a topic lacks. Pure.
//!
//! A partition holds a prefix of the records that are meant for it. Its last record therefore says
//! where to go on, whatever became of the checkpoint. Where that cannot be trusted, nothing is sent
//! twice on a guess: the range is a gap.

use std::ops::Range;

use super::locate::{Place, Places};
use super::receipts::TopicReceipts;
use super::survey::{PartitionState, Tail};
use crate::feed::event::Identity;
use crate::journal::{Checkpoint, Cursor};
use crate::kafka::partition_of;
use crate::types::Position;

/// What is true of the whole feed at a start.
pub struct Situation {
    /// The checkpoint that the receipts go with.
    pub saved: Checkpoint,
    /// The one in Kafka, or `saved` if that is later.
    pub committed: Checkpoint,
    /// The journal has every transaction whole from here on. Zero if nothing was trimmed.
    pub retained: Checkpoint,
    pub places: Places,
    pub is_exactly_once: bool,
    /// We can compute the producer's choice of partition.
    pub knows_partitioner: bool,
    /// Keys and the partitioner are as they were in the last run.
    pub has_same_keys: bool,
}

/// What one partition has: everything before a checkpoint, and everything up to a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivered {
    pub before: Checkpoint,
    pub through: Option<Place>,
}

impl Delivered {
    /// Whether it has the record at `step` of the event at `event`, made after `changes_done`
    /// changes.
    pub fn has(&self, event: Cursor, changes_done: u64, step: u64) -> bool {
        (event, changes_done) < (self.before.cursor, self.before.changes_done)
            || self
                .through
                .is_some_and(|last| (event, step) <= (last.event, last.step))
    }

    /// The first event that it may lack a record of.
    pub fn resume_at(&self) -> Cursor {
        self.through.map_or(self.before.cursor, |last| {
            last.event.max(self.before.cursor)
        })
    }
}

/// What one topic has, what it has lost, and what of that cannot be resent.
#[derive(Debug, PartialEq, Eq)]
pub struct TopicPlan {
    /// One for each partition, or a single one that stands for all.
    pub delivered: Vec<Delivered>,
    pub loss: Loss,
    /// What it lacks and will not get.
    pub gap: Option<Range<Position>>,
}

/// How much of its records a topic has lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    None,
    Part,
    /// It holds no record of ours.
    All,
}

impl TopicPlan {
    /// What the partition of a record with this key has.
    pub fn delivered(&self, key: Option<&[u8]>) -> Option<&Delivered> {
        self.delivered
            .get(key.map_or(0, |key| partition_of(key, self.delivered.len())))
    }
}

impl Situation {
    /// Plans one topic. `receipts` is `None` for a topic that was begun after they were saved.
    pub fn plan(
        &self,
        receipts: Option<&TopicReceipts>,
        partitions: &[PartitionState],
    ) -> TopicPlan {
        let Some(receipts) =
            receipts.filter(|_| partitions.iter().any(|partition| partition.has_lost))
        else {
            return self.plan_intact(receipts, partitions);
        };
        let is_bare = |(id, partition): (i32, &PartitionState)| {
            matches!(partition.tail, Tail::Empty | Tail::NotFound)
                && (partition.has_lost || !receipts.last.contains_key(&id))
        };
        if (0..).zip(partitions).all(is_bare) {
            let delivered = vec![Delivered {
                before: receipts.since,
                through: None,
            }];
            return TopicPlan {
                delivered,
                loss: Loss::All,
                gap: self.trimmed_after(receipts.since),
            };
        }
        let lost = || partitions.iter().filter(|partition| partition.has_lost);
        let lost_from = lost()
            .map(|partition| self.lost_from(receipts, partition))
            .min()
            .unwrap_or_default();
        let is_predictable =
            self.can_predict(receipts, partitions) && lost_from >= receipts.repartitioned;
        if !is_predictable || lost().any(|partition| partition.tail == Tail::Denied) {
            let all = self.all_as_one(partitions);
            let end = all.through.map_or(all.before.position, |last| {
                last.position.max(all.before.position)
            });
            return TopicPlan {
                delivered: vec![all],
                loss: Loss::Part,
                gap: Some(lost_from..end),
            };
        }
        let delivered = |partition: &PartitionState| match partition.has_lost {
            true => Delivered {
                before: receipts.since,
                through: self.survivor(partition),
            },
            false => self.delivered_to_intact(partition),
        };
        let gap = lost()
            .filter(|partition| self.survivor(partition).is_none())
            .find_map(|_| self.trimmed_after(receipts.since))
            .map(|trimmed| lost_from..trimmed.end);
        TopicPlan {
            delivered: partitions.iter().map(delivered).collect(),
            loss: Loss::Part,
            gap,
        }
    }

    fn plan_intact(
        &self,
        receipts: Option<&TopicReceipts>,
        partitions: &[PartitionState],
    ) -> TopicPlan {
        let is_empty = partitions
            .iter()
            .all(|partition| partition.tail == Tail::Empty);
        let delivered = match is_empty
            || receipts.is_some_and(|receipts| self.can_predict(receipts, partitions))
        {
            true => partitions
                .iter()
                .map(|partition| self.delivered_to_intact(partition))
                .collect(),
            false => vec![self.all_as_one(partitions)],
        };
        TopicPlan {
            delivered,
            loss: Loss::None,
            gap: None,
        }
    }

    /// Whether a record's key determines which partition it was sent to.
    pub fn can_predict(&self, receipts: &TopicReceipts, partitions: &[PartitionState]) -> bool {
        let has_same_hash = self.knows_partitioner && self.has_same_keys;
        receipts.partition_count == partitions.len() && (partitions.len() == 1 || has_same_hash)
    }

    fn place(&self, partition: &PartitionState) -> Option<Place> {
        let Tail::Record(last) = partition.tail else {
            return None;
        };
        self.places.get(&last.identity).copied()
    }

    /// The records between the two checkpoints have no receipts. Only a partition that plainly ends
    /// before them is sent them again.
    fn delivered_to_intact(&self, partition: &PartitionState) -> Delivered {
        let before = match partition.tail {
            Tail::AtReceipt | Tail::Empty => self.saved,
            Tail::Record(last) if last.is_at_end => self.saved,
            Tail::Record(_) | Tail::NotFound | Tail::Denied => self.committed,
        };
        Delivered {
            before,
            through: self.place(partition).filter(|_| self.is_exactly_once),
        }
    }

    /// A Kafka transaction is all or nothing, so one partition's last record vouches for the
    /// others.
    fn all_as_one(&self, partitions: &[PartitionState]) -> Delivered {
        let last = partitions
            .iter()
            .filter_map(|partition| self.place(partition))
            .max();
        Delivered {
            before: self.committed,
            through: last.filter(|_| self.is_exactly_once),
        }
    }

    /// The last record that a loss left in the partition, if the journal has all that follows it.
    fn survivor(&self, partition: &PartitionState) -> Option<Place> {
        self.place(partition).filter(|last| {
            // Without transactions, a later one may have been written after the loss.
            let is_from_before = self.is_exactly_once || last.event < self.saved.cursor;
            is_from_before
                && (last.position >= self.retained.position || last.event >= self.saved.cursor)
        })
    }

    /// The first position of which the partition may lack a record.
    fn lost_from(&self, receipts: &TopicReceipts, partition: &PartitionState) -> Position {
        let last = match (self.survivor(partition), partition.tail) {
            (Some(last), _) => last.position,
            (None, Tail::Record(last)) => match last.identity {
                Identity::Change { commit, .. } if self.retained.position.covers(commit) => {
                    Position(commit.0)
                }
                _ => Position::default(),
            },
            (None, _) => Position::default(),
        };
        last.max(receipts.since.position)
    }

    /// What the journal no longer has of all that follows `start`.
    fn trimmed_after(&self, start: Checkpoint) -> Option<Range<Position>> {
        let is_trimmed =
            start.cursor < self.retained.cursor || start.position < self.retained.position;
        is_trimmed.then_some(start.position..self.retained.position.max(start.position))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::feed::sink::kafka::survey::LastRecord;
    use crate::journal::Address;
    use crate::kafka::Ack;
    use crate::types::Lsn;

    /// Cursors and positions are the same numbers here.
    fn at(number: u64) -> Checkpoint {
        let cursor = Cursor {
            batch: Address(number),
            offset: 0,
        };
        Checkpoint {
            cursor,
            changes_done: 0,
            position: Position(number),
        }
    }

    fn change(commit: u64) -> Identity {
        Identity::Change {
            commit: Lsn(commit),
            step: 0,
        }
    }

    fn place(commit: u64) -> Place {
        Place {
            event: at(commit).cursor,
            step: 0,
            position: Position(commit),
        }
    }

    fn ending_with(commit: u64, has_lost: bool, is_at_end: bool) -> PartitionState {
        let last = LastRecord {
            identity: change(commit),
            ack: Ack::of(0, None, None),
            is_at_end,
        };
        PartitionState {
            has_lost,
            tail: Tail::Record(last),
        }
    }

    /// The journal starts at 30, the directory is at 80, and Kafka's checkpoint at 90.
    fn situation() -> Situation {
        Situation {
            saved: at(80),
            committed: at(90),
            retained: at(30),
            places: [50, 85]
                .map(|commit| (change(commit), place(commit)))
                .into(),
            is_exactly_once: true,
            knows_partitioner: true,
            has_same_keys: true,
        }
    }

    fn receipts() -> TopicReceipts {
        TopicReceipts {
            since: at(10),
            partition_count: 2,
            ..TopicReceipts::default()
        }
    }

    const INTACT: PartitionState = PartitionState {
        has_lost: false,
        tail: Tail::AtReceipt,
    };

    #[test]
    fn a_lost_end_is_a_gap_only_as_far_as_the_journal_is_trimmed() {
        let plan =
            |last| situation().plan(Some(&receipts()), &[INTACT, ending_with(last, true, true)]);
        assert_eq!(plan(50).gap, None);
        assert_eq!(plan(50).delivered[1].resume_at(), at(50).cursor);
        assert_eq!(plan(20).gap, Some(Position(20)..Position(30)));
        assert_eq!(plan(20).delivered[0].resume_at(), at(80).cursor);
    }

    #[test]
    fn a_lost_end_is_not_guessed_at_where_keys_do_not_tell_the_partition() {
        let partitions = [INTACT, ending_with(50, true, true)];
        for (situation, receipts) in [
            (
                Situation {
                    knows_partitioner: false,
                    ..situation()
                },
                receipts(),
            ),
            (
                Situation {
                    has_same_keys: false,
                    ..situation()
                },
                receipts(),
            ),
            (
                situation(),
                TopicReceipts {
                    partition_count: 1,
                    ..receipts()
                },
            ),
            (
                situation(),
                TopicReceipts {
                    repartitioned: Position(60),
                    ..receipts()
                },
            ),
        ] {
            let plan = situation.plan(Some(&receipts), &partitions);
            assert_eq!(plan.gap, Some(Position(50)..Position(90)));
            assert_eq!(
                Vec::from_iter(plan.delivered.iter().map(Delivered::resume_at)),
                [at(90).cursor]
            );
        }
    }

    #[test]
    fn records_that_compaction_may_have_removed_are_not_sent_again() {
        let partitions = [ending_with(85, false, true), ending_with(85, false, false)];
        let plan = situation().plan(Some(&receipts()), &partitions);
        let has = |partition: usize| plan.delivered[partition].has(at(87).cursor, 0, 0);
        assert_eq!([has(0), has(1)], [false, true]);
    }

    #[test]
    fn without_transactions_a_record_from_after_the_checkpoint_vouches_for_nothing() {
        let situation = Situation {
            is_exactly_once: false,
            ..situation()
        };
        let plan = situation.plan(Some(&receipts()), &[INTACT, ending_with(85, true, true)]);
        assert_eq!(
            plan.delivered[1],
            Delivered {
                before: at(10),
                through: None
            }
        );
        assert_eq!(plan.gap, Some(Position(10)..Position(30)));
    }
}

//! Asks Kafka what it has of the feed: whether each receipt holds, and each partition's last
//! record.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use tracing::warn;

use super::receipts::Receipts;
use crate::feed::encode::identify;
use crate::feed::event::Identity;
use crate::kafka::{
    Access, Ack, Admin, Inspector, Isolation, KafkaConfig, Partition, Spans, Stored,
};
use crate::types::{Error, Result};

/// The offsets that transaction markers can take between two records: a commit's and an abort's.
pub const MARKERS_MAX: i64 = 2;
/// The search for our last record gives up after so many of somebody else's.
const FOREIGN_RECORDS_MAX: usize = 1000;
/// How long to wait for an open transaction to end, and how often to ask the broker meanwhile.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);
const SETTLE_INTERVAL: Duration = Duration::from_millis(20);

/// The end of one partition, as far as the feed wrote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tail {
    /// Nothing follows the receipt's record.
    AtReceipt,
    Record(LastRecord),
    /// It has never had a record.
    Empty,
    /// None of its records is ours, but some may have been, before retention or compaction.
    NotFound,
    /// We may not read it.
    Denied,
}

/// The last committed record of ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LastRecord {
    pub identity: Identity,
    pub ack: Ack,
    /// Only markers follow it. Otherwise compaction may have removed later ones.
    pub is_at_end: bool,
}

/// What the survey found in one partition.
#[derive(Clone, Copy, Debug)]
pub struct PartitionState {
    /// It lacks a record that it had acknowledged.
    pub has_lost: bool,
    pub tail: Tail,
}

/// Each topic's partitions, in order.
pub type Survey = BTreeMap<String, Vec<PartitionState>>;

/// Which topics a survey covers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// Those in the receipts.
    Known,
    /// Also those that the feed may have begun since the receipts were saved.
    WholePrefix,
}

/// Reads the feed's topics in one cluster.
#[derive(Clone, Copy)]
pub struct Surveyor<'a> {
    pub cluster: &'a KafkaConfig,
    pub group: &'a str,
    pub prefix: &'a str,
    /// For a topic that has to be created again.
    pub topic_partitions: Option<u16>,
}

impl Surveyor<'_> {
    fn inspector(&self, isolation: Isolation) -> Result<Inspector> {
        Inspector::new(self.cluster, self.group, isolation)
    }

    /// Compares Kafka with `receipts`. Start the producer first, so that its last transaction is
    /// settled.
    pub fn survey(&self, receipts: &mut Receipts, extent: Extent, admin: &Admin) -> Result<Survey> {
        let inspector = self.inspector(Isolation::Uncommitted)?;
        let mut counts = inspector.topics()?;
        let cluster = note_cluster(receipts, inspector.cluster_id());
        self.create_missing(receipts, &mut counts, admin)?;
        let prefix = format!("{}.", self.prefix);
        counts.retain(|topic, _| {
            receipts.topics.contains_key(topic)
                || (extent == Extent::WholePrefix && topic.starts_with(&prefix))
        });
        let partitions: Vec<Partition> = counts
            .iter()
            .flat_map(|(topic, count)| (0..*count as i32).map(|id| Partition::new(topic, id)))
            .collect();
        let ranges = inspector.ranges(&partitions)?;

        let receipt = |partition: &Partition| {
            receipts
                .topics
                .get(&partition.topic)?
                .last
                .get(&partition.id)
                .copied()
        };
        let acks: Vec<(Partition, Ack)> = partitions
            .iter()
            .filter_map(|partition| Some((partition.clone(), receipt(partition)?)))
            .collect();
        let mut lost = missing(&inspector, &acks, &ranges, cluster, admin)?;
        for (topic, receipts) in &receipts.topics {
            lost.extend(
                receipts
                    .resending
                    .iter()
                    .map(|id| Partition::new(topic, *id)),
            );
            // Partitions are never removed, so a topic that has fewer is another.
            if counts
                .get(topic)
                .is_some_and(|count| *count < receipts.partition_count)
            {
                lost.extend(
                    partitions
                        .iter()
                        .filter(|partition| partition.topic == *topic)
                        .cloned(),
                );
            }
        }

        let mut unread = ranges;
        unread.retain(|partition, range| {
            // The receipt's record, and then its commit marker.
            lost.contains(partition)
                || receipt(partition).is_none_or(|ack| range.end > ack.offset + 2)
        });
        let tails = self.tails(unread, |topic| receipts.topics.contains_key(topic))?;
        let mut survey = Survey::new();
        for partition in partitions {
            let tail = tails.get(&partition).copied().unwrap_or(Tail::AtReceipt);
            let state = PartitionState {
                has_lost: lost.contains(&partition),
                tail,
            };
            survey.entry(partition.topic).or_default().push(state);
        }
        Ok(survey)
    }

    /// Creates the topics that have receipts and are not listed. A broker's list can lag, so such a
    /// topic counts as empty only by its own offsets.
    fn create_missing(
        &self,
        receipts: &mut Receipts,
        counts: &mut BTreeMap<String, usize>,
        admin: &Admin,
    ) -> Result<()> {
        receipts.topics.retain(|topic, receipts| {
            counts.contains_key(topic)
                || !receipts.last.is_empty()
                || !receipts.resending.is_empty()
        });
        for topic in receipts.topics.keys() {
            if counts.contains_key(topic) {
                continue;
            }
            admin.create(topic, self.topic_partitions, &[])?;
            let count = admin.partition_count(topic)?;
            if count == 0 {
                return Err(Error::unavailable(format!(
                    "topic {topic} is gone and not yet created again; \
                     create it, or grant Create on it"
                )));
            }
            counts.insert(topic.clone(), count);
        }
        Ok(())
    }

    /// The partitions that no longer have these records.
    pub fn missing(&self, acks: &[(Partition, Ack)], admin: &Admin) -> Result<BTreeSet<Partition>> {
        let inspector = self.inspector(Isolation::Uncommitted)?;
        let partitions: Vec<Partition> = acks
            .iter()
            .map(|(partition, _)| partition.clone())
            .collect();
        missing(
            &inspector,
            acks,
            &inspector.ranges(&partitions)?,
            Cluster::Same,
            admin,
        )
    }

    /// Finds our last record in each partition, searching backwards in growing windows.
    fn tails(
        &self,
        ranges: Spans,
        is_known: impl Fn(&str) -> bool,
    ) -> Result<BTreeMap<Partition, Tail>> {
        let mut tails = BTreeMap::new();
        if ranges.is_empty() {
            return Ok(tails);
        }
        let inspector = self.inspector(Isolation::Committed)?;
        wait_until_settled(&inspector, &ranges, &is_known)?;
        let mut searches: BTreeMap<Partition, Search> = ranges
            .into_iter()
            .map(|(partition, range)| (partition, Search::new(range)))
            .collect();
        let mut window = 16_i64;
        while !searches.is_empty() {
            let spans = searches
                .iter_mut()
                .map(|(partition, search)| (partition.clone(), search.widen(window)));
            let access = inspector.scan(spans.collect(), &mut |partition, record| {
                searches
                    .get_mut(partition)
                    .into_iter()
                    .for_each(|search| search.take(&record));
            })?;
            searches.retain(|partition, search| {
                let foreign_records_max = if is_known(&partition.topic) {
                    FOREIGN_RECORDS_MAX
                } else {
                    1
                };
                let Some(tail) = search.outcome(access, foreign_records_max) else {
                    return true;
                };
                tails.insert(partition.clone(), tail);
                false
            });
            window = window.saturating_mul(16);
        }
        Ok(tails)
    }
}

/// Whether this is the cluster that the receipts are from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cluster {
    Same,
    Other,
}

/// Enters the cluster's id in the receipts, and compares it with the one before.
fn note_cluster(receipts: &mut Receipts, found: Option<String>) -> Cluster {
    let before = std::mem::replace(&mut receipts.cluster_id, found.clone());
    let Some((before, found)) = before.zip(found).filter(|(before, found)| before != found) else {
        return Cluster::Same;
    };
    warn!("the feed wrote to Kafka cluster {before}, and this is cluster {found}");
    Cluster::Other
}

/// The partitions that lack the record of their receipt. One that retention or compaction has
/// removed is not missing.
fn missing(
    inspector: &Inspector,
    acks: &[(Partition, Ack)],
    ranges: &Spans,
    cluster: Cluster,
    admin: &Admin,
) -> Result<BTreeSet<Partition>> {
    let range = |partition| ranges.get(partition).cloned().unwrap_or_default();
    let present = acks
        .iter()
        .filter(|(partition, ack)| range(partition).contains(&ack.offset));
    let spans = present.map(|(partition, ack)| (partition.clone(), ack.offset..ack.offset + 1));
    let mut found = BTreeMap::new();
    let access = inspector.scan(spans.collect(), &mut |partition, record| {
        found.insert(partition.clone(), record.ack());
    })?;
    if access == Access::Denied {
        warn!("the feed checks its topics by their offsets alone; grant Read on them");
    }
    // Asked again, since retention may have removed a record while it was being looked for.
    let unfound = acks
        .iter()
        .map(|(partition, _)| partition)
        .filter(|each| !found.contains_key(*each));
    let ranges = inspector.ranges(&unfound.cloned().collect::<Vec<_>>())?;
    let mut missing = BTreeSet::new();
    for (partition, ack) in acks {
        let range = ranges.get(partition).cloned().unwrap_or_default();
        let is_missing = match found.get(partition) {
            Some(found) => found != ack,
            None if ack.offset >= range.end || cluster == Cluster::Other => true,
            None if ack.offset < range.start || access == Access::Denied => false,
            None => admin
                .settings(&partition.topic)?
                .get("cleanup.policy")
                .is_some_and(|policy| !policy.contains("compact")),
        };
        if is_missing {
            missing.insert(partition.clone());
        }
    }
    Ok(missing)
}

/// Waits for open transactions to end. One hides all that follows it, and those records would be
/// sent twice.
pub fn wait_until_settled(
    inspector: &Inspector,
    ranges: &Spans,
    is_known: impl Fn(&str) -> bool,
) -> Result<()> {
    let known: Vec<Partition> = ranges
        .keys()
        .filter(|partition| is_known(&partition.topic))
        .cloned()
        .collect();
    let deadline = Instant::now() + SETTLE_TIMEOUT;
    loop {
        let mut settled = inspector.ends(&known)?.into_iter();
        let open = settled
            .find(|(partition, end)| ranges.get(partition).is_some_and(|range| *end < range.end));
        match open {
            None => return Ok(()),
            Some((Partition { topic, id }, _)) if Instant::now() > deadline => {
                return Err(Error::unavailable(format!(
                    "partition {id} of topic {topic} has an open transaction; \
                     if it hangs, abort it with kafka-transactions.sh"
                )));
            }
            Some(_) => std::thread::sleep(SETTLE_INTERVAL),
        }
    }
}

/// The search for our last record in one partition.
struct Search {
    range: Range<i64>,
    /// Where the window that is being read starts.
    from: i64,
    last: Option<(Identity, Ack)>,
    foreign_records: usize,
}

impl Search {
    fn new(range: Range<i64>) -> Self {
        Self {
            from: range.end,
            range,
            last: None,
            foreign_records: 0,
        }
    }

    /// Starts again with the last `window` offsets.
    fn widen(&mut self, window: i64) -> Range<i64> {
        self.from = self.range.end.saturating_sub(window).max(self.range.start);
        self.foreign_records = 0;
        self.from..self.range.end
    }

    fn take(&mut self, record: &Stored<'_>) {
        let identity = match record.value {
            Some(value) => identify(value),
            // A tombstone says nothing itself, and is ours if it follows a delete of ours.
            None => self
                .last
                .filter(|(_, ack)| ack.offset + 1 == record.offset)
                .and_then(|(delete, _)| delete.tombstone()),
        };
        match identity {
            Some(identity) => self.last = Some((identity, record.ack())),
            None => self.foreign_records += usize::from(record.value.is_some()),
        }
    }

    /// `None` while a wider window may find more.
    fn outcome(&self, access: Access, foreign_records_max: usize) -> Option<Tail> {
        match self.last {
            _ if self.range.end == 0 => Some(Tail::Empty),
            _ if access == Access::Denied => Some(Tail::Denied),
            Some((identity, ack)) => {
                let is_at_end = self.range.end - ack.offset - 1 <= MARKERS_MAX;
                Some(Tail::Record(LastRecord {
                    identity,
                    ack,
                    is_at_end,
                }))
            }
            None if self.from > self.range.start && self.foreign_records < foreign_records_max => {
                None
            }
            None => Some(Tail::NotFound),
        }
    }
}

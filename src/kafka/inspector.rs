//! Looks at many partitions at once: which exist, where they end, and what they hold.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer as _};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{Message, Offset, TopicPartitionList};

use super::acks::Ack;
use super::cluster::{KafkaConfig, REQUEST_TIMEOUT};
use super::consumer::{self, Isolation};
use super::watcher::Watcher;
use crate::runtime::Shutdown;
use crate::types::{Context, Error, Result};

/// A scan of several partitions that has been silent for this long goes on in smaller groups.
const SILENCE_MAX: Duration = Duration::from_millis(500);

/// One partition of one topic.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Partition {
    pub topic: String,
    pub id: i32,
}

impl Partition {
    pub fn new(topic: &str, id: i32) -> Self {
        Self {
            topic: topic.into(),
            id,
        }
    }
}

/// A record as a partition holds it.
pub struct Stored<'a> {
    pub offset: i64,
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
}

impl Stored<'_> {
    pub fn ack(&self) -> Ack {
        Ack::of(self.offset, self.key, self.value)
    }
}

/// Whether the cluster's ACLs let us read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Access {
    Granted,
    Denied,
}

/// The offsets to read of each partition.
pub type Spans = BTreeMap<Partition, Range<i64>>;

/// A client for metadata and offsets, which starts another for each scan of records.
pub struct Inspector {
    cluster: KafkaConfig,
    group: String,
    isolation: Isolation,
    client: BaseConsumer<Watcher>,
    stop: Shutdown,
}

fn list<'a>(offsets: impl Iterator<Item = (&'a Partition, Offset)>) -> Result<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (partition, offset) in offsets {
        list.add_partition(&partition.topic, partition.id)
            .set_offset(offset)?;
    }
    Ok(list)
}

impl Inspector {
    /// librdkafka requires a `group`, though it is never joined.
    pub fn new(cluster: &KafkaConfig, group: &str, isolation: Isolation) -> Result<Self> {
        let client = consumer::client(cluster, group, isolation)?;
        Ok(Self {
            cluster: cluster.clone(),
            group: group.into(),
            isolation,
            client,
            stop: Shutdown::default(),
        })
    }

    /// Makes a scan fail as cancelled once `stop` is requested.
    pub fn until(self, stop: &Shutdown) -> Self {
        let stop = stop.clone();
        Self { stop, ..self }
    }

    /// Every topic that we may see, with its number of partitions.
    pub fn topics(&self) -> Result<BTreeMap<String, usize>> {
        let metadata = self.client.fetch_metadata(None, REQUEST_TIMEOUT);
        self.take_errors();
        let metadata = metadata.context(|| {
            let cause = self
                .client
                .context()
                .last_error()
                .map(|cause| format!(" ({cause})"));
            format!(
                "cannot reach a Kafka broker at {}{}",
                self.cluster.brokers,
                cause.unwrap_or_default()
            )
        })?;
        let topics = metadata
            .topics()
            .iter()
            .filter(|topic| !topic.partitions().is_empty());
        Ok(topics
            .map(|topic| (topic.name().into(), topic.partitions().len()))
            .collect())
    }

    /// Empties the client's queue of errors. It reads no records, so nothing else does.
    fn take_errors(&self) {
        while self.client.poll(Duration::ZERO).is_some() {}
    }

    /// `None` from a broker that reports none.
    pub fn cluster_id(&self) -> Option<String> {
        self.client.client().fetch_cluster_id(REQUEST_TIMEOUT)
    }

    /// The offsets that each partition has, up to its end as `ends` gives it.
    pub fn ranges(&self, partitions: &[Partition]) -> Result<Spans> {
        let starts = self.offsets(partitions, Offset::Beginning)?;
        let ends = self.ends(partitions)?.into_values();
        Ok(starts
            .into_iter()
            .zip(ends)
            .map(|((partition, start), end)| (partition, start..end))
            .collect())
    }

    /// The `ranges` of every partition of the topics that are `wanted` and exist.
    pub fn ranges_of(&self, wanted: impl Fn(&str) -> bool) -> Result<Spans> {
        let topics = self.topics()?;
        let partitions = (topics.iter().filter(|(topic, _)| wanted(topic)))
            .flat_map(|(topic, count)| (0..*count as i32).map(|id| Partition::new(topic, id)));
        self.ranges(&partitions.collect::<Vec<_>>())
    }

    /// The offset after each partition's last record, or with `Committed` after the last settled
    /// one.
    pub fn ends(&self, partitions: &[Partition]) -> Result<BTreeMap<Partition, i64>> {
        self.offsets(partitions, Offset::End)
    }

    /// Each partition's start or end, by one request to each broker.
    fn offsets(&self, partitions: &[Partition], which: Offset) -> Result<BTreeMap<Partition, i64>> {
        self.take_errors();
        if partitions.is_empty() {
            return Ok(BTreeMap::new());
        }
        let asked = list(partitions.iter().map(|partition| (partition, which)))?;
        let answers = self.client.offsets_for_times(asked, REQUEST_TIMEOUT);
        let mut offsets = BTreeMap::new();
        for answer in answers
            .context(|| "cannot read the topics' offsets")?
            .elements()
        {
            let what = || format!("cannot read the offsets of {}", answer.topic());
            answer.error().context(what)?;
            let Offset::Offset(offset) = answer.offset() else {
                return Err(Error::unavailable(what()));
            };
            offsets.insert(Partition::new(answer.topic(), answer.partition()), offset);
        }
        Ok(offsets)
    }

    /// Gives `each` the records in `spans`, in order within a partition.
    pub fn scan(
        &self,
        mut spans: Spans,
        each: &mut dyn FnMut(&Partition, Stored<'_>),
    ) -> Result<Access> {
        spans.retain(|_, span| !span.is_empty());
        if spans.is_empty() {
            return Ok(Access::Granted);
        }
        if self.scan_until_silent(&mut spans, each)? == Access::Denied {
            return Ok(Access::Denied);
        }
        // The end of a partition is reported without its topic, so it counts only for one that is
        // read alone. Most spans need none: they end with a record or a transaction marker.
        let Some(middle) = spans.keys().nth(spans.len() / 2).cloned() else {
            return Ok(Access::Granted);
        };
        let second_half = spans.split_off(&middle);
        match self.scan(spans, each)? {
            Access::Granted => self.scan(second_half, each),
            Access::Denied => Ok(Access::Denied),
        }
    }

    /// Scans until the broker has been silent for a while. Leaves in `spans` what is still to be
    /// read.
    fn scan_until_silent(
        &self,
        spans: &mut Spans,
        each: &mut dyn FnMut(&Partition, Stored<'_>),
    ) -> Result<Access> {
        // A client of its own: one that has read these partitions before may report old positions.
        let client = consumer::client(&self.cluster, &self.group, self.isolation)?;
        let starts = spans
            .iter()
            .map(|(partition, span)| (partition, Offset::Offset(span.start)));
        client.assign(&list(starts)?)?;
        let is_alone = spans.len() == 1;
        let mut has_heard = false;
        let mut silent_since = Instant::now();
        while let Some((first, _)) = spans.first_key_value() {
            if self.stop.is_requested() {
                return Err(Error::cancelled("the scan was given up"));
            }
            match client.poll(Duration::from_millis(10)) {
                Some(Ok(record)) => {
                    let partition = Partition::new(record.topic(), record.partition());
                    let Some(span) = spans.get_mut(&partition) else {
                        continue;
                    };
                    let offset = record.offset();
                    if span.contains(&offset) {
                        each(
                            &partition,
                            Stored {
                                offset,
                                key: record.key(),
                                value: record.payload(),
                            },
                        );
                    }
                    span.start = offset + 1;
                    if span.is_empty() {
                        client.pause(&list([(&partition, Offset::Invalid)].into_iter())?)?;
                        spans.remove(&partition);
                    }
                }
                Some(Err(KafkaError::PartitionEOF(_))) if is_alone => spans.clear(),
                Some(Err(KafkaError::PartitionEOF(_))) => {}
                Some(Err(error)) if is_denial(&error) => return Ok(Access::Denied),
                Some(Err(error)) => return Err(error).context(|| "cannot read the topics"),
                None if silent_since.elapsed() > REQUEST_TIMEOUT => {
                    return Err(Error::unavailable(format!(
                        "the broker of {} does not answer",
                        first.topic
                    )));
                }
                None if has_heard && !is_alone && silent_since.elapsed() > SILENCE_MAX => break,
                None => {
                    remove_passed(spans, &client.position()?.to_topic_map());
                    continue;
                }
            }
            has_heard = true;
            silent_since = Instant::now();
        }
        Ok(Access::Granted)
    }
}

/// Removes the spans that the consumer has passed. Its position also moves past transaction
/// markers, which it does not give out.
fn remove_passed(spans: &mut Spans, positions: &HashMap<(String, i32), Offset>) {
    spans.retain(
        |partition, span| match positions.get(&(partition.topic.clone(), partition.id)) {
            Some(Offset::Offset(position)) => *position < span.end,
            _ => true,
        },
    );
}

fn is_denial(error: &KafkaError) -> bool {
    let code = error.rdkafka_error_code();
    matches!(
        code,
        Some(Code::TopicAuthorizationFailed | Code::GroupAuthorizationFailed)
    )
}

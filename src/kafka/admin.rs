//! Creates, describes and trims topics. Its calls block.

use std::collections::HashMap;
use std::pin::pin;
use std::task::{Context as Waking, Poll, Waker};
use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::{Offset, TopicPartitionList};

use super::cluster::{KafkaConfig, REQUEST_TIMEOUT};
use super::watcher::{Watcher, classify};
use crate::types::{Context, Error, Result};

/// What came of asking for a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Creation {
    Created,
    Existed,
    /// We may not create it. It may exist all the same; its first use will show.
    Denied,
}

/// A Kafka admin client.
pub struct Admin {
    client: AdminClient<Watcher>,
    options: AdminOptions,
    replication: i32,
}

/// Waits for a request's answer. librdkafka's own thread does the work, and every request has a
/// timeout.
fn block_on<T>(request: impl Future<Output = T>) -> T {
    let mut request = pin!(request);
    loop {
        if let Poll::Ready(answer) = request
            .as_mut()
            .poll(&mut Waking::from_waker(Waker::noop()))
        {
            return answer;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

impl Admin {
    pub fn new(cluster: &KafkaConfig) -> Result<Self> {
        let options = AdminOptions::new().request_timeout(Some(REQUEST_TIMEOUT));
        // -1 asks for the broker's default.
        Ok(Self {
            // Asking about a topic must not create it with the broker's defaults.
            client: cluster.client(&[("allow.auto.create.topics", "false")])?,
            options,
            replication: cluster.replication.map_or(-1, i32::from),
        })
    }

    /// Creates a topic. One that exists is left as it is.
    pub fn create(
        &self,
        topic: &str,
        partitions: Option<u16>,
        settings: &[(&str, &str)],
    ) -> Result<Creation> {
        self.create_with_first_allowed(topic, partitions, settings, &[])
    }

    /// Like `create`, and tries each of `alternatives` for as long as the cluster refuses the
    /// settings.
    pub fn create_with_first_allowed(
        &self,
        topic: &str,
        partitions: Option<u16>,
        settings: &[(&str, &str)],
        alternatives: &[&[(&str, &str)]],
    ) -> Result<Creation> {
        let wanted = NewTopic::new(
            topic,
            partitions.map_or(-1, i32::from),
            TopicReplication::Fixed(self.replication),
        );
        // By default a lone leader may acknowledge, whatever the number of replicas.
        let quorum = (self.replication >= 3).then_some(&("min.insync.replicas", "2"));
        let wanted = settings
            .iter()
            .chain(quorum)
            .fold(wanted, |topic, (name, value)| topic.set(name, value));
        let created = block_on(self.client.create_topics([&wanted], &self.options));
        let code = match created
            .context(|| format!("cannot create topic {topic}"))?
            .pop()
        {
            Some(Ok(_)) => return self.wait_for_leaders(topic).map(|()| Creation::Created),
            Some(Err((_, code))) => code,
            None => {
                return Err(Error::unavailable(format!(
                    "no answer on creating topic {topic}"
                )));
            }
        };
        match (code, alternatives.split_first()) {
            (Code::TopicAlreadyExists, _) => Ok(Creation::Existed),
            (Code::TopicAuthorizationFailed, _) => Ok(Creation::Denied),
            (
                Code::PolicyViolation | Code::InvalidConfig | Code::InvalidRequest,
                Some((next, rest)),
            ) => self.create_with_first_allowed(topic, partitions, next, rest),
            _ => Err(classify(
                code,
                format!("cannot create topic {topic}: {code}"),
            )),
        }
    }

    pub fn partition_count(&self, topic: &str) -> Result<usize> {
        let metadata = self
            .client
            .inner()
            .fetch_metadata(Some(topic), REQUEST_TIMEOUT)?;
        Ok(metadata
            .topics()
            .first()
            .map_or(0, |topic| topic.partitions().len()))
    }

    /// Gives a new topic a second to elect its leaders. If it takes longer, its first use is
    /// retried.
    fn wait_for_leaders(&self, topic: &str) -> Result<()> {
        for _ in 0..100 {
            let metadata = self
                .client
                .inner()
                .fetch_metadata(Some(topic), REQUEST_TIMEOUT)?;
            let partitions = metadata
                .topics()
                .first()
                .map(|topic| topic.partitions())
                .unwrap_or_default();
            if !partitions.is_empty() && partitions.iter().all(|partition| partition.leader() >= 0)
            {
                break;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// The topic's configuration; empty where we may not ask.
    pub fn settings(&self, topic: &str) -> Result<HashMap<String, String>> {
        // A topic that was just created takes a moment to be known everywhere.
        for _ in 0..10 {
            let mut answers = block_on(
                self.client
                    .describe_configs([&ResourceSpecifier::Topic(topic)], &self.options),
            )?;
            let entries = answers
                .pop()
                .and_then(Result::ok)
                .map(|topic| topic.entries)
                .unwrap_or_default();
            if !entries.is_empty() {
                return Ok(entries
                    .into_iter()
                    .filter_map(|entry| Some((entry.name, entry.value?)))
                    .collect());
            }
            std::thread::sleep(Duration::from_millis(30));
        }
        Ok(HashMap::new())
    }

    /// Refuses a topic that somebody else has created with other settings than these.
    pub fn require_settings(&self, topic: &str, needed: &[(&str, &str)]) -> Result<()> {
        let found = self.settings(topic)?;
        for (name, value) in needed {
            match found.get(*name) {
                Some(found) if found == value => {}
                Some(_) => {
                    return Err(Error::precondition(format!(
                        "topic {topic} has another {name} than pgwake needs"
                    ))
                    .remedy(format!("set {name}={value} on it")));
                }
                None => tracing::warn!(
                    "cannot check that {topic} has {name}={value}; grant DescribeConfigs on it"
                ),
            }
        }
        Ok(())
    }

    /// Removes the records of partition 0 before `offset`.
    pub fn trim(&self, topic: &str, offset: i64) -> Result<()> {
        let mut offsets = TopicPartitionList::new();
        offsets.add_partition_offset(topic, 0, Offset::Offset(offset))?;
        let trimmed = block_on(self.client.delete_records(&offsets, &self.options))?;
        trimmed
            .elements()
            .iter()
            .try_for_each(|partition| partition.error())
            .context(|| format!("cannot trim {topic}"))
    }
}

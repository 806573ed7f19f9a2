//! An independent consumer of the feed.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::Headers;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{eventually, variable};

pub fn brokers() -> String {
    variable("PGWAKE_TEST_KAFKA")
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub partition: i32,
    pub key: Option<String>,
    pub value: Option<String>,
    pub headers: Vec<(String, String)>,
}

impl Record {
    /// Null for a tombstone.
    pub fn json(&self) -> Value {
        serde_json::from_str(self.value.as_deref().unwrap_or("null")).unwrap()
    }

    /// An image with its digits untouched.
    fn image(&self, name: &str) -> String {
        let members: BTreeMap<&str, &RawValue> = serde_json::from_str(self.value.as_ref().unwrap()).unwrap();
        members[name].get().into()
    }

    /// Commit LSN and ordinal.
    pub fn identity(&self) -> Option<(u64, u64)> {
        let source = &self.json()["source"];
        source["commit_lsn"].as_u64().zip(source["ordinal"].as_u64())
    }
}

pub struct Topics {
    pub config: ClientConfig,
    prefix: String,
}

impl Topics {
    pub fn new(brokers: &str, prefix: &str) -> Self {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", brokers).set("group.id", "test").set("enable.auto.commit", "false");
        config
            .set("enable.partition.eof", "true")
            .set("isolation.level", "read_committed")
            .set("fetch.wait.max.ms", "10");
        Self { config, prefix: prefix.into() }
    }

    /// Everything committed to `<prefix>.public.<table>` so far.
    pub fn records(&self, table: &str) -> Vec<Record> {
        self.topic(&format!("{}.public.{table}", self.prefix))
    }

    pub fn topic(&self, topic: &str) -> Vec<Record> {
        let consumer: BaseConsumer = self.config.create().unwrap();
        let metadata = consumer.fetch_metadata(Some(topic), Duration::from_secs(30)).unwrap();
        let mut assignment = TopicPartitionList::new();
        for partition in metadata.topics()[0].partitions() {
            assignment.add_partition_offset(topic, partition.id(), Offset::Beginning).unwrap();
        }
        consumer.assign(&assignment).unwrap();
        let (mut records, mut ended) = (Vec::new(), HashSet::new());
        let text = |bytes: Option<&[u8]>| bytes.map(|bytes| String::from_utf8(bytes.into()).unwrap());
        eventually("the topic is read to its end", || {
            while ended.len() < assignment.count() {
                match consumer.poll(Duration::from_millis(100)) {
                    Some(Ok(message)) => {
                        let headers = message.headers().into_iter().flat_map(|headers| headers.iter());
                        records.push(Record {
                            partition: message.partition(),
                            key: text(message.key()),
                            value: text(message.payload()),
                            headers: headers
                                .map(|header| (header.key.into(), text(header.value).unwrap_or_default()))
                                .collect(),
                        });
                    }
                    Some(Err(KafkaError::PartitionEOF(partition))) => drop(ended.insert(partition)),
                    Some(Err(_)) | None => return false,
                }
            }
            true
        });
        records
    }

    /// Each record as its `op` and key, like `d{"id":1}`; a tombstone is `-`.
    pub fn story(&self, table: &str) -> Vec<String> {
        let tell = |record: Record| {
            format!("{}{}", record.json()["op"].as_str().unwrap_or("-"), record.key.unwrap_or_default())
        };
        self.records(table).into_iter().map(tell).collect()
    }

    /// The table as a consumer would rebuild it, dropping repeats by commit LSN and ordinal.
    pub fn rows(&self, table: &str) -> Vec<String> {
        let mut rows: BTreeMap<String, Vec<String>> = BTreeMap::new();
        let mut newest = BTreeMap::new();
        for record in self.records(table).iter().filter(|record| record.value.is_some()) {
            let newest = newest.entry(record.partition).or_insert(None);
            if record.identity() <= *newest {
                continue;
            }
            *newest = record.identity();
            let (before, after) = (record.image("before"), record.image("after"));
            let op = record.json()["op"].as_str().unwrap().to_string();
            if op == "t" {
                rows.clear();
            }
            if op == "u" || op == "d" {
                let key = record.key.clone().unwrap_or(before);
                rows.entry(key).or_default().pop().unwrap_or_else(|| panic!("no row for {record:?}"));
            }
            if after != "null" {
                rows.entry(record.key.clone().unwrap_or(after.clone())).or_default().push(after);
            }
        }
        rows.into_values().flatten().collect()
    }
}

//! An independent consumer of the feed.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{BANK, Session, eventually, variable};

pub fn brokers() -> String {
    variable("PGWAKE_TEST_KAFKA")
}

/// A Kafka record as a consumer reads it. A tombstone has no `value`.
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

    /// A member of the value as raw JSON, so that its numbers keep every digit.
    fn image(&self, name: &str) -> String {
        let members: BTreeMap<&str, &RawValue> =
            serde_json::from_str(self.value.as_ref().unwrap()).unwrap();
        members[name].get().into()
    }

    /// Commit LSN and ordinal.
    pub fn identity(&self) -> Option<(u64, u64)> {
        let source: Value = serde_json::from_str(&self.image("source")).unwrap();
        source["commit_lsn"]
            .as_u64()
            .zip(source["ordinal"].as_u64())
    }
}

/// A Kafka client for the topics under one prefix. It reads committed records by default.
pub struct Topics {
    pub config: ClientConfig,
    prefix: String,
}

impl Topics {
    pub fn new(brokers: &str, prefix: &str) -> Self {
        let mut config = ClientConfig::new();
        config
            .set("bootstrap.servers", brokers)
            .set("group.id", "test")
            .set("enable.auto.commit", "false");
        config
            .set("enable.partition.eof", "true")
            .set("isolation.level", "read_committed")
            .set("fetch.queue.backoff.ms", "5")
            .set("fetch.wait.max.ms", "10");
        Self {
            config,
            prefix: prefix.into(),
        }
    }

    /// Everything committed to `<prefix>.public.<table>` so far.
    pub fn records(&self, table: &str) -> Vec<Record> {
        self.topic(&format!("{}.public.{table}", self.prefix))
    }

    pub fn count(&self, table: &str) -> u64 {
        let mut count = 0;
        self.visit(&format!("{}.public.{table}", self.prefix), |_| count += 1);
        count
    }

    pub fn topic(&self, topic: &str) -> Vec<Record> {
        let mut records = Vec::new();
        self.visit(topic, |record| records.push(record));
        records
    }

    fn visit(&self, topic: &str, mut each: impl FnMut(Record)) {
        let consumer: BaseConsumer = self.config.create().unwrap();
        let metadata = consumer
            .fetch_metadata(Some(topic), Duration::from_secs(30))
            .unwrap();
        let mut assignment = TopicPartitionList::new();
        for partition in metadata.topics()[0].partitions() {
            assignment
                .add_partition_offset(topic, partition.id(), Offset::Beginning)
                .unwrap();
        }
        consumer.assign(&assignment).unwrap();
        let mut ended = HashSet::new();
        let text =
            |bytes: Option<&[u8]>| bytes.map(|bytes| String::from_utf8(bytes.into()).unwrap());
        eventually("the topic is read to its end", || {
            while ended.len() < assignment.count() {
                match consumer.poll(Duration::from_millis(100)) {
                    Some(Ok(message)) => {
                        let headers = message
                            .headers()
                            .into_iter()
                            .flat_map(|headers| headers.iter());
                        each(Record {
                            partition: message.partition(),
                            key: text(message.key()),
                            value: text(message.payload()),
                            headers: headers
                                .map(|header| {
                                    (header.key.into(), text(header.value).unwrap_or_default())
                                })
                                .collect(),
                        });
                    }
                    Some(Err(KafkaError::PartitionEOF(partition))) => drop(ended.insert(partition)),
                    Some(Err(_)) | None => return false,
                }
            }
            true
        });
    }

    /// A consumer of the table's first partition, from its start, once the topic exists.
    pub fn consumer(&self, table: &str, isolation: &str) -> BaseConsumer {
        let (topic, mut config) = (
            format!("{}.public.{table}", self.prefix),
            self.config.clone(),
        );
        let consumer: BaseConsumer = config
            .set("isolation.level", isolation)
            .set("fetch.wait.max.ms", "100")
            .set("enable.partition.eof", "false")
            .create()
            .unwrap();
        eventually("the topic exists", || {
            !consumer
                .fetch_metadata(Some(&topic), Duration::from_secs(30))
                .unwrap()
                .topics()[0]
                .partitions()
                .is_empty()
        });
        let mut assignment = TopicPartitionList::new();
        assignment
            .add_partition_offset(&topic, 0, Offset::Beginning)
            .unwrap();
        consumer.assign(&assignment).unwrap();
        consumer
    }

    /// Waits until a record's key holds `part`.
    pub fn wait_for_key(&self, table: &str, part: &str, isolation: &str) {
        let consumer = self.consumer(table, isolation);
        let has_it = |record: BorrowedMessage<'_>| {
            String::from_utf8_lossy(record.key().unwrap_or_default()).contains(part)
        };
        while !consumer
            .poll(Duration::from_secs(300))
            .expect("no record came")
            .is_ok_and(has_it)
        {}
    }

    /// Each record as its `op` and key, like `d{"id":1}`; a tombstone is `-`.
    pub fn story(&self, table: &str) -> Vec<String> {
        let summarize = |record: Record| {
            format!(
                "{}{}",
                record.json()["op"].as_str().unwrap_or("-"),
                record.key.unwrap_or_default()
            )
        };
        self.records(table).into_iter().map(summarize).collect()
    }

    /// After kills under `Bank`: no record came twice or out of order, and none is missing or
    /// aborted.
    #[track_caller]
    pub fn assert_bank_once(&self, source: &Session) {
        for table in BANK {
            source.assert_rows(table, &self.rows(table));
        }
        // Each commit changes the one branch once, by the sum that it moves: a lost or an aborted
        // one breaks the chain.
        let mut moved: BTreeMap<u64, i64> = BTreeMap::new();
        for record in self.records("pgbench_history") {
            moved.insert(
                record.identity().unwrap().0,
                record.json()["after"]["delta"].as_i64().unwrap(),
            );
        }
        let mut balance = 0;
        for record in self.records("pgbench_branches").iter().skip(1) {
            balance += moved.remove(&record.identity().unwrap().0).unwrap_or(500);
            assert_eq!(record.json()["after"]["bbalance"], balance);
        }
        assert_eq!(moved, BTreeMap::new());
    }

    pub fn admin<T>(
        &self,
        request: impl AsyncFnOnce(&AdminClient<DefaultClientContext>, &AdminOptions) -> T,
    ) -> T {
        let admin = ClientConfig::new()
            .set(
                "bootstrap.servers",
                self.config.get("bootstrap.servers").unwrap(),
            )
            .create()
            .unwrap();
        tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
            .block_on(request(&admin, &AdminOptions::new()))
    }

    fn exists(&self, topic: &str) -> bool {
        let consumer: BaseConsumer = self.config.create().unwrap();
        let metadata = consumer
            .fetch_metadata(None, Duration::from_secs(30))
            .unwrap();
        metadata.topics().iter().any(|each| each.name() == topic)
    }

    pub fn delete(&self, topics: &[&str]) {
        let answers = self.admin(async |admin, options| admin.delete_topics(topics, options).await);
        answers
            .unwrap()
            .into_iter()
            .for_each(|answer| drop(answer.unwrap()));
    }

    pub fn create(&self, topic: &str, partitions: i32, settings: &[(&str, &str)]) {
        let wanted = NewTopic::new(topic, partitions, TopicReplication::Fixed(1));
        let wanted = settings
            .iter()
            .fold(wanted, |topic, (name, value)| topic.set(name, value));
        let answers =
            self.admin(async |admin, options| admin.create_topics([&wanted], options).await);
        answers.unwrap().remove(0).unwrap();
        eventually("the topic exists", || self.exists(topic));
    }

    /// As some other producer would, each to its partition.
    pub fn produce(&self, topic: &str, records: &[Record]) {
        let mut config = ClientConfig::new();
        config.set(
            "bootstrap.servers",
            self.config.get("bootstrap.servers").unwrap(),
        );
        let producer: BaseProducer = config.set("enable.idempotence", "true").create().unwrap();
        for Record {
            partition,
            key,
            value,
            ..
        } in records
        {
            let mut record = BaseRecord::<str, str>::to(topic).partition(*partition);
            record.key = key.as_deref();
            record.payload = value.as_deref();
            producer.send(record).unwrap();
        }
        producer.flush(Duration::from_secs(30)).unwrap();
    }

    /// The first offset that partition 0 still has.
    pub fn first_offset(&self, topic: &str) -> i64 {
        self.offsets(topic).start
    }

    /// Those of partition 0.
    pub fn offsets(&self, topic: &str) -> std::ops::Range<i64> {
        let consumer: BaseConsumer = self.config.create().unwrap();
        let found = consumer.fetch_watermarks(topic, 0, Duration::from_secs(30));
        let (start, end) = found.unwrap();
        start..end
    }

    /// The table's records, less tombstones. Fails on any record that came twice or out of order.
    #[track_caller]
    pub fn changes(&self, table: &str) -> Vec<Record> {
        let mut records = self.records(table);
        let mut previous: BTreeMap<i32, &Record> = BTreeMap::new();
        let mut newest = BTreeMap::new();
        let mut seen = HashSet::new();
        for record in &records {
            let before = previous.insert(record.partition, record);
            if record.value.is_none() {
                let follows_delete =
                    before.is_some_and(|it| it.key == record.key && it.json()["op"] == "d");
                assert!(
                    follows_delete,
                    "{table}: a tombstone is duplicated or misplaced: {record:?}"
                );
                continue;
            }
            let identity = record.identity().unwrap();
            assert!(
                seen.insert(identity),
                "{table}: a record is duplicated: {record:?}"
            );
            let is_in_order = newest.insert(record.partition, identity) < Some(identity);
            assert!(is_in_order, "{table}: a record is out of order: {record:?}");
        }
        records.retain(|record| record.value.is_some());
        records
    }

    /// The table as a consumer has it that upserts by key, and ignores a delete of an unknown key.
    /// Fails on a duplicate record.
    #[track_caller]
    pub fn upserted(&self, table: &str) -> Vec<String> {
        let mut rows: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for record in self.changes(table) {
            let (before, after) = (record.image("before"), record.image("after"));
            if record.image("op") == "\"t\"" {
                rows.clear();
            }
            rows.entry(record.key.clone().unwrap_or(before))
                .or_default()
                .pop();
            if after != "null" {
                rows.entry(record.key.clone().unwrap_or(after.clone()))
                    .or_default()
                    .push(after);
            }
        }
        rows.into_values().flatten().collect()
    }

    /// The table as a consumer would rebuild it. Fails on a duplicate record.
    #[track_caller]
    pub fn rows(&self, table: &str) -> Vec<String> {
        rebuild(self.changes(table))
    }

    /// The same for at-least-once delivery, and only for that: it drops duplicates by commit LSN
    /// and ordinal.
    pub fn rows_deduplicated(&self, table: &str) -> Vec<String> {
        let mut newest = BTreeMap::new();
        let mut records = self.records(table);
        records.retain(|record| {
            let is_new = record.value.is_some()
                && record.identity() > newest.get(&record.partition).copied();
            if is_new {
                newest.insert(record.partition, record.identity().unwrap());
            }
            is_new
        });
        rebuild(records)
    }
}

fn rebuild(changes: Vec<Record>) -> Vec<String> {
    let mut rows: BTreeMap<String, Vec<String>> = BTreeMap::new();
    let mut truncated = BTreeMap::new();
    for record in changes {
        let (before, after) = (record.image("before"), record.image("after"));
        let op = record.image("op").replace('"', "");
        if op == "t" {
            truncated.append(&mut rows);
        }
        if op == "u" || op == "d" {
            let key = record.key.clone().unwrap_or(before);
            // A key that a truncate has removed gets a delete too.
            let of_truncate = || truncated.get_mut(&key).filter(|_| op == "d")?.pop();
            (rows.get_mut(&key).and_then(Vec::pop))
                .or_else(of_truncate)
                .unwrap_or_else(|| panic!("no row for {record:?}"));
        }
        if after != "null" {
            rows.entry(record.key.clone().unwrap_or(after.clone()))
                .or_default()
                .push(after);
        }
    }
    rows.into_values().flatten().collect()
}

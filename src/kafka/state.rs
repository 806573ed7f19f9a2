//! A compacted topic of small values, written in the same transaction as the records that they
//! describe.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use serde::{Serialize, de::DeserializeOwned};

use super::admin::Admin;
use super::cluster::{KafkaConfig, REQUEST_TIMEOUT};
use super::consumer::Consumer;
use super::inspector::{Access, Inspector, Partition};
use super::producer::{Message, Producer, Sent};
use crate::runtime::files;
use crate::types::{Error, ErrorKind, Result};

/// The format version that every value carries. The values' types belong to their writers.
const VERSION: u32 = 1;
/// The most that `values` holds in memory.
const VALUES_BYTES_MAX: usize = 16 << 20;
/// How far `last_key_after` looks back, in offsets.
const RECENT_OFFSETS: i64 = 4096;

/// A compacted topic with one partition, whose values are versioned JSON.
pub struct StateTopic {
    name: String,
}

impl StateTopic {
    pub fn new(name: String) -> Self {
        Self { name }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Creates the topic if it is missing. Only closed segments are compacted, so small ones keep
    /// it short. Confluent Cloud allows none under 50 MiB, and MSK Serverless no choice at all.
    pub fn create(&self, admin: &Admin) -> Result<()> {
        let compact = ("cleanup.policy", "compact");
        let small = [compact, ("segment.bytes", "16777216")];
        let larger = [compact, ("segment.bytes", "52428800")];
        admin.create_with_first_allowed(&self.name, Some(1), &small, &[&larger, &[compact]])?;
        admin.require_settings(&self.name, &[compact])
    }

    pub fn write(&self, producer: &mut Producer, key: &str, value: &impl Serialize) -> Result<()> {
        let value = files::to_versioned_json(VERSION, value)?;
        let message = Message {
            topic: &self.name,
            key: Some(key.as_bytes()),
            value: Some(&value),
            partition: Some(0),
            ..Message::default()
        };
        match producer.send(&message)? {
            Sent::Queued => Ok(()),
            Sent::TooLarge => Err(Error::precondition(format!(
                "{key} is too large for {}",
                self.name
            ))
            .remedy("raise message.max.bytes")),
        }
    }

    pub fn exists(&self, inspector: &Inspector) -> Result<bool> {
        Ok(inspector.topics()?.contains_key(&self.name))
    }

    /// The newest value of each key, in the order of their writing, which compaction keeps.
    /// `None` if the topic may not be read. It must exist.
    pub fn values<T: DeserializeOwned>(&self, inspector: &Inspector) -> Result<Option<Vec<T>>> {
        let span = inspector.ranges(&[Partition::new(&self.name, 0)])?;
        let mut newest = HashMap::new();
        let mut bytes = 0;
        let access = inspector.scan(span, &mut |_, record| {
            let key = record.key.unwrap_or_default();
            bytes += key.len() + record.value.map_or(0, <[u8]>::len);
            if bytes <= VALUES_BYTES_MAX {
                newest.insert(
                    key.to_vec(),
                    (record.offset, record.value.map(<[u8]>::to_vec)),
                );
            }
        })?;
        let remedy = format!(
            "let only pgwake write to {}, and delete that topic",
            self.name
        );
        if bytes > VALUES_BYTES_MAX {
            return Err(
                Error::precondition(format!("topic {} is too large", self.name)).remedy(remedy),
            );
        }
        let mut newest: Vec<(i64, Option<Vec<u8>>)> = newest.into_values().collect();
        newest.sort();
        let what = format!("a record in {}", self.name);
        let parse = |value: Vec<u8>| {
            let parsed = files::from_versioned_json(&what, VERSION, &value);
            parsed.map_err(|error| match error.kind {
                ErrorKind::Corrupt(_) => error.remedy(&remedy),
                _ => error,
            })
        };
        let values = newest.into_iter().filter_map(|(_, value)| value).map(parse);
        (access == Access::Granted)
            .then(|| values.collect())
            .transpose()
    }

    /// What follows `start` in the key of the last record that has such a key.
    pub fn last_key_after(&self, start: &str, inspector: &Inspector) -> Result<Option<String>> {
        if !self.exists(inspector)? {
            return Ok(None);
        }
        let mut span = inspector.ranges(&[Partition::new(&self.name, 0)])?;
        span.values_mut()
            .for_each(|range| range.start = range.start.max(range.end - RECENT_OFFSETS));
        let mut last = None;
        // A topic that may not be read names nobody.
        let _ = inspector.scan(span, &mut |_, record| {
            if let Some(rest) = record
                .key
                .and_then(|key| key.strip_prefix(start.as_bytes()))
            {
                last = Some(String::from_utf8_lossy(rest).into_owned());
            }
        })?;
        Ok(last)
    }

    /// The newest committed value. Start the key's producer first, so that its last transaction is
    /// settled.
    pub fn read<T: DeserializeOwned>(&self, cluster: &KafkaConfig, key: &str) -> Result<Option<T>> {
        let mut consumer = Consumer::new(cluster, &self.name)?;
        // Another producer's open transaction hides all that follows it, so this waits until none
        // is older than the call.
        let end = Consumer::uncommitted_end(cluster, &self.name)?;
        let deadline = Instant::now() + REQUEST_TIMEOUT;
        let unsettled = || {
            Error::unavailable(format!(
                "{} has an open transaction, or its broker does not answer",
                self.name
            ))
        };
        let first = loop {
            match consumer.range()? {
                (first, stable) if stable >= end => break first,
                _ if Instant::now() > deadline => return Err(unsettled()),
                _ => std::thread::sleep(Duration::from_millis(20)),
            }
        };
        // Backwards in growing windows: the topic may be long until it is compacted.
        let mut window = 256_i64;
        loop {
            let start = end.saturating_sub(window).max(first);
            consumer.seek(start)?;
            let mut newest = None;
            let mut heard_at = Instant::now();
            while start < end && !consumer.is_at_end() {
                let take =
                    |found: &[u8], value: &[u8]| (found == key.as_bytes()).then(|| value.to_vec());
                match consumer.poll(Duration::from_millis(100), take)? {
                    Some(value) => {
                        newest = value.or(newest);
                        heard_at = Instant::now();
                    }
                    None if heard_at.elapsed() > REQUEST_TIMEOUT => return Err(unsettled()),
                    None => {}
                }
            }
            if newest.is_some() || start == first {
                let what = format!("{key} in {}", self.name);
                return newest
                    .map(|bytes| files::from_versioned_json(&what, VERSION, &bytes))
                    .transpose();
            }
            window = window.saturating_mul(16);
        }
    }
}

//! What the feed has written where: `receipts.json`. Kafka is compared with it to find a loss.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::encode::{Claims, Style};
use super::gap::Gap;
use crate::journal::{Checkpoint, Membership, TableState};
use crate::kafka::Ack;
use crate::row::TableOid;
use crate::runtime::files;
use crate::types::{Position, Result, TableName};

const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipts {
    /// No receipt is of a record from after this. They may be older than the feed's checkpoint.
    pub(super) checkpoint: Checkpoint,
    pub(super) cluster_id: Option<String>,
    /// The settings that decide a record's key, and the key's partition.
    pub(super) key_layout: String,
    pub(super) topics: BTreeMap<String, TopicReceipts>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TopicReceipts {
    /// The tables that are sent to it, which only `--topic-name` makes more than one.
    pub tables: BTreeMap<TableOid, TableName>,
    /// The feed wrote nothing to it before this. Zero for a topic that the feed did not create.
    pub since: Checkpoint,
    pub partition_count: usize,
    /// Records from before this may be in other partitions than their keys now hash to.
    pub repartitioned: Position,
    /// The last record that each partition acknowledged.
    pub last: BTreeMap<i32, Ack>,
    /// The partitions that a resend has yet to finish.
    pub resending: BTreeSet<i32>,
    pub gap: Option<Gap>,
}

/// The topic that `style` sends `table` to.
fn topic_of(style: &Style, table: &TableName) -> Option<String> {
    Claims::default()
        .topic(&style.topic_prefix, &style.topic_name, table, None)
        .ok()
}

/// The topics that belong to no table, as far as they are turned on.
fn other_topics(style: &Style, sends_aborts: bool) -> impl Iterator<Item = String> {
    let all = [
        ("message", true),
        ("transaction", style.transaction_topic),
        ("aborts", sends_aborts),
    ];
    all.into_iter()
        .filter(|(_, is_on)| *is_on)
        .map(|(name, _)| format!("{}.{name}", style.topic_prefix))
}

impl Receipts {
    pub fn load(path: &Path) -> Result<Option<Self>> {
        let remedy = "delete that file; the feed then takes its topics' last records for receipts";
        files::load(path, VERSION).map_err(|error| {
            if error.remedy.is_some() {
                error
            } else {
                error.remedy(remedy)
            }
        })
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        files::save(path, VERSION, self)
    }

    /// For a feed that has run without keeping any: the topics that it may have written. Its next
    /// start takes their last records for receipts.
    pub fn presume<'a>(style: &Style, tables: impl Iterator<Item = &'a TableState>) -> Self {
        let mut topics: BTreeMap<String, TopicReceipts> = other_topics(style, true)
            .map(|topic| (topic, TopicReceipts::default()))
            .collect();
        for table in tables.filter(|table| table.membership != Membership::Left) {
            let name = &table.fingerprint.name;
            if let Some(topic) = topic_of(style, name) {
                topics
                    .entry(topic)
                    .or_default()
                    .tables
                    .insert(table.oid, name.clone());
            }
        }
        Self {
            topics,
            ..Self::default()
        }
    }

    /// Each topic that lacks changes which the feed cannot send again.
    pub fn gaps(&self) -> impl Iterator<Item = (&str, &Gap)> {
        self.topics
            .iter()
            .filter_map(|(topic, receipts)| Some((&**topic, receipts.gap.as_ref()?)))
    }

    /// Forgets the topics that these settings send nothing to. Deleting such a topic is no loss.
    pub(super) fn keep_topics_of(&mut self, style: &Style, sends_aborts: bool) {
        let others: Vec<String> = other_topics(style, sends_aborts).collect();
        self.topics.retain(|topic, receipts| {
            receipts.keep_tables(|_, name| topic_of(style, name).as_ref() == Some(topic));
            !receipts.tables.is_empty() || others.contains(topic)
        });
    }

    /// No backfill closes the gap of a topic that has no table, so it is shown for one run.
    pub(super) fn forget_gaps_without_tables(&mut self) {
        for receipts in self.topics.values_mut() {
            receipts.gap.take_if(|gap| gap.tables().next().is_none());
        }
    }
}

impl TopicReceipts {
    /// A gap goes with the last of its tables.
    pub fn keep_tables(&mut self, keeps: impl Fn(TableOid, &TableName) -> bool) {
        let gone = self.tables.extract_if(.., |oid, name| !keeps(*oid, name));
        for (oid, _) in gone {
            self.gap.take_if(|gap| gap.remove_is_last(oid));
        }
    }
}

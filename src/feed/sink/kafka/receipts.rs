//! What the feed has written where: `receipts.json`. Kafka is compared with it to find a loss.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::gap::Gap;
use crate::feed::context::FeedContext;
use crate::feed::format::v1::{self, VERSION};
use crate::feed::style::Style;
use crate::feed::topic::SharedTopics;
use crate::journal::{Checkpoint, Membership, TableState};
use crate::kafka::Ack;
use crate::row::TableOid;
use crate::runtime::files;
use crate::types::{ErrorKind, Position, Result, TableName};

/// The last record that each of the feed's partitions has acknowledged, and each topic's gap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Receipts {
    /// No receipt is of a record from after this. They may be older than the feed's checkpoint.
    pub(in crate::feed) checkpoint: Checkpoint,
    pub(in crate::feed) cluster_id: Option<String>,
    /// The settings that decide a record's key, and the key's partition.
    pub(in crate::feed) key_layout: String,
    pub(in crate::feed) topics: BTreeMap<String, TopicReceipts>,
}

/// The receipts of one topic.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::feed) struct TopicReceipts {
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

impl Receipts {
    pub fn load(path: &Path) -> Result<Option<Self>> {
        let remedy = "delete that file; the feed then takes its topics' last records for receipts";
        match files::load::<v1::Receipts>(path, VERSION) {
            Err(error) if matches!(error.kind, ErrorKind::Corrupt(_)) => Err(error.remedy(remedy)),
            loaded => Ok(loaded?.map(Self::from)),
        }
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        files::save(path, VERSION, &v1::Receipts::from(self.clone()))
    }

    /// Receipts for a feed that has run without keeping any. They only name the topics that it may
    /// have written; recovery then reads each topic's last record, and takes that as its receipt.
    pub fn presume<'a>(style: &Style, tables: impl Iterator<Item = &'a TableState>) -> Self {
        let mut topics: BTreeMap<String, TopicReceipts> = BTreeMap::new();
        let shared = SharedTopics::new(&style.topic_prefix);
        let transaction = style.transaction_topic.then_some(shared.transaction);
        for topic in [shared.message, shared.aborts]
            .into_iter()
            .chain(transaction)
        {
            topics.insert(topic, TopicReceipts::default());
        }
        let names = style.topic_names();
        let is_sent = |table: &&TableState| {
            matches!(
                table.membership,
                Membership::Published | Membership::Withdrawn
            )
        };
        for table in tables.filter(is_sent) {
            let name = &table.fingerprint.name;
            let receipts = topics.entry(names.of(name)).or_default();
            receipts.tables.insert(table.oid, name.clone());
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
    pub(super) fn keep_topics_of(&mut self, feed: &FeedContext<'_>) {
        let style = feed.style;
        let shared = SharedTopics::new(&style.topic_prefix);
        let is_shared_and_on = |topic: &String| {
            *topic == shared.message
                || (*topic == shared.transaction && style.transaction_topic)
                || (*topic == shared.aborts && feed.aborts.is_some())
        };
        let names = style.topic_names();
        self.topics.retain(|topic, receipts| {
            receipts.keep_tables(|_, name| names.of(name) == *topic);
            !receipts.tables.is_empty() || is_shared_and_on(topic)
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
    /// Forgets the other tables. A gap ends with the last of its tables.
    pub fn keep_tables(&mut self, keeps: impl Fn(TableOid, &TableName) -> bool) {
        let gone = self.tables.extract_if(.., |oid, name| !keeps(*oid, name));
        for (oid, _) in gone {
            self.gap.take_if(|gap| gap.remove_is_last(oid));
        }
    }
}

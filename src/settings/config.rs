//! The settings of a run, checked against each other and resolved.

use std::net::SocketAddr;

use super::chosen::{Chosen, Layer};
use super::run::{Confirm, JournalKind, RunSettings, Until};
use super::token::Token;
use crate::backfill::Consumers;
use crate::capture::{Masks, Selection, SourceBinding};
use crate::datadir::{SettingValues, SettingsFile};
use crate::journal::{JournalTopic, Masked, Retention};
use crate::kafka::KafkaConfig;
use crate::postgres::Source;
use crate::replica::StoreConfig;
use crate::types::{Error, Position, Result, Stage};

/// Everything that `run` is told. What needs no resolving is read from `settings`.
pub struct Config {
    pub settings: RunSettings,
    /// `None` if capture runs elsewhere.
    pub source: Option<Source>,
    /// `None` if the journal is in local files alone.
    pub journal_topic: Option<JournalTopic>,
    pub selection: Selection,
    /// `None` if apply does not run here.
    pub store: Option<StoreConfig>,
    /// The feed's cluster. `None` if the feed does not run here.
    pub kafka: Option<KafkaConfig>,
    /// The feed runs here, and takes old rows from the store.
    pub full_rows: bool,
    /// For `--resync`: the operator says that nothing was written in the gap, and no store could
    /// tell. A `--first-copy=false` from the file or the last run says no such thing.
    pub takes_word: bool,
    pub token: Token,
    /// What the directory is to remember. It holds no secret.
    pub remembered: SettingValues,
    pub settings_file: Option<SettingsFile>,
}

impl Config {
    pub fn new(settings: RunSettings, chosen: &Chosen) -> Result<Self> {
        let runs = |stage| settings.stage.is_empty() || settings.stage.contains(&stage);
        let kafka = settings.feed.kafka.config()?;
        let journal_topic = match (settings.journal.journal, &kafka) {
            (JournalKind::Kafka, Some(kafka)) => {
                let name = JournalTopic::name_for(&settings.feed.style.topic_prefix);
                Some(JournalTopic::new(kafka, name))
            }
            (JournalKind::Kafka, None) => {
                return Err(Error::invalid_input("--journal kafka needs a broker")
                    .remedy("pass --kafka HOST:PORT"));
            }
            (JournalKind::Local, _) if runs(Stage::Capture) => None,
            (JournalKind::Local, _) => {
                let cause = "a stage without capture has no local journal to read";
                return Err(
                    Error::invalid_input(cause).remedy("pass --journal kafka to every stage")
                );
            }
        };
        let source = runs(Stage::Capture)
            .then(|| settings.source.open())
            .transpose()?;
        let store = settings.store.config()?;

        let mut remembered = chosen.remembered();
        if let Some(source) = &source {
            remembered.insert("source".into(), vec![source.describe()]);
        }
        // With a local journal no other process can run a stage, so it would stay off unnoticed.
        let is_given = |(_, from)| from != Layer::LastRun;
        if journal_topic.is_none() && chosen.get("stage").is_some_and(is_given) {
            remembered.remove("stage");
        }
        if chosen.contains("store") {
            let described = store.as_ref().map_or("none".into(), StoreConfig::describe);
            remembered.insert("store".into(), vec![described]);
        }
        remembered.insert(
            "kafka-property".into(),
            settings.feed.kafka.public_properties(),
        );

        Ok(Self {
            source,
            journal_topic,
            selection: Selection {
                masks: settings.masks.masks(),
                pattern_masks: (settings.masks).pattern_masks(|name| chosen.lower_values(name))?,
                shadowed_masks: settings
                    .masks
                    .lower_masks(|name| chosen.lower_values(name))?,
                unmask: settings.masks.unmask.clone(),
                hash_key: settings.masks.key.key()?,
                changes_hash_key: settings.masks.rehash,
                cleared: chosen.cleared.clone(),
                ..settings.scope.selection()
            },
            takes_word: !settings.backfill.first_copy
                && matches!(chosen.get("first-copy"), Some((_, Layer::Flag)))
                && store.is_none(),
            store: store.filter(|_| runs(Stage::Apply)),
            kafka: kafka.filter(|_| runs(Stage::Feed)),
            full_rows: settings.feed.full_rows.full_rows && runs(Stage::Feed),
            token: Token::new(settings.api_token.as_deref())?,
            remembered,
            settings_file: chosen.file.clone(),
            settings,
        })
    }

    /// Whether the slot waits for the feed. A journal in Kafka is there before it is confirmed.
    pub fn confirms_delivered(&self) -> bool {
        self.settings.journal.confirm == Confirm::Kafka && self.journal_topic.is_none()
    }

    /// `masked` is what the masks have matched so far.
    pub fn masks(&self, binding: &SourceBinding, masked: &Masked) -> Masks {
        let (key, row_bytes_max) = (self.selection.hash_key.clone(), self.settings.max_row_size);
        Masks::new(binding.mask_rules(), masked, key, row_bytes_max as usize)
    }

    /// Whether the feed runs here, into whichever sink.
    pub fn has_feed(&self) -> bool {
        self.kafka.is_some()
    }

    /// What the jobs may take for granted of the feed, wherever it runs.
    pub fn consumers(&self) -> Consumers {
        let style = &self.settings.feed.style;
        let is_local = self.has_feed();
        Consumers {
            has_feed: is_local || self.journal_topic.is_some(),
            sends_truncates: match is_local {
                true => style.sends_truncates(),
                false => style.truncate_events == Some(true),
            },
            take_json: is_local && !style.format.follows_debezium(),
            take_full_rows: self.full_rows || !is_local,
            resend_limit: self.settings.backfill.resend_limit.0,
        }
    }

    /// The journal's readers that run in this process, apart from the clog, which every one has.
    pub fn local_readers(&self) -> Vec<Stage> {
        let feed = self.has_feed().then_some(Stage::Feed);
        let apply = self.store.as_ref().map(|_| Stage::Apply);
        feed.into_iter().chain(apply).collect()
    }

    /// The readers that other processes may run.
    pub fn remote_readers(&self) -> Vec<Stage> {
        let local = self.local_readers();
        let all = [Stage::Feed, Stage::Apply].into_iter();
        all.filter(|stage| !local.contains(stage)).collect()
    }

    /// The cluster of the feed or the journal, if this process uses either.
    pub fn any_kafka(&self) -> Option<&KafkaConfig> {
        let of_journal = self.journal_topic.as_ref().map(|topic| &topic.cluster);
        self.kafka.as_ref().or(of_journal)
    }

    /// Where HTTP is served, if anywhere.
    pub fn listen(&self) -> Option<SocketAddr> {
        self.settings.listen?.0
    }

    pub fn topic_prefix(&self) -> &str {
        &self.settings.feed.style.topic_prefix
    }

    pub fn retention(&self) -> Retention {
        let journal = &self.settings.journal;
        Retention {
            age_max: journal.journal_max_age,
            bytes_max: journal.size.journal_max_size,
        }
    }

    /// Whether the run stops by itself. Such a run fails if a server is away; a service waits.
    pub fn is_finite(&self) -> bool {
        self.settings.until.is_some()
    }

    pub fn until_position(&self) -> Option<Position> {
        match self.settings.until? {
            Until::Position(position) => Some(position),
            Until::Now => None,
        }
    }
}

//! The manifest: what a data directory follows, how far its start has come, and how it last ran.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::recovery::Recovery;
use crate::capture::{Patterns, Selection, SourceBinding};
use crate::feed::{Owner, Publisher};
use crate::types::{Error, Stage};

/// Settings by the name of their flag, as they were typed.
pub type SettingValues = BTreeMap<String, Vec<String>>;

/// It is saved before the slot is created, so that no slot is ever forgotten.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    pub binding: SourceBinding,
    /// The last run's settings, less every secret.
    pub settings: SettingValues,
    pub settings_file: Option<SettingsFile>,
    /// The topic that holds the journal, if Kafka does.
    pub journal_topic: Option<String>,
    pub has_capture: bool,
    pub has_store: bool,
    pub has_feed: bool,
    /// The store keeps old rows for the feed, which therefore holds the horizon back.
    pub full_rows: bool,
    pub phase: Phase,
    /// The error that ended the last run.
    pub halt: Option<Error>,
    pub recovery: Option<Recovery>,
}

/// The settings file that a run read. It stays the truth for the settings that came from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SettingsFile {
    /// It is absolute.
    pub path: PathBuf,
    /// The settings whose value was the file's.
    pub names: BTreeSet<String>,
}

/// Where a pipeline is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The first copy is not durable yet. The slot may exist, perhaps still held by this process
    /// on the source.
    Copying {
        source_pid: i32,
    },
    Following,
    Dropped,
}

/// The part of the manifest that capture keeps in Kafka beside a journal there, so that any empty
/// directory can join the pipeline.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub binding: SourceBinding,
    pub phase: Phase,
    /// The `source` setting, without its password.
    pub source: Option<Vec<String>>,
}

/// What is kept of first starts until one has finished. One that is stopped or refused takes its
/// manifest away again; without this, a plain `pgwake run` would then send every table, in clear.
#[derive(Clone, Default)]
pub struct EarlierStart {
    pub selection: Selection,
    /// That of the latest start that came so far. It has the masked columns by number, so that one
    /// which is renamed meanwhile stays masked.
    pub binding: Option<SourceBinding>,
    /// That start's settings.
    pub settings: SettingValues,
}

impl Phase {
    pub fn is_copying(self) -> bool {
        matches!(self, Self::Copying { .. })
    }
}

impl Manifest {
    /// The stages that run in this directory, and can be stopped and started there.
    pub fn stages(&self) -> Vec<Stage> {
        let all = [
            (Stage::Capture, self.has_capture),
            (Stage::Feed, self.has_feed),
            (Stage::Apply, self.has_store),
            (Stage::Clog, true),
            (Stage::Backfill, self.has_capture),
            (Stage::Autovacuum, true),
        ];
        let here = all.into_iter().filter(|(_, is_here)| *is_here);
        here.map(|(stage, _)| stage).collect()
    }

    /// That of a pipeline in which no stage has run yet.
    pub fn new(binding: SourceBinding, phase: Phase, journal_topic: Option<String>) -> Self {
        Self {
            binding,
            settings: SettingValues::new(),
            settings_file: None,
            journal_topic,
            has_capture: false,
            has_store: false,
            has_feed: false,
            full_rows: false,
            phase,
            halt: None,
            recovery: None,
        }
    }

    /// Whether the journal has yet to go on after a pg_upgrade.
    pub fn is_upgrading(&self) -> bool {
        matches!(self.recovery, Some(Recovery::Resync { is_upgraded, .. }) if is_upgraded)
    }

    /// That of the last run.
    pub fn topic_prefix(&self) -> String {
        self.settings
            .get("topic-prefix")
            .map_or("pgwake".into(), |values| values.concat())
    }

    /// The settings that its binding stands for, as a user would write them.
    pub fn bound_settings(&self) -> SettingValues {
        let selection = self.binding.selection();
        let tables = selection.tables.iter().map(ToString::to_string);
        let mut settings = SettingValues::from([
            ("table".into(), tables.collect()),
            ("publication".into(), vec![self.binding.publication.clone()]),
            ("slot".into(), vec![self.binding.slot.clone()]),
        ]);
        let mut add = |name: String, value: &str| {
            settings.entry(name).or_default().push(value.into());
        };
        for (column, treatment) in selection.masks {
            add(treatment.setting().into(), &column.spelled());
        }
        for (pattern, treatment) in selection.pattern_masks {
            add(format!("{}-pattern", treatment.setting()), pattern.as_str());
        }
        let Patterns { include, exclude } = selection.patterns;
        for (name, patterns) in [("include", include), ("exclude", exclude)] {
            (patterns.iter()).for_each(|pattern| add(name.into(), pattern.as_str()));
        }
        settings
    }

    pub fn publisher(&self) -> Publisher {
        Publisher {
            database: self.binding.identity.database.clone(),
            pipeline_id: self.binding.journal_id().into(),
        }
    }

    pub fn announcement(&self) -> Announcement {
        Announcement {
            binding: self.binding.clone(),
            phase: self.phase,
            source: self.settings.get("source").cloned(),
        }
    }
}

/// The pipeline as it is known in Kafka.
pub fn owner_of(binding: &SourceBinding) -> Owner {
    Owner {
        pipeline_id: binding.id.clone(),
        system: binding.identity.system.clone(),
        database: binding.identity.database.clone(),
        slot: binding.slot.clone(),
        journal: binding.journal.number,
        terms: None,
    }
}

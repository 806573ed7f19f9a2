//! Which settings a run was given, and in which layers.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches};
use serde::Serialize;

use super::layers::{declared, names, variable};
use super::lower::Lower;
use super::persistence::Persistence;
use crate::datadir::{SettingValues, SettingsFile};
use crate::types::{Error, Result};

/// Where a setting's value comes from. An earlier one comes before a later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Layer {
    Flag,
    Variable,
    File,
    LastRun,
    Default,
}

impl fmt::Display for Layer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Flag => "flag",
            Self::Variable => "variable",
            Self::File => "file",
            Self::LastRun => "last run",
            Self::Default => "default",
        })
    }
}

/// The settings of a run that did not come from their defaults.
#[derive(Default)]
pub struct Chosen {
    settings: BTreeMap<String, Choice>,
    /// About what was given and is not read, for the log once it has started.
    pub warnings: Vec<String>,
    /// The settings that go back to their defaults: `--unset` names them, or they were deleted from
    /// the file. One that is merely left out keeps the last run's value.
    pub cleared: BTreeSet<String>,
    /// What the directory is to remember of the settings file.
    pub file: Option<SettingsFile>,
}

struct Choice {
    persistence: Persistence,
    from: Layer,
    values: Vec<String>,
    /// What the layers under the flag have.
    lower_values: Vec<String>,
}

impl Chosen {
    pub fn new(run: &ArgMatches, lower: Lower) -> Result<Self> {
        let read = |setting: &Arg| {
            let name = setting.get_long()?;
            let id = setting.get_id().as_str();
            let from = match run.value_source(id)? {
                ValueSource::CommandLine => Layer::Flag,
                ValueSource::EnvVariable => Layer::Variable,
                _ if lower.in_file.contains_key(name) => Layer::File,
                _ if lower.last_run.contains_key(name) => Layer::LastRun,
                _ => return None,
            };
            let in_variable = std::env::var(variable(name))
                .ok()
                .filter(|text| !text.is_empty());
            let below = lower.in_file.get(name).or(lower.last_run.get(name));
            let values = run.get_raw(id)?;
            let choice = Choice {
                persistence: Persistence::of(setting),
                from,
                values: values.map(|value| value.to_string_lossy().into()).collect(),
                lower_values: below
                    .into_iter()
                    .flatten()
                    .cloned()
                    .chain(in_variable)
                    .collect(),
            };
            Some((name.into(), choice))
        };
        let settings: BTreeMap<String, Choice> =
            declared().get_arguments().filter_map(read).collect();
        for name in settings.get("unset").iter().flat_map(|unset| &unset.values) {
            if let Some(Choice { from, .. }) = settings.get(name) {
                let cause = format!("--unset {name} cannot take back a value that a {from} gives");
                return Err(Error::invalid_input(cause).remedy(format!("remove {name} there")));
            }
        }
        let having = |layer| {
            let all = settings.iter();
            all.filter_map(move |(name, choice)| (choice.from == layer).then_some(name))
        };
        let file = match (lower.path, lower.missing) {
            (Some(path), _) => {
                let names = having(Layer::File).cloned().collect();
                Some(SettingsFile { path, names })
            }
            (None, missing) => missing.map(|mut file| {
                let replaced = having(Layer::Flag).chain(having(Layer::Variable));
                replaced.for_each(|name| _ = file.names.remove(name));
                file
            }),
        };
        let variables = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        let misspellings = variables.filter_map(|name| misspelling(&name));
        let forgotten = lower.forgotten.into_iter();
        Ok(Self {
            warnings: misspellings.chain(lower.warnings).collect(),
            cleared: forgotten
                .filter(|name| !settings.contains_key(name))
                .collect(),
            file,
            settings,
        })
    }

    pub(super) fn contains(&self, name: &str) -> bool {
        self.settings.contains_key(name)
    }

    /// A setting's values as they were given, which may be secret, and their layer.
    pub fn get(&self, name: &str) -> Option<(&[String], Layer)> {
        let choice = self.settings.get(name)?;
        Some((&choice.values, choice.from))
    }

    /// What the variable, the file and the last run have for a setting, whichever layer won.
    pub(super) fn lower_values(&self, name: &str) -> &[String] {
        self.settings
            .get(name)
            .map_or(&[], |choice| &choice.lower_values)
    }

    /// Those that may be stored as they are.
    pub(super) fn remembered(&self) -> SettingValues {
        self.settings
            .iter()
            .filter(|(_, choice)| choice.persistence == Persistence::Remembered)
            .map(|(name, choice)| (name.clone(), choice.values.clone()))
            .collect()
    }
}

/// A warning if `given` is nearly a setting's variable. Ignored in silence, a mask would not hold.
fn misspelling(given: &str) -> Option<String> {
    const EDITS_MAX: usize = 2;
    if !given.starts_with("PGWAKE_") {
        return None;
    }
    let variables = names().into_iter().map(|name| variable(&name));
    let (edits, nearest) = variables
        .map(|known| (strsim::levenshtein(&known, given), known))
        .min()?;
    (1..=EDITS_MAX)
        .contains(&edits)
        .then(|| format!("{given} is no setting, and is ignored; the nearest is {nearest}"))
}

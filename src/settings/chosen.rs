//! Which settings a run was given, and in which layers.

use std::collections::{BTreeMap, BTreeSet};

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches};

use super::layers::{declared, names, variable};
use super::persistence::Persistence;
use crate::datadir::SettingValues;

/// The settings of a run that did not come from their defaults.
#[derive(Default)]
pub struct Chosen {
    settings: BTreeMap<String, Choice>,
    /// About what was given and is not read, for the log once it has started.
    pub warnings: Vec<String>,
    pub cleared: BTreeSet<String>,
}

struct Choice {
    persistence: Persistence,
    values: Vec<String>,
    /// What the layers under the flag have.
    lower_values: Vec<String>,
}

impl Chosen {
    pub fn new(run: &ArgMatches, lower: &SettingValues) -> Self {
        let read = |setting: &Arg| {
            let name = setting.get_long()?;
            let id = setting.get_id().as_str();
            let is_chosen =
                lower.contains_key(name) || run.value_source(id) != Some(ValueSource::DefaultValue);
            let values = run.get_raw(id).filter(|_| is_chosen)?;
            let in_variable = std::env::var(variable(name))
                .ok()
                .filter(|text| !text.is_empty());
            let below = lower.get(name).into_iter().flatten().cloned();
            let choice = Choice {
                persistence: Persistence::of(setting),
                values: values.map(|value| value.to_string_lossy().into()).collect(),
                lower_values: below.chain(in_variable).collect(),
            };
            Some((name.into(), choice))
        };
        let variables = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        Self {
            settings: declared().get_arguments().filter_map(read).collect(),
            warnings: variables.filter_map(|name| misspelling(&name)).collect(),
            cleared: BTreeSet::new(),
        }
    }

    pub(super) fn contains(&self, name: &str) -> bool {
        self.settings.contains_key(name)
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

//! The settings as people are shown them: by `config`, and in the log of a run. No secret is.

use clap::{Arg, ArgAction};
use serde::Serialize;
use serde_json::Value;

use super::chosen::{Chosen, Layer};
use super::layers::declared;
use super::persistence::Persistence;
use super::run::RunSettings;
use crate::datadir::SettingValues;
use crate::postgres::ConnInfo;
use crate::replica::StoreConfig;

const HIDDEN: &str = "********";

/// One setting in force. This is public JSON.
#[derive(Serialize)]
pub struct InForce {
    pub name: String,
    /// Text as it was written, a list of that for a setting that may be repeated, or null.
    pub value: Value,
    pub from: Layer,
}

fn defaults(setting: &Arg) -> Vec<String> {
    let values = setting.get_default_values().iter();
    values.map(|value| value.to_string_lossy().into()).collect()
}

/// Every setting, in the order of `run --help`. `bound` are those that the manifest has in its own
/// right.
pub fn in_force(settings: &RunSettings, chosen: &Chosen, bound: &SettingValues) -> Vec<InForce> {
    let describe = |setting: &Arg| {
        let name = setting.get_long()?;
        let kept = bound.get(name).filter(|kept| !kept.is_empty());
        let (values, from) = match (chosen.get(name), kept) {
            (Some((values, from)), _) => (values.to_vec(), from),
            (None, Some(kept)) => (kept.clone(), Layer::LastRun),
            (None, None) => (defaults(setting), Layer::Default),
        };
        let values = match Persistence::of(setting) {
            _ if from == Layer::Default => values,
            Persistence::Secret => vec![HIDDEN.into()],
            Persistence::Redacted => redacted(settings, name).unwrap_or(vec![HIDDEN.into()]),
            _ => values,
        };
        let value = match setting.get_action() {
            ArgAction::Append => values.into(),
            _ => values.into_iter().next().into(),
        };
        let name = name.into();
        Some(InForce { name, value, from })
    };
    declared().get_arguments().filter_map(describe).collect()
}

/// `None` if it cannot be parsed, so that nobody knows which part is the password.
fn redacted(settings: &RunSettings, name: &str) -> Option<Vec<String>> {
    let one = match name {
        "source" => (settings.source.source.as_ref()?.parse::<ConnInfo>().ok()?).to_string(),
        "store" => {
            (settings.store.config().ok()?.as_ref()).map_or("none".into(), StoreConfig::describe)
        }
        "kafka-property" => return Some(settings.feed.kafka.shown_properties(HIDDEN)),
        _ => return None,
    };
    Some(vec![one])
}

/// A line for each setting whose remembered value is no longer that of the `last` run.
pub fn changes(last: &SettingValues, now: &SettingValues, chosen: &Chosen) -> Vec<String> {
    let describe = |setting: &Arg| {
        let name = setting.get_long()?;
        let [before, after] = [last, now].map(|values| {
            let values = values.get(name).cloned();
            match values.unwrap_or_else(|| defaults(setting)).join(", ") {
                empty if empty.is_empty() => "not set".into(),
                text => text,
            }
        });
        let from = chosen.get(name).map_or(Layer::Default, |(_, from)| from);
        // A stage without capture is told of its source, and does not choose it.
        let is_changed = before != after && (from != Layer::LastRun);
        is_changed.then(|| format!("{name} was {before}, and is now {after} ({from})"))
    };
    declared().get_arguments().filter_map(describe).collect()
}

//! `config`, and what `run` logs of its settings.

use clap::Args;
use serde_json::Value;
use tracing::{info, warn};

use super::output::{Json, Output, printable};
use crate::datadir::DataDir;
use crate::settings::{Chosen, Config, Layer, RunSettings, report};
use crate::types::Result;

/// The flags of `config`: those of `run`, to show what they would come to.
#[derive(Args)]
pub struct ConfigArguments {
    #[command(flatten)]
    output: Json,
    #[command(flatten)]
    pub settings: RunSettings,
}

pub fn config(
    directory: &DataDir,
    arguments: &ConfigArguments,
    chosen: &Chosen,
    out: &mut Output,
) -> Result<()> {
    chosen.warnings.iter().for_each(|line| warn!("{line}"));
    let manifest = directory.find_manifest()?;
    let mut bound = manifest.map_or_else(Default::default, |manifest| manifest.bound_settings());
    // A mask stays until it is taken off by name.
    bound.retain(|name, _| !chosen.cleared.contains(name) || name.contains("-column"));
    let settings = report::in_force(&arguments.settings, chosen, &bound);
    if arguments.output.json {
        return settings.iter().try_for_each(|setting| out.json(setting));
    }
    if let Some(file) = &chosen.file {
        out.line(format_args!("file: {}\n", file.path.display()))?;
    }
    let width = settings.iter().map(|setting| setting.name.len()).max();
    let width = width.unwrap_or_default();
    for setting in settings {
        let texts = match &setting.value {
            Value::Array(values) => values.iter().filter_map(Value::as_str).collect(),
            value => Vec::from_iter(value.as_str()),
        };
        let (name, from, value) = (setting.name, setting.from, printable(&texts.join(", ")));
        out.line(format!("{name:width$}  {from:8}  {value}").trim_end())?;
    }
    Ok(())
}

/// Logs the version, the settings file, and what has changed since the last run.
pub fn log_start(directory: &DataDir, config: &Config, chosen: &Chosen) -> Result<()> {
    let version = env!("CARGO_PKG_VERSION");
    match chosen.file.as_ref().filter(|file| file.path.exists()) {
        Some(file) => info!(
            "pgwake {version} in {directory}, with {}",
            file.path.display()
        ),
        None => info!("pgwake {version} in {directory}, with no settings file"),
    }
    if let Some(last) = directory.find_manifest()? {
        for change in report::changes(&last.settings, &config.remembered, chosen) {
            info!("{change}");
        }
    }
    if let Some((stages, Layer::LastRun)) = chosen.get("stage")
        && config.journal_topic.is_none()
    {
        let stages = stages.join(",");
        warn!("an earlier run's --stage {stages} still holds; --unset stage runs every stage");
    }
    Ok(())
}

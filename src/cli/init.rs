//! `init`. The file is made from the flags of `run`, so it cannot fall behind them.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use clap::{Arg, ArgAction, Args};

use super::output::Output;
use super::settings::{self, FILE_NAME, SECRETS};
use crate::postgres::ConnInfo;
use crate::types::{Error, Result};

/// They describe one run, and would do harm if every run had them.
const LEFT_OUT: [&str; 3] = ["until", "resync", "take-over"];

const HEADING: &str = "\
# pgwake's settings. A flag or a PGWAKE_* variable of the same name comes first.
# Each is shown with its default, or with the form of its value.
# Keep secrets out of this file: use PGPASSWORD or ~/.pgpass, and
";

#[derive(Args)]
pub struct Init {
    /// The database to write into the file, less its password
    #[arg(long, value_name = "URL")]
    source: Option<String>,
    /// The Kafka brokers to write into it
    #[arg(long, value_name = "HOST:PORT,…")]
    kafka: Option<String>,
}

fn shown_value(flag: &Arg) -> String {
    let quoted = |text: &str| toml::Value::from(text).to_string();
    let form = || {
        quoted(
            flag.get_value_names()
                .and_then(<[_]>::first)
                .map_or("", |name| name),
        )
    };
    match flag
        .get_default_values()
        .first()
        .map(|value| value.to_string_lossy())
    {
        Some(value) if value.parse::<f64>().is_ok() || value.parse::<bool>().is_ok() => {
            value.into()
        }
        Some(value) => quoted(&value),
        None if matches!(flag.get_action(), ArgAction::Append) => format!("[{}]", form()),
        None => form(),
    }
}

fn text(init: &Init) -> Result<String> {
    let source = init
        .source
        .as_deref()
        .map(str::parse::<ConnInfo>)
        .transpose()?
        .map(|info| info.to_string());
    let variables = SECRETS.map(settings::variable).join(", ");
    let (mut text, command) = (
        format!("{HEADING}# {variables}.\n"),
        settings::bare_command(),
    );
    let mut heading = None;
    for flag in command
        .find_subcommand("run")
        .into_iter()
        .flat_map(clap::Command::get_arguments)
    {
        let Some(name) = flag
            .get_long()
            .filter(|name| !SECRETS.contains(name) && !LEFT_OUT.contains(name))
        else {
            continue;
        };
        if let Some(new) = flag
            .get_help_heading()
            .filter(|new| heading.replace(*new) != Some(*new))
        {
            text += &format!("\n## {new}\n");
        }
        text += &format!(
            "\n# {}\n",
            flag.get_help().map(ToString::to_string).unwrap_or_default()
        );
        let choices: Vec<String> = flag
            .get_possible_values()
            .iter()
            .map(|value| value.get_name().into())
            .collect();
        if choices.first().is_some_and(|first| first != "true") {
            text += &format!("# One of: {}\n", choices.join(", "));
        }
        text += &match [("source", &source), ("kafka", &init.kafka)]
            .into_iter()
            .find(|(known, _)| *known == name)
        {
            Some((_, Some(given))) => format!("{name} = {}\n", toml::Value::from(&**given)),
            _ => format!("#{name} = {}\n", shown_value(flag)),
        };
    }
    Ok(text)
}

pub fn init(init: &Init, path: Option<&Path>, out: &mut Output) -> Result<()> {
    let (text, path) = (text(init)?, path.unwrap_or(Path::new(FILE_NAME)));
    File::create_new(path)
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .map_err(|error| {
            Error::halt(format!("cannot create {}: {error}", path.display()))
                .remedy("edit the one that is there, or name another with --config")
        })?;
    out.line(format_args!(
        "wrote {}; edit it, then run `pgwake doctor` and `pgwake run`",
        path.display()
    ))
}

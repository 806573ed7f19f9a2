//! `init`. The file is made from the flags of `run`, so it cannot fall behind them.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use clap::{Arg, ArgAction, Args};

use super::output::Output;
use crate::postgres::ConnInfo;
use crate::settings::{Persistence, file, layers};
use crate::types::{Error, Result};

const HEADING: &str = "\
# pgwake's settings. A flag or a PGWAKE_* variable of the same name comes first.
# Each is shown with its default, or with the form of its value.
# Keep secrets out of this file: use PGPASSWORD or ~/.pgpass, and
";

/// The flags of `init`.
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
    // The default has to stay as it was released.
    let on_halt = Some("park".to_string());
    let settings = layers::declared();
    let secrets = settings
        .get_arguments()
        .filter(|flag| Persistence::of(flag) == Persistence::Secret);
    let variables: Vec<String> = secrets
        .filter_map(Arg::get_long)
        .map(layers::variable)
        .collect();
    let mut text = format!("{HEADING}# {}.\n", variables.join(", "));
    let mut heading = None;
    for flag in settings.get_arguments() {
        let is_left_out = matches!(
            Persistence::of(flag),
            Persistence::Secret | Persistence::OneRun
        );
        let Some(name) = flag.get_long().filter(|_| !is_left_out) else {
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
        text += &match [
            ("source", &source),
            ("kafka", &init.kafka),
            ("on-halt", &on_halt),
        ]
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
    let (text, path) = (text(init)?, path.unwrap_or(Path::new(file::NAME)));
    File::create_new(path)
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .map_err(|error| {
            Error::precondition(format!("cannot create {}: {error}", path.display()))
                .remedy("edit the one that is there, or name another with --config")
        })?;
    out.line(format_args!(
        "wrote {}; edit it, then run `pgwake doctor` and `pgwake run`",
        path.display()
    ))
}

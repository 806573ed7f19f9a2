//! Reads the command line, with the settings' other layers under it.

use clap::{ArgMatches, CommandFactory, FromArgMatches};

use super::args::{Arguments, Command};
use super::help::with_examples;
use crate::datadir::{DataDir, SettingValues};
use crate::settings::{Chosen, Lower, Tense, layers};
use crate::types::Result;

/// The commands that take settings, each with those of its flags that only share a name with one.
const WITH_SETTINGS: [(&str, &[&str]); 13] = [
    ("tables", &[]),
    ("config", &[]),
    ("doctor", &[]),
    ("verify", &[]),
    ("query", &[]),
    ("inspect", &[]),
    ("status", &[]),
    ("run", &[]),
    ("wait", &[]),
    ("vacuum", &[]),
    ("drop", &[]),
    ("rebuild", &[]),
    ("replay", &["kafka", "table", "dead-letter"]),
];

/// The whole command line, with nothing under its flags but their defaults.
pub fn bare_command() -> clap::Command {
    with_examples(Arguments::command())
        .mut_subcommands(|command| command.mut_args(layers::as_switch))
}

fn layered_command(lower: &SettingValues) -> clap::Command {
    WITH_SETTINGS
        .into_iter()
        .fold(bare_command(), |pgwake, (name, own_flags)| {
            pgwake.mut_subcommand(name, |command| layers::apply(command, lower, own_flags))
        })
}

fn arguments(matches: &ArgMatches) -> Arguments {
    Arguments::from_arg_matches(matches).unwrap_or_else(|error| error.exit())
}

/// The arguments, and for `run` and `config` the settings that were chosen. The line is parsed
/// twice, since it says where the lower layers are.
pub fn parse() -> Result<(Arguments, Chosen)> {
    let typed = arguments(&layered_command(&SettingValues::new()).get_matches());
    if matches!(
        typed.command,
        Command::Init(_) | Command::Completions { .. } | Command::Man { .. } | Command::Demo { .. }
    ) {
        return Ok((typed, Chosen::default()));
    }
    let tense = match typed.command {
        Command::Run(_) | Command::Config(_) | Command::Doctor(_) => Tense::Next,
        _ => Tense::Present,
    };
    let mut lower = Lower::read(&DataDir(typed.dir), typed.config.as_deref(), tense)?;
    match typed.command {
        Command::Run(settings) => lower.forget(settings.unset),
        Command::Config(config) => lower.forget(config.settings.unset),
        _ => {}
    }
    lower.forget(lower.in_file.get("unset").cloned().unwrap_or_default());
    let matches = layered_command(&lower.values()).get_matches();
    let chosen = match matches.subcommand() {
        Some(("run" | "config", given)) => Chosen::new(given, lower)?,
        _ => Chosen::default(),
    };
    Ok((arguments(&matches), chosen))
}

#[test]
fn each_command_has_an_example_and_each_example_parses() {
    use super::help::EXAMPLES;
    let pgwake = bare_command();
    for example in EXAMPLES {
        let parsed = pgwake
            .clone()
            .try_get_matches_from(["pgwake"].into_iter().chain(example.split(' ')));
        assert!(parsed.is_ok(), "{example}: {parsed:?}");
    }
    for command in pgwake.get_subcommands() {
        assert!(
            EXAMPLES
                .iter()
                .any(|example| example.starts_with(command.get_name())),
            "{command}"
        );
    }
}

//! Each flag of `run` is a setting, which other commands share by name. Its value comes from
//! the first of: the flag, `PGWAKE_<NAME>`, the settings file, the directory's last run, the default.
//!
//! The lower layers become clap's defaults, so one parser checks them all.

use std::path::Path;

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, CommandFactory, FromArgMatches};

use super::args::{Arguments, Command};
use super::help::with_examples;
use crate::pipeline::{Directory, Settings};
use crate::types::{Context, Error, Result};

pub const FILE_NAME: &str = "pgwake.toml";
/// These describe one run, or are kept in the manifest in their own right.
const NOT_REMEMBERED: [&str; 9] = [
    "until",
    "resync",
    "take-over",
    "table",
    "publication",
    "slot",
    "exclude-column",
    "redact-column",
    "hash-column",
];
pub const SECRETS: [&str; 5] = [
    "api-token",
    "hash-key",
    "kafka-password",
    "store-password",
    "store-api-key",
];

/// A setting that is true or false needs no value as a flag.
pub fn bare_command() -> clap::Command {
    let switch = |arg: Arg| match arg.get_action().takes_values()
        && arg.get_value_parser().type_id() == std::any::TypeId::of::<bool>()
    {
        true => arg
            .value_name("BOOL")
            .num_args(0..=1)
            .default_missing_value("true"),
        false => arg,
    };
    with_examples(Arguments::command()).mut_subcommands(|command| command.mut_args(switch))
}

pub fn variable(setting: &str) -> String {
    format!("PGWAKE_{}", setting.to_uppercase().replace('-', "_"))
}

fn names() -> Vec<String> {
    let command = bare_command();
    let flags = command
        .find_subcommand("run")
        .into_iter()
        .flat_map(clap::Command::get_arguments);
    flags.filter_map(Arg::get_long).map(String::from).collect()
}

fn command(defaults: &Settings) -> clap::Command {
    let names = names();
    let layer = |arg: Arg, own: &[&str]| {
        let is_setting =
            |name: &&str| !own.contains(name) && names.iter().any(|known| known == name);
        let Some(name) = arg.get_long().filter(is_setting).map(String::from) else {
            return arg;
        };
        let arg = arg.env(variable(&name)).hide_env_values(true);
        match defaults.get(&name) {
            Some(values) => arg.default_values(values),
            None => arg,
        }
    };
    // With each command, the flags that only share a name with a setting.
    let shared: [(&str, &[&str]); 11] = [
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
    shared.into_iter().fold(bare_command(), |all, (name, own)| {
        all.mut_subcommand(name, |one| one.mut_args(|arg| layer(arg, own)))
    })
}

/// The arguments, and the settings that `run` should have the directory remember.
pub fn read() -> Result<(Arguments, Settings)> {
    let parse = |matches: &ArgMatches| {
        Arguments::from_arg_matches(matches).unwrap_or_else(|error| error.exit())
    };
    let typed = parse(&command(&Settings::new()).get_matches());
    if matches!(
        typed.command,
        Command::Init(_) | Command::Completions { .. } | Command::Man { .. } | Command::Demo { .. }
    ) {
        return Ok((typed, Settings::new()));
    }
    let mut defaults = Directory(typed.dir.clone())
        .find_manifest()?
        .map(|found| found.settings)
        .unwrap_or_default();
    let usual = || {
        [typed.dir.join(FILE_NAME), FILE_NAME.into()]
            .into_iter()
            .find(|path| path.exists())
    };
    if let Some(path) = typed.config.clone().or_else(usual) {
        defaults.extend(read_file(&path).context(|| path.display())?);
    }
    let matches = command(&defaults).get_matches();
    let mut remembered = Settings::new();
    if let Some(run) = matches.subcommand_matches("run") {
        for name in names()
            .into_iter()
            .filter(|name| !NOT_REMEMBERED.contains(&&**name) && !SECRETS.contains(&&**name))
        {
            let id = name.replace('-', "_");
            let chosen = defaults.contains_key(&name)
                || run.value_source(&id) != Some(ValueSource::DefaultValue);
            if let Some(values) = run.get_raw(&id).filter(|_| chosen) {
                remembered.insert(
                    name,
                    values.map(|value| value.to_string_lossy().into()).collect(),
                );
            }
        }
    }
    Ok((parse(&matches), remembered))
}

/// UTF-8, or UTF-16 with a byte-order mark, as Windows editors save it.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(
            &rest
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(unit)
                .collect::<Vec<u16>>(),
        )
        .ok()
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8(rest.into()).ok(),
    }
}

fn read_file(path: &Path) -> Result<Settings> {
    let text = decode(&std::fs::read(path)?)
        .ok_or_else(|| Error::halt("it is not UTF-8").remedy("save it as UTF-8"))?;
    parse_file(&text)
}

fn parse_file(text: &str) -> Result<Settings> {
    // Errors give the line's number and never its text, which may hold a password.
    let at = |offset: usize, what: &str| {
        let line = 1 + text
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count();
        Error::halt(format!("line {line}: {what}"))
    };
    let table: std::collections::BTreeMap<toml::Spanned<String>, toml::Value> =
        toml::from_str(text)
            .map_err(|error| at(error.span().map_or(0, |span| span.start), error.message()))?;
    let names = names();
    let mut settings = Settings::new();
    for (key, value) in table {
        let (name, offset) = (key.get_ref().replace('_', "-"), key.span().start);
        if !names.contains(&name) {
            let nearest = names
                .iter()
                .min_by_key(|known| strsim::levenshtein(known, &name))
                .cloned();
            return Err(
                at(offset, &format!("there is no setting {:?}", key.get_ref()))
                    .remedy(format!("the nearest is {}", nearest.unwrap_or_default())),
            );
        }
        let values: Vec<String> = match value {
            toml::Value::Array(values) => values.iter().map(plain).collect(),
            toml::Value::Table(table) => match misplaced_setting(&name, &table) {
                Some(stray) => {
                    return Err(at(offset, &format!("{stray} stands below [{name}], so TOML takes it for a part of that"))
                        .remedy("move it above the first [section]; for a table of that name, write its schema too"));
                }
                None => pairs(&table),
            },
            value => vec![plain(&value)],
        };
        let flags = values.iter().map(|value| format!("--{name}={value}"));
        if let Err(error) = bare_command()
            .try_get_matches_from(["pgwake".into(), "run".into()].into_iter().chain(flags))
        {
            let text = error.to_string();
            return Err(at(
                offset,
                text.trim_start_matches("error: ")
                    .split("\n\n")
                    .next()
                    .unwrap_or_default(),
            ));
        }
        settings.insert(name, values);
    }
    Ok(settings)
}

/// A setting that was written below a section. Passed over there, a mask or a list of tables would not hold.
fn misplaced_setting(section: &str, entries: &toml::Table) -> Option<String> {
    let settings = names();
    let is_misplaced = |(key, value): &(&String, &toml::Value)| {
        let name = key.replace('_', "-");
        let is_setting = settings.contains(&name);
        match section {
            // No property of librdkafka's has a hyphen and no dot.
            "kafka-property" => is_setting || (key.contains('-') && !key.contains('.')),
            // The keys of the others are tables, which may be called `store` or `source`.
            _ => {
                value.is_array()
                    || (is_setting
                        && (name.contains('-') || name == "table" || name == "publication"))
            }
        }
    };
    entries
        .iter()
        .find(is_misplaced)
        .map(|(key, _)| key.clone())
}

/// `name=value` for each entry. TOML reads a bare dotted name as nested tables.
fn pairs(table: &toml::Table) -> Vec<String> {
    let entry = |(name, value): (&String, &toml::Value)| match value {
        toml::Value::Table(inner) => pairs(inner)
            .iter()
            .map(|rest| format!("{name}.{rest}"))
            .collect(),
        value => vec![format!("{name}={}", plain(value))],
    };
    table.iter().flat_map(entry).collect()
}

fn plain(value: &toml::Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_file_as_editors_save_it() {
        let text = "retain = \"1h\"\r\ntopic_prefix = 'x'\r\ntable = [\"a\", \"größe\"]\r\n";
        let utf16: Vec<u8> = format!("\u{FEFF}{text}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for bytes in [
            text.as_bytes(),
            format!("\u{FEFF}{text}").as_bytes(),
            &utf16,
        ] {
            let settings = parse_file(&decode(bytes).unwrap()).unwrap();
            assert_eq!(
                format!("{settings:?}"),
                r#"{"retain": ["1h"], "table": ["a", "größe"], "topic-prefix": ["x"]}"#
            );
        }
    }

    #[test]
    fn a_mistake_is_named_by_its_line() {
        let refusal = |text| parse_file(text).unwrap_err().to_string();
        assert_eq!(
            refusal("\nretian = '1h'"),
            "line 2: there is no setting \"retian\"\n  remedy: the nearest is retain"
        );
        assert!(refusal("\n\nretain = 'soon'").starts_with("line 3: invalid value 'soon'"));
        assert!(!refusal("source = 'postgres://u:secret@h").contains("secret"));
    }
}

//! The settings file, `pgwake.toml`.

use std::collections::BTreeMap;
use std::path::Path;

use super::layers::{declared, names};
use crate::datadir::SettingValues;
use crate::types::{Context, Error, Result};

pub const NAME: &str = "pgwake.toml";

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

/// Every setting in the file, each checked by its own parser.
pub fn read(path: &Path) -> Result<SettingValues> {
    let read = || {
        let unreadable = || Error::invalid_input("it is not UTF-8").remedy("save it as UTF-8");
        parse_file(&decode(&std::fs::read(path)?).ok_or_else(unreadable)?)
    };
    read().context(|| path.display())
}

fn parse_file(text: &str) -> Result<SettingValues> {
    // Errors give the line's number and never its text, which may hold a password.
    let line = |offset: usize| {
        let breaks = text.bytes().take(offset).filter(|&byte| byte == b'\n');
        format!("line {}", 1 + breaks.count())
    };
    let entries: BTreeMap<toml::Spanned<String>, toml::Value> =
        toml::from_str(text).or_else(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            Err(Error::invalid_input(error.message())).context(|| line(offset))
        })?;
    let parse = |(key, value): (toml::Spanned<String>, toml::Value)| {
        parse_entry(key.get_ref(), value).context(|| line(key.span().start))
    };
    entries.into_iter().map(parse).collect()
}

fn parse_entry(key: &str, value: toml::Value) -> Result<(String, Vec<String>)> {
    let name = key.replace('_', "-");
    let names = names();
    if !names.contains(&name) {
        let nearest = names
            .into_iter()
            .min_by_key(|known| strsim::levenshtein(known, &name));
        return Err(Error::invalid_input(format!("there is no setting {key:?}"))
            .remedy(format!("the nearest is {}", nearest.unwrap_or_default())));
    }
    let values = match value {
        toml::Value::Array(values) => values.iter().map(plain).collect(),
        toml::Value::Table(table) => match misplaced_setting(&name, &table) {
            Some(stray) => return Err(misplaced(&stray, &name)),
            None => pairs(&table),
        },
        value => vec![plain(&value)],
    };
    let flags = values.iter().map(|value| format!("--{name}={value}"));
    if let Err(refusal) = declared().no_binary_name(true).try_get_matches_from(flags) {
        // clap adds a usage line and a tip, which speak of flags.
        let text = refusal.to_string();
        let first_paragraph = text.trim_start_matches("error: ").split("\n\n").next();
        return Err(Error::invalid_input(first_paragraph.unwrap_or_default()));
    }
    Ok((name, values))
}

fn misplaced(setting: &str, section: &str) -> Error {
    let cause = format!("{setting} stands below [{section}], so TOML takes it for a part of that");
    Error::invalid_input(cause)
        .remedy("move it above the first [section]; for a table of that name, write its schema too")
}

/// A setting that was written below a section. Passed over there, a mask or a list of tables would
/// not hold.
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

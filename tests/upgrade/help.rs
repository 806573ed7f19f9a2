//! Every command, flag, default and variable in a released `--help` is still there.

use std::path::Path;

use crate::binaries::{released, today};
use crate::facts::Facts;
use crate::support::Pgwake;

#[test]
fn commands_flags_defaults_and_variables_are_kept() {
    let todays = read_help(today());
    for binary in released() {
        let expected = read_help(&binary);
        for kind in ["has default", "has env", "allows", "is also"] {
            assert!(
                expected.mentions(kind),
                "the help was not understood: nothing {kind}"
            );
        }
        expected.assert_kept_by(&todays);
    }
}

/// The commands that `--help` lists, but for `help` itself.
pub fn commands(pgwake: &Pgwake) -> Vec<String> {
    let help = pgwake.lines(&["--help"]);
    let section = help.iter().skip_while(|line| *line != "Commands:").skip(1);
    section
        .take_while(|line| !line.is_empty())
        .filter(|line| indent(line) == 2)
        .map(|line| line.split_whitespace().next().unwrap().to_string())
        .filter(|command| command != "help")
        .collect()
}

fn read_help(binary: &Path) -> Facts {
    let mut pgwake = Pgwake::new("", &[]);
    pgwake.binary = binary.into();
    let mut facts = Facts::default();
    add_page(&mut facts, "pgwake", &pgwake.lines(&["--help"]));
    for command in commands(&pgwake) {
        facts.add(format!("{command} is a command"));
        add_page(&mut facts, &command, &pgwake.lines(&[&command, "--help"]));
    }
    facts
}

fn indent(line: &str) -> usize {
    line.len() - line.trim_start().len()
}

fn add_page(facts: &mut Facts, command: &str, page: &[String]) {
    let mut positionals = 0;
    for entry in entries(page) {
        let (syntax, _) = entry[0].split_once("  ").unwrap_or((entry[0], ""));
        let subject = if syntax.starts_with('-') {
            add_flag(facts, command, syntax)
        } else {
            positionals += 1;
            let subject = format!("{command}'s argument {positionals}");
            facts.add(format!("{subject} exists"));
            if syntax.starts_with('[') {
                facts.add(format!("{subject} is optional"));
            }
            subject
        };
        add_notes(facts, &subject, &entry);
    }
}

/// The lines of each flag or argument, trimmed.
///
/// An entry starts at most six columns in, and its description goes on further in than that.
fn entries(page: &[String]) -> Vec<Vec<&str>> {
    let mut entries: Vec<Vec<&str>> = Vec::new();
    for line in page {
        let text = line.trim();
        if indent(line) <= 6 && text.starts_with(['-', '<', '[']) {
            entries.push(vec![text]);
        } else if indent(line) > 6
            && let Some(entry) = entries.last_mut()
        {
            entry.push(text);
        }
    }
    entries
}

/// `syntax` is like `-y, --yes` or `--dir <DIR>`. Returns what the facts call this flag.
fn add_flag(facts: &mut Facts, command: &str, syntax: &str) -> String {
    let (short, rest) = syntax.split_once(", ").unwrap_or(("", syntax));
    let (long, value) = rest.split_once(' ').unwrap_or((rest, ""));
    let subject = format!("{command} {long}");
    if !short.is_empty() {
        facts.add(format!("{subject} is also {short}"));
    }
    if !value.is_empty() {
        facts.add(format!("{subject} takes a value"));
    }
    if !value.starts_with('<') {
        facts.add(format!("{subject} can stand alone"));
    }
    subject
}

/// Reads `[env: …]`, `[default: …]`, and both forms of the list of possible values.
fn add_notes(facts: &mut Facts, subject: &str, entry: &[&str]) {
    let text = entry.join(" ");
    for note in text
        .split('[')
        .filter_map(|rest| rest.split_once(']')?.0.split_once(": "))
    {
        match note {
            ("env", name) => facts.add(format!("{subject} has env {}", name.trim_end_matches('='))),
            // A default of several words is prose, which a later release may reword.
            ("default", value) if !value.contains(' ') => {
                facts.add(format!("{subject} has default {value}"));
            }
            ("possible values", values) => {
                values
                    .split(", ")
                    .for_each(|value| facts.add(format!("{subject} allows {value}")));
            }
            _ => {}
        }
    }
    for item in entry.iter().filter_map(|line| line.strip_prefix("- ")) {
        facts.add(format!(
            "{subject} allows {}",
            item.split(':').next().unwrap()
        ));
    }
}

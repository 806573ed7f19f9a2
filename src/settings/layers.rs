//! Lays variables, the file and the last run under the flags.

use clap::{Arg, Args, Command};

use super::run::RunSettings;
use crate::datadir::SettingValues;

/// A command whose flags are all the settings, in the order of `run --help`.
pub fn declared() -> Command {
    RunSettings::augment_args(Command::new("run")).mut_args(as_switch)
}

/// Every setting's name.
pub fn names() -> Vec<String> {
    let command = declared();
    let names = command.get_arguments().filter_map(Arg::get_long);
    names.map(String::from).collect()
}

/// The variable that holds a setting.
pub fn variable(name: &str) -> String {
    format!("PGWAKE_{}", name.to_uppercase().replace('-', "_"))
}

/// Lets a setting that is true or false go without a value as a flag.
pub fn as_switch(flag: Arg) -> Arg {
    let is_boolean = flag.get_value_parser().type_id() == std::any::TypeId::of::<bool>();
    if is_boolean && flag.get_action().takes_values() {
        flag.value_name("BOOL")
            .num_args(0..=1)
            .default_missing_value("true")
    } else {
        flag
    }
}

/// Gives each of the command's settings its variable, and its value in `lower` as its default.
/// `own_flags` only share a name with a setting.
pub fn apply(command: Command, lower: &SettingValues, own_flags: &[&str]) -> Command {
    let names = names();
    command.mut_args(|flag| {
        let is_setting =
            |name: &&String| flag.get_long() == Some(name) && !own_flags.contains(&name.as_str());
        let Some(name) = names.iter().find(is_setting) else {
            return flag;
        };
        let flag = flag.env(variable(name)).hide_env_values(true);
        match lower.get(name) {
            Some(values) => flag.default_values(values),
            None => flag,
        }
    })
}

/// A new setting is remembered unless it says otherwise, so one that sounds like a secret must.
#[test]
fn a_setting_named_like_a_secret_is_declared_one() {
    use super::persistence::Persistence;
    let command = declared();
    let sounds_secret = |name: &str| {
        ["password", "key", "token", "secret"]
            .iter()
            .any(|word| name.ends_with(word))
    };
    let secrets: Vec<&Arg> = command
        .get_arguments()
        .filter(|flag| sounds_secret(flag.get_long().unwrap()))
        .collect();
    assert!(!secrets.is_empty());
    for secret in secrets {
        assert_eq!(Persistence::of(secret), Persistence::Secret, "{secret:?}");
    }
}

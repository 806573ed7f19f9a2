//! Whether a setting outlives the run that was given it.

use clap::Arg;
use clap::builder::ArgExt;

/// What becomes of a setting's value. Declare it with `#[arg(add = Persistence::Secret)]`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Persistence {
    /// The data directory remembers it as it was given.
    #[default]
    Remembered,
    /// It may hold a password, so only what `Config::new` makes of it is remembered.
    Redacted,
    /// It reaches no file, and `init` leaves it out.
    Secret,
    /// The manifest has it in its own right, and start-up works out what a change calls for.
    Bound,
    /// It describes one run, and would do harm if every run had it. `init` leaves it out.
    OneRun,
}

impl ArgExt for Persistence {}

impl Persistence {
    pub fn of(setting: &Arg) -> Self {
        setting.get::<Self>().copied().unwrap_or_default()
    }
}

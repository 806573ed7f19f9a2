//! All the settings, as the flags of `run`. Other commands take the groups that they need.

use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use clap::{ArgAction, Args, ValueEnum};

use super::backfill::BackfillSettings;
use super::kafka::KafkaSettings;
use super::persistence::Persistence;
use super::selection::{MaskSettings, ScopeSettings};
use super::source::SourceSettings;
use super::store::StoreSettings;
use super::vacuum::{AutovacuumSettings, VacuumSettings};
use super::values::{Limit, duration, optional_address, positive_duration, size};
use crate::feed::{Delivery, Style};
use crate::types::{Error, Position, Stage};

/// Every setting.
#[derive(Args)]
pub struct RunSettings {
    #[command(flatten)]
    pub source: SourceSettings,
    #[command(flatten)]
    pub scope: ScopeSettings,
    /// Transactions larger than this arrive before they end (logical_decoding_work_mem)
    #[arg(long, default_value = "4MiB", value_parser = size, value_name = "SIZE")]
    pub decoding_memory: u64,
    /// Halt at a row that is larger than this, as Postgres prints it
    #[arg(long, default_value = "256MiB", value_parser = size, value_name = "SIZE")]
    pub max_row_size: u64,
    /// Keep the record of an aborted transaction for this long
    #[arg(long, default_value = "90d", value_parser = duration, value_name = "DURATION")]
    pub audit_max_age: Duration,
    /// Stop once everything before this position is done
    #[arg(long, value_name = "now|LSN", add = Persistence::OneRun)]
    pub until: Option<Until>,
    /// Forget the value that an earlier run gave this setting; may be repeated
    #[arg(long, value_name = "SETTING", value_delimiter = ',', value_parser = setting_name)]
    #[arg(add = Persistence::OneRun)]
    pub unset: Vec<String>,
    /// Serve metrics, health, the API and the console on this address [default: none]
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = optional_address)]
    pub listen: Option<Limit<SocketAddr>>,
    /// The token of the API and the console. It is never remembered
    /// [default: a random one; see `pgwake console`]
    #[arg(long, value_name = "TEXT", add = Persistence::Secret)]
    pub api_token: Option<String>,
    /// /readyz fails once a stage with work to do has been stalled for this long
    #[arg(long, default_value = "60s", value_parser = positive_duration, value_name = "DURATION")]
    pub stall_after: Duration,
    /// What to do when a stage meets an error that will not pass by itself
    #[arg(long, default_value = "exit")]
    pub on_halt: OnHalt,
    /// Run only these parts here, with --journal kafka [default: all]
    #[arg(long, value_delimiter = ',')]
    pub stage: Vec<Stage>,
    #[command(flatten, next_help_heading = "Copies and checks")]
    pub backfill: BackfillSettings,
    #[command(flatten, next_help_heading = "Masks")]
    pub masks: MaskSettings,
    #[command(flatten, next_help_heading = "Feed")]
    pub feed: FeedSettings,
    #[command(flatten, next_help_heading = "Store")]
    pub store: StoreSettings,
    #[command(flatten, next_help_heading = "Vacuum")]
    pub vacuum: VacuumSettings,
    #[command(flatten, next_help_heading = "Vacuum")]
    pub autovacuum: AutovacuumSettings,
    #[command(flatten, next_help_heading = "Journal")]
    pub journal: JournalSettings,
}

fn setting_name(text: &str) -> Result<String, String> {
    let name = text.trim_start_matches('-').replace('_', "-");
    let command = RunSettings::augment_args(clap::Command::new("run"));
    let names = command.get_arguments().filter_map(clap::Arg::get_long);
    match names.min_by_key(|known| strsim::levenshtein(known, &name)) {
        Some(nearest) if nearest != name => {
            Err(format!("no such setting; the nearest is {nearest}"))
        }
        _ => Ok(name),
    }
}

/// What the feed sends, and where.
#[derive(Args)]
pub struct FeedSettings {
    #[command(flatten)]
    pub kafka: KafkaSettings,
    #[command(flatten)]
    pub delivery: Delivery,
    #[command(flatten)]
    pub full_rows: FullRowsSetting,
    #[command(flatten)]
    pub style: Style,
    /// Send what applications emit with pg_logical_emit_message. Turns streaming off
    #[arg(long, default_value = "false", action = ArgAction::Set)]
    pub logical_messages: bool,
    /// Send each aborted transaction to <prefix>.aborts
    #[arg(long, default_value = "false", action = ArgAction::Set)]
    pub aborts_topic: bool,
}

/// `--full-rows`, which `replay` and `rebuild` need too.
#[derive(Args)]
pub struct FullRowsSetting {
    /// Send whole old rows and unchanged TOAST values, taken from the store
    #[arg(long, default_value = "false", action = ArgAction::Set)]
    pub full_rows: bool,
}

/// Where the journal is, and how much of it is kept.
#[derive(Args)]
pub struct JournalSettings {
    /// Where the journal is kept
    #[arg(long, default_value = "local")]
    pub journal: JournalKind,
    /// What must have a change before the slot lets it go; kafka is for a disk that may be lost
    #[arg(long, default_value = "journal")]
    pub confirm: Confirm,
    /// Trim what every stage has read once it is this old
    #[arg(long, default_value = "24h", value_parser = duration, value_name = "DURATION")]
    pub journal_max_age: Duration,
    #[command(flatten)]
    pub size: JournalSizeSetting,
}

/// `--journal-max-size`, which `doctor` needs too.
#[derive(Args)]
pub struct JournalSizeSetting {
    /// Trim sooner to stay under this size; if a stage is too far behind for that, capture waits
    #[arg(long, default_value = "10GiB", value_parser = size, value_name = "SIZE")]
    pub journal_max_size: u64,
}

/// The values of `--journal`.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum JournalKind {
    Local,
    Kafka,
}

/// The values of `--on-halt`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum OnHalt {
    /// Stop every stage, and exit with status 2
    Exit,
    /// Stop only that stage, and try it again from time to time
    Park,
}

/// The values of `--confirm`.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Confirm {
    Journal,
    Kafka,
}

/// Where a run stops by itself.
#[derive(Clone, Copy, Debug)]
pub enum Until {
    /// Where the source is once the run has started.
    Now,
    Position(Position),
}

impl FromStr for Until {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.eq_ignore_ascii_case("now") {
            Ok(Self::Now)
        } else {
            text.parse().map(Self::Position)
        }
    }
}

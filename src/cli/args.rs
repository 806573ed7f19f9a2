//! The commands and their flags. Every flag of `run` is a setting: see `settings`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};

use super::outcomes::{Audit, XidArguments};
use super::output::Json;
use super::rows::{Inspect, Query};
use crate::base::{Fault, Position, Result, TableName};
use crate::feed::Style;
use crate::pipeline::Until;
use crate::source::{ConnInfo, Source, slot};

/// Follows PostgreSQL through logical replication: records how every transaction ended,
/// feeds committed changes to Kafka, and keeps a versioned replica.
#[derive(Parser)]
#[command(
    name = "pgwake",
    version,
    max_term_width = 110,
    after_help = "\
Examples:
  pgwake demo
  pgwake run --source postgres://me@localhost/shop --kafka localhost:9092
  pgwake wait && pgwake query public.orders --where id=7"
)]
pub struct Arguments {
    /// The data directory
    #[arg(long, global = true, env = "PGWAKE_DIR", default_value = "./pgwake-data")]
    pub dir: PathBuf,
    /// The settings file [default: pgwake.toml in the data directory, else in the current one]
    #[arg(long, global = true, env = "PGWAKE_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// How much to log
    #[arg(long, global = true, env = "PGWAKE_LOG", default_value = "info", value_name = "LEVEL",
          value_parser = ["error", "warn", "info", "debug"])]
    pub log: String,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Follow the source: copy its tables once, then stream their changes
    Run(Box<Run>),
    /// Wait until the first copy is done and every stage has caught up
    Wait(Wait),
    /// Print a table's visible rows, one JSON object a line
    Query(Query),
    /// Print every stored version of a table's rows
    Inspect(Inspect),
    /// Take a fresh mark, and remove the versions that are behind the horizon
    Vacuum(Vacuum),
    /// Say how a transaction ended
    Xid(XidArguments),
    /// List aborted transactions
    Audit(Audit),
    /// Show each stage's position, the horizon and the tables
    Status(Status),
    /// Remove the slot, and the publication if pgwake made it; stops a running pipeline
    Drop(Drop),
    /// Show pgwake at work on a throwaway Postgres
    Demo,
}

#[derive(Args)]
pub struct SourceArguments {
    /// The database, as a libpq URL or key=value string
    // A plain string, because clap would quote a value that fails to parse, password and all.
    #[arg(long, value_name = "URL")]
    pub source: Option<String>,
    /// Reconnect when the source has been silent for this long
    #[arg(long, default_value = "60s", value_parser = positive_duration, value_name = "DURATION")]
    pub source_timeout: Duration,
}

impl SourceArguments {
    pub fn open(&self) -> Result<Source> {
        let text = self.source.as_deref().ok_or_else(|| {
            Fault::halt("no source is given")
                .remedy("pass --source postgres://user@host/database, or set PGWAKE_SOURCE")
        })?;
        Source::new(text.parse::<ConnInfo>()?, self.source_timeout)
    }
}

#[derive(Args)]
pub struct Retain {
    /// Keep old versions for at least this long
    #[arg(long, default_value = "15m", value_parser = duration, value_name = "DURATION")]
    pub retain: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum StoreKind {
    Sqlite,
    None,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum JournalKind {
    Local,
}

/// An alias, so that clap takes it for one value.
type TableList = Vec<TableName>;

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    pub source: SourceArguments,
    /// A table to follow; may be repeated [default: every table that has a replica identity]
    #[arg(long, value_name = "SCHEMA.TABLE", value_parser = TableName::parse_list)]
    pub table: Vec<TableList>,
    /// Follow this publication. It is created only if --table is given too
    #[arg(long, value_name = "NAME")]
    pub publication: Option<String>,
    /// The replication slot to create [default: pgwake_<database>]
    #[arg(long, value_name = "NAME", value_parser = slot::check_name)]
    pub slot: Option<String>,
    /// Transactions larger than this arrive before they end (logical_decoding_work_mem)
    #[arg(long, default_value = "4MiB", value_parser = size, value_name = "SIZE")]
    pub decoding_memory: u64,
    /// Keep the record of an aborted transaction for this long
    #[arg(long, default_value = "90d", value_parser = duration, value_name = "DURATION")]
    pub audit_max_age: Duration,
    /// Stop once everything before this position is done
    #[arg(long, value_name = "now|LSN")]
    pub until: Option<Until>,

    /// Send changes to these brokers; `none` turns a remembered feed off
    #[arg(long, value_name = "HOST:PORT,…", help_heading = "Feed")]
    pub kafka: Option<String>,
    #[command(flatten, next_help_heading = "Feed")]
    pub style: Style,
    /// Send what applications emit with pg_logical_emit_message. Turns streaming off
    #[arg(long, default_value = "false", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true",
          action = clap::ArgAction::Set, help_heading = "Feed")]
    pub logical_messages: bool,

    /// Where the replica is kept
    #[arg(long, default_value = "sqlite", help_heading = "Store")]
    pub store: StoreKind,
    #[command(flatten, next_help_heading = "Store")]
    pub retain: Retain,
    /// The time between automatic vacuums
    #[arg(long, default_value = "1m", value_parser = positive_duration, value_name = "DURATION", help_heading = "Store")]
    pub naptime: Duration,

    /// Where the journal is kept
    #[arg(long, default_value = "local", help_heading = "Journal")]
    pub journal: JournalKind,
    /// Trim what every stage has read once it is this old
    #[arg(long, default_value = "24h", value_parser = duration, value_name = "DURATION", help_heading = "Journal")]
    pub journal_max_age: Duration,
    /// Trim sooner to stay under this size; if a stage is too far behind for that, capture waits
    #[arg(long, default_value = "10GiB", value_parser = size, value_name = "SIZE", help_heading = "Journal")]
    pub journal_max_size: u64,
}

#[derive(Args)]
pub struct Wait {
    /// The position to wait for [default: the source's, now]
    #[arg(long)]
    pub lsn: Option<Position>,
    /// Fail after this long
    #[arg(long, default_value = "60s", value_parser = duration, value_name = "DURATION")]
    pub timeout: Duration,
    #[command(flatten)]
    pub source: SourceArguments,
    #[command(flatten)]
    pub output: Json,
}

#[derive(Args)]
pub struct Vacuum {
    /// Only this table
    #[arg(value_name = "SCHEMA.TABLE")]
    pub name: Option<TableName>,
    /// Count, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub retain: Retain,
    #[command(flatten)]
    pub output: Json,
}

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    pub output: Json,
}

#[derive(Args)]
pub struct Drop {
    /// Do not ask
    #[arg(long, short)]
    pub yes: bool,
    #[command(flatten)]
    pub source: SourceArguments,
}

/// A bare number is seconds.
fn duration(text: &str) -> Result<Duration, String> {
    let parsed = text.trim().parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    match parsed {
        Ok(duration) if duration.as_secs() <= u32::MAX.into() => Ok(duration),
        _ => Err("write a duration like 500ms, 30s, 15m, 2h or 7d".into()),
    }
}

fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|duration| !duration.is_zero())
        .ok_or_else(|| "it must be more than zero".into())
}

fn size(text: &str) -> Result<u64, String> {
    text.trim()
        .parse()
        .map(|bytesize::ByteSize(bytes)| bytes)
        .map_err(|_| "write a size like 64kB, 4MiB or 10GB".into())
}

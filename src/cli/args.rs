//! The commands and their flags. Every flag of `run` is a setting: see `settings`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};

use super::audit::Audit;
use super::backfill::{Backfill, BackfillSettings};
use super::broker::BrokerArguments;
use super::doctor::Doctor;
use super::init::Init;
use super::output::Json;
use super::replay::{Rebuild, Replay};
use super::rows::{FilterArguments, Inspect, Query};
use super::source::SourceArguments;
use super::store::StoreArguments;
use super::vacuum::{Autovacuum, Retain, Vacuum, VacuumSettings};
use super::values::{address, duration, positive_duration, size};
use super::verify::Verify;
use super::xid::XidArguments;
use crate::capture::ColumnName;
use crate::feed::{Delivery, Style};
use crate::pipeline::{Stage, Until};
use crate::postgres::slot;
use crate::types::{Position, TableName, parse_list};

/// Follows PostgreSQL through logical replication: records how every transaction ended,
/// feeds committed changes to Kafka, and keeps a versioned replica.
#[derive(Parser)]
#[command(name = "pgwake", version, max_term_width = 110)]
pub struct Arguments {
    /// The data directory
    #[arg(
        long,
        global = true,
        env = "PGWAKE_DIR",
        default_value = "./pgwake-data"
    )]
    pub dir: PathBuf,
    /// The settings file [default: pgwake.toml in the data directory, else in the current one]
    #[arg(long, global = true, env = "PGWAKE_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// How much to log
    #[arg(long, global = true, env = "PGWAKE_LOG", default_value = "info", value_name = "LEVEL",
          value_parser = ["error", "warn", "info", "debug"])]
    pub log: String,
    /// How to write the log
    #[arg(
        long,
        global = true,
        env = "PGWAKE_LOG_FORMAT",
        default_value = "text",
        value_name = "FORMAT"
    )]
    pub log_format: LogFormat,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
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
    /// Print the OpenSearch query clause that picks the visible versions, now or in the past
    Filter(FilterArguments),
    /// Take a fresh mark, and remove the versions that are behind the horizon
    Vacuum(Vacuum),
    /// Compare the store with the source, row by row, while writes go on
    Verify(Verify),
    /// Copy a table again, while the stream goes on
    Backfill(Backfill),
    /// Say how a transaction ended
    Xid(XidArguments),
    /// List aborted transactions
    Audit(Audit),
    /// Print the feed's records for a range of commits again, or send them to Kafka
    Replay(Box<Replay>),
    /// Build the store again from the journal, optionally as it was at an earlier point
    Rebuild(Rebuild),
    /// Show each stage's position, the horizon and the tables
    Status(Status),
    /// Remove the slot, and the publication if pgwake made it; stops a running pipeline
    Drop(Drop),
    /// Show pgwake at work on a throwaway Postgres
    Demo {
        /// Then leave it running under load, with its console, until Ctrl-C
        #[arg(long)]
        keep: bool,
    },
    /// Check the source, Kafka, the store and the disk. It changes nothing
    Doctor(Box<Doctor>),
    /// Write a commented pgwake.toml
    Init(Init),
    /// Print the address of the running pipeline's console, with its token
    Console,
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man {
        /// Write it to this folder instead, with a page for each command
        #[arg(long, value_name = "DIR")]
        into: Option<PathBuf>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum JournalKind {
    Local,
    Kafka,
}

/// An alias, so that clap takes it for one value.
type TableList = Vec<TableName>;
type ColumnList = Vec<ColumnName>;

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    pub source: SourceArguments,
    /// A table to follow; may be repeated [default: every table that has a replica identity]
    #[arg(long, value_name = "SCHEMA.TABLE", value_parser = parse_list::<TableName>)]
    pub table: Vec<TableList>,
    /// Follow this publication. It is created only if --table is given too
    #[arg(long, value_name = "NAME")]
    pub publication: Option<String>,
    /// The replication slot to create [default: pgwake_<database>]
    #[arg(long, value_name = "NAME", value_parser = slot::check_name)]
    pub slot: Option<String>,
    /// Go on from an existing --slot and --publication, such as Debezium's, with no first copy
    #[arg(long, default_value = "false", action = clap::ArgAction::Set)]
    pub take_over: bool,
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
    #[arg(long, value_name = "now|LSN")]
    pub until: Option<Until>,

    /// Serve metrics, health, the API and the console on this address [default: open no port]
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = address)]
    pub listen: Option<std::net::SocketAddr>,
    /// The token of the API and the console. It is never remembered [default: a random one; see `pgwake console`]
    #[arg(long, value_name = "TEXT")]
    pub api_token: Option<String>,
    /// /readyz fails once a stage has had work and not got on for this long
    #[arg(long, default_value = "60s", value_parser = positive_duration, value_name = "DURATION")]
    pub stall_after: Duration,
    /// Run only these parts here, with --journal kafka [default: all]
    #[arg(long, value_delimiter = ',')]
    pub stage: Vec<Stage>,
    #[command(flatten, next_help_heading = "Copies and checks")]
    pub backfill: BackfillSettings,
    /// Leave this column out; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE.COLUMN", value_parser = parse_list::<ColumnName>, help_heading = "Masks")]
    pub exclude_column: Vec<ColumnList>,
    /// Replace this column's values with asterisks; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE.COLUMN", value_parser = parse_list::<ColumnName>, help_heading = "Masks")]
    pub redact_column: Vec<ColumnList>,
    /// Replace this column's values with their keyed hash; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE.COLUMN", value_parser = parse_list::<ColumnName>, help_heading = "Masks")]
    pub hash_column: Vec<ColumnList>,
    /// The key for --hash-column. It is never remembered
    #[arg(long, value_name = "TEXT", help_heading = "Masks")]
    pub hash_key: Option<String>,

    #[command(flatten, next_help_heading = "Feed")]
    pub broker: BrokerArguments,
    #[command(flatten, next_help_heading = "Feed")]
    pub delivery: Delivery,
    /// Send whole old rows and unchanged TOAST values, taken from the store
    #[arg(long, default_value = "false", action = clap::ArgAction::Set, help_heading = "Feed")]
    pub full_rows: bool,
    #[command(flatten, next_help_heading = "Feed")]
    pub style: Style,
    /// Send what applications emit with pg_logical_emit_message. Turns streaming off
    #[arg(long, default_value = "false", action = clap::ArgAction::Set, help_heading = "Feed")]
    pub logical_messages: bool,

    /// Send each aborted transaction to <prefix>.aborts
    #[arg(long, default_value = "false", action = clap::ArgAction::Set, help_heading = "Feed")]
    pub aborts_topic: bool,
    #[command(flatten, next_help_heading = "Store")]
    pub store: StoreArguments,
    #[command(flatten, next_help_heading = "Vacuum")]
    pub vacuum: VacuumSettings,
    #[command(flatten, next_help_heading = "Vacuum")]
    pub autovacuum: Autovacuum,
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
pub struct Status {
    /// Show it again each second
    #[arg(long, short)]
    pub watch: bool,
    #[command(flatten)]
    pub source: SourceArguments,
    #[command(flatten)]
    pub retain: Retain,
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
    #[command(flatten, next_help_heading = "For a journal in Kafka")]
    pub broker: BrokerArguments,
}

//! The commands, and the flags that all of them have.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use super::audit::Audit;
use super::backfill::Backfill;
use super::config::ConfigArguments;
use super::dead_letters::DeadLetters;
use super::doctor::Doctor;
use super::drop::DropArguments;
use super::init::Init;
use super::log::LogFormat;
use super::replay::{Rebuild, Replay};
use super::rows::{FilterArguments, Inspect, Query};
use super::skip::Skip;
use super::stages::{Detach, Pause, Resume};
use super::status::StatusArguments;
use super::tables::Tables;
use super::vacuum::Vacuum;
use super::verify::Verify;
use super::wait::Wait;
use super::xid::XidArguments;
use crate::settings::RunSettings;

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
    /// The settings file [default: pgwake.toml in the data or the current directory, else the
    /// last run's]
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

/// The commands. Their comments are their help.
#[derive(Subcommand)]
pub enum Command {
    /// Follow the source: copy its tables once, then stream their changes
    Run(Box<RunSettings>),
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
    Status(StatusArguments),
    /// Stop one stage until it is resumed, across restarts
    Pause(Pause),
    /// Start a paused or detached stage, or try a halted one again at once
    Resume(Resume),
    /// Stop the feed or apply and keep no journal for it, so that capture can go on
    Detach(Detach),
    /// Have a stage go on without the one change that halts it, and keep that as a dead letter
    Skip(Skip),
    /// List the changes that were skipped, send their rows again, or discard them
    DeadLetters(DeadLetters),
    /// List every table of the database: followed, or left out and why
    Tables(Tables),
    /// Remove the slot, and the publication if pgwake made it; stops a running pipeline
    Drop(DropArguments),
    /// Show pgwake at work on a throwaway Postgres
    Demo {
        /// Then leave it running under load, with its console, until Ctrl-C
        #[arg(long)]
        keep: bool,
    },
    /// Check the source, Kafka, the store and the disk. It changes nothing
    Doctor(Box<Doctor>),
    /// Show each setting that `run` would have, and where it comes from
    Config(Box<ConfigArguments>),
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

//! `Delivery`: the settings that decide how records are delivered.

use std::path::PathBuf;

/// How often a consumer may see a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Guarantee {
    /// In Kafka transactions, for consumers with isolation.level=read_committed
    ExactlyOnce,
    /// Without transactions; a crash can repeat records
    AtLeastOnce,
}

// No doc comment: clap would show it as the description of a command.
/// The settings that decide how records get to the sink.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Delivery {
    /// What consumers can rely on
    #[arg(long, default_value = "exactly-once")]
    pub delivery: Guarantee,
    /// Partitions of each topic that pgwake creates [default: the broker's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    pub topic_partitions: Option<u16>,
    /// Append records that are too large for their topic to this file, instead of halting
    #[arg(long, value_name = "FILE")]
    pub dead_letter: Option<PathBuf>,
}

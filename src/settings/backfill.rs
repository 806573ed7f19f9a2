//! The settings that keep the tables in sync with the source.

use std::num::NonZeroU32;
use std::time::Duration;

use clap::{Args, value_parser};

use super::persistence::Persistence;
use super::values::{Limit, duration, positive_duration, row_limit, row_rate};
use crate::backfill::{Policy, Schedule};
use crate::datadir::DataDir;

/// The first copy, backfills and the scheduled verification.
#[derive(Args)]
pub struct BackfillSettings {
    /// Send the rows that tables already have to new topics. If false, those get only changes
    #[arg(long, default_value = "true", action = clap::ArgAction::Set)]
    pub first_copy: bool,
    /// How many connections the first copy reads a large table through
    #[arg(long, default_value = "4", value_parser = value_parser!(u8).range(1..), value_name = "N")]
    pub copy_workers: u8,
    /// What to do when the stream cannot carry a change to a table
    #[arg(long, default_value = "backfill", value_name = "ACTION")]
    pub on_schema_change: Policy,
    /// How often to look at the source's catalog for such changes
    #[arg(long, default_value = "3s", value_parser = positive_duration, value_name = "DURATION")]
    pub schema_poll: Duration,
    /// Send at most this many rows or deletes for one such change; 0 is what Debezium does
    #[arg(long, default_value = "none", value_parser = row_limit, value_name = "ROWS")]
    pub resend_limit: Limit<u64>,
    /// Have backfills and resends send at most this many rows a second
    #[arg(long, default_value = "none", value_parser = row_rate, value_name = "ROWS")]
    pub backfill_rate: Limit<NonZeroU32>,
    /// Go on after a lost slot or journal, an upgrade or a restore, and send the rows that differ
    #[arg(long, default_value = "false", action = clap::ArgAction::Set, add = Persistence::OneRun)]
    pub resync: bool,
    /// Verify every table this often; 0 for never
    #[arg(long, default_value = "0", value_parser = duration, value_name = "DURATION")]
    verify_every: Duration,
    /// Have those verifications repair what they find
    #[arg(long, default_value = "false", action = clap::ArgAction::Set)]
    verify_repair: bool,
    /// Have them read at most this many rows a second
    #[arg(long, value_name = "ROWS", value_parser = value_parser!(u32).range(1..))]
    verify_rate: Option<u32>,
}

impl BackfillSettings {
    pub fn verifies(&self) -> bool {
        !self.verify_every.is_zero()
    }

    pub fn schedule(&self, directory: &DataDir) -> Option<Schedule> {
        self.verifies().then(|| Schedule {
            interval: self.verify_every,
            repairs: self.verify_repair,
            rate: self.verify_rate,
            path: directory.verified(),
        })
    }
}

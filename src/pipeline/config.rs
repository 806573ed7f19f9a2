//! Everything that `run` is told.

use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use super::directory::Settings;
use super::token::Token;
use crate::backfill::{self, Schedule};
use crate::capture::Selection;
use crate::feed::{Delivery, Style};
use crate::journal::{JournalTopic, Retention};
use crate::kafka::KafkaConfig;
use crate::postgres::Source;
use crate::replica::StoreConfig;
use crate::replica::vacuum::{Limits, Policy};
use crate::types::{Error, Position};

/// A part of the pipeline that can run as a process of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Stage {
    Capture,
    Feed,
    Apply,
}

pub struct Config {
    /// `None` if capture runs elsewhere.
    pub source: Option<Source>,
    pub journal_topic: Option<JournalTopic>,
    pub selection: Selection,
    pub decoding_memory_bytes: u64,
    pub row_bytes_max: usize,
    pub copy_workers: usize,
    pub on_schema_change: backfill::Policy,
    pub schema_poll: Duration,
    pub resync: bool,
    pub verify: Option<Schedule>,
    pub retention: Retention,
    pub store: Option<StoreConfig>,
    pub vacuum: Limits,
    pub autovacuum: Policy,
    pub listen: Option<SocketAddr>,
    pub token: Token,
    pub stall_after: Duration,
    pub audit_age_max: Duration,

    /// `None` if the feed does not run here.
    pub kafka: Option<KafkaConfig>,
    pub aborts_topic: bool,
    pub delivery: Delivery,
    pub full_rows: bool,
    pub style: Style,
    pub logical_messages: bool,
    pub until: Option<Until>,
    /// What the directory is to remember.
    pub settings: Settings,
}

impl Config {
    /// The stages that read the journal, and whether each runs in this process.
    pub fn readers(&self, here: bool) -> Vec<&'static str> {
        let all = [
            ("feed", self.kafka.is_some()),
            ("apply", self.store.is_some()),
        ];
        all.into_iter()
            .filter(|(_, runs)| *runs == here)
            .map(|(name, _)| name)
            .collect()
    }

    pub fn until_position(&self) -> Option<Position> {
        match self.until {
            Some(Until::Position(position)) => Some(position),
            Some(Until::Now) | None => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Until {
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

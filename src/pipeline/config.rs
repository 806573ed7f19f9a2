//! Everything that `run` is told.

use std::str::FromStr;
use std::time::Duration;

use super::directory::Settings;
use crate::base::{Fault, Position};
use crate::capture::Selection;
use crate::feed::{Kafka, Style};
use crate::journal::Retention;
use crate::source::Source;

pub struct Config {
    pub source: Source,
    pub selection: Selection,
    pub decoding_memory_bytes: u64,
    pub retention: Retention,
    pub has_store: bool,
    pub retain: Duration,
    pub audit_age_max: Duration,
    pub naptime: Duration,
    pub kafka: Option<Kafka>,
    pub style: Style,
    pub logical_messages: bool,
    pub until: Option<Until>,
    /// What the directory is to remember.
    pub settings: Settings,
}

#[derive(Clone, Copy, Debug)]
pub enum Until {
    Now,
    Position(Position),
}

impl FromStr for Until {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        if text.eq_ignore_ascii_case("now") { Ok(Self::Now) } else { text.parse().map(Self::Position) }
    }
}

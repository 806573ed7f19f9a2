//! A point in the source's history, as users write it.

use std::{fmt, str::FromStr};

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::{Error, Position, Timestamp};

/// A position, or a time by the source's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Moment {
    Position(Position),
    Time(Timestamp),
}

impl Moment {
    /// False if one is a position and the other a time.
    pub fn is_before(self, other: Self) -> bool {
        match (self, other) {
            (Self::Position(a), Self::Position(b)) => a < b,
            (Self::Time(a), Self::Time(b)) => a < b,
            _ => false,
        }
    }
}

fn parse_time(text: &str) -> Option<Timestamp> {
    if text.eq_ignore_ascii_case("now") {
        return Some(Timestamp::now());
    }
    if let Some(age) = text.strip_suffix("ago").or_else(|| text.strip_prefix('-')) {
        return Some(Timestamp::now().minus(humantime::parse_duration(age.trim()).ok()?));
    }
    let text = text.strip_suffix("UTC").unwrap_or(text).trim_end();
    let as_utc = || {
        TimeZone::UTC
            .to_timestamp(text.parse::<DateTime>().ok()?)
            .ok()
    };
    Some(Timestamp(
        text.parse::<jiff::Timestamp>()
            .ok()
            .or_else(as_utc)?
            .as_microsecond(),
    ))
}

/// A bare number is an LSN, and a time without an offset is UTC.
impl FromStr for Moment {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let time = || parse_time(text.trim()).map(Self::Time);
        text.parse()
            .ok()
            .map(Self::Position)
            .or_else(time)
            .ok_or_else(|| {
                Error::invalid_input(format!("{text:?} is neither an LSN nor a time"))
                    .remedy("write 0/16B3748, '2026-03-01 14:30:00+01' or '10m ago'")
            })
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Position(position) => position.fmt(f),
            Self::Time(time) => time.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `date -u -d '2026-03-01 13:30' +%s` gives the number.
    #[test]
    fn reads_times_as_psql_and_logs_print_them() {
        for text in [
            "2026-03-01 14:30:00+01",
            "2026-03-01T13:30:00Z",
            "2026-03-01 13:30",
            "2026-03-01 13:30:00.000 UTC",
        ] {
            assert_eq!(
                text.parse(),
                Ok(Moment::Time(Timestamp(1_772_371_800_000_000))),
                "{text}"
            );
        }
        assert_eq!("1/A".parse(), Ok(Moment::Position(Position(0x1_0000_000A))));
        assert!(matches!("10m ago".parse(), Ok(Moment::Time(time)) if time < Timestamp::now()));
        assert!("yesterday-ish".parse::<Moment>().is_err());
    }
}

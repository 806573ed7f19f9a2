//! Wall-clock time.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pgwire_replication::protocol::replication::PG_EPOCH_MICROS;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Microseconds since 1970, UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

fn micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

impl Timestamp {
    pub fn now() -> Self {
        Self(micros(
            SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default(),
        ))
    }

    /// From the wire, which counts from the year 2000.
    pub fn from_postgres(micros: i64) -> Self {
        Self(micros.saturating_add(PG_EPOCH_MICROS))
    }

    pub fn to_postgres(self) -> i64 {
        self.0.saturating_sub(PG_EPOCH_MICROS)
    }

    /// Zero for a time that is ahead of our clock.
    pub fn age(self) -> Duration {
        Duration::from_micros(Self::now().0.saturating_sub(self.0).max(0).unsigned_abs())
    }

    pub fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_microsecond(self.0) {
            Ok(time) => write!(f, "{time:.6}"),
            Err(_) => write!(f, "{} microseconds since 1970", self.0),
        }
    }
}

/// RFC 3339 in JSON, a plain number in binary formats.
impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() {
            to.collect_str(self)
        } else {
            to.serialize_i64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if !from.is_human_readable() {
            return i64::deserialize(from).map(Self);
        }
        let time: jiff::Timestamp = String::deserialize(from)?
            .parse()
            .map_err(de::Error::custom)?;
        Ok(Self(time.as_microsecond()))
    }
}

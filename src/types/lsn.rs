//! Places in the source's write-ahead log.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::Error;

/// Where one WAL record starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lsn(pub u64);

/// An exclusive bound: it covers every commit whose LSN is below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64);

impl Position {
    pub fn covers(self, lsn: Lsn) -> bool {
        lsn.0 < self.0
    }

    /// The first LSN that this position does not cover.
    pub fn first_uncovered(self) -> Lsn {
        Lsn(self.0)
    }
}

fn parse(text: &str) -> Option<u64> {
    let text = text.trim();
    match text.split_once('/') {
        Some((high, low)) => {
            let half = |digits| u32::from_str_radix(digits, 16).ok().map(u64::from);
            Some(half(high)? << 32 | half(low)?)
        }
        None => text.parse().ok(),
    }
}

/// `X/Y` for people and JSON, a plain number in binary formats.
macro_rules! wal_notation {
    ($name:ident) => {
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&format!("{:X}/{:X}", self.0 >> 32, self.0 as u32))
            }
        }

        impl FromStr for $name {
            type Err = Error;
            fn from_str(text: &str) -> Result<Self, Error> {
                parse(text).map(Self).ok_or_else(|| {
                    Error::invalid_input(format!("{text:?} is not an LSN"))
                        .remedy("write it as Postgres does, like 0/16B3748, or as a decimal number")
                })
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                if to.is_human_readable() {
                    to.collect_str(self)
                } else {
                    to.serialize_u64(self.0)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                if from.is_human_readable() {
                    String::deserialize(from)?
                        .parse()
                        .map_err(de::Error::custom)
                } else {
                    u64::deserialize(from).map(Self)
                }
            }
        }
    };
}

wal_notation!(Lsn);
wal_notation!(Position);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_and_writes_postgres_notation() {
        assert_eq!("16/b374d848".parse(), Ok(Lsn(0x16_B374_D848)));
        assert_eq!(" 23803720 ".parse(), Ok(Position(0x16B_3748)));
        assert_eq!(Lsn(0x16_0000_00A8).to_string(), "16/A8");
        for bad in ["", "1/", "1/100000000", "x/1", "-1"] {
            assert!(bad.parse::<Lsn>().is_err(), "{bad}");
        }
    }
}

//! The values of partition keys, compared and hashed as their default operator classes do.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::hash;
use crate::row::{Column, Type, oid};

/// The input type of the enums' operator classes.
const ANY_ENUM: u32 = 3500;
const MICROS_PER_DAY: i64 = 86_400_000_000;

/// A type by which rows can be routed.
#[derive(Clone, Debug)]
pub enum Kind {
    Integer,
    Numeric,
    Date,
    Timestamp,
    Uuid,
    Bool,
    Text,
    /// `char(n)`, whose trailing spaces do not count.
    PaddedText,
    /// Every label that a value may have, with the label that it is now.
    Enum(BTreeMap<String, String>),
}

/// A value that is not NULL. Only those of one `Kind` are compared.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// Also a boolean, and a date or a timestamp as Postgres stores it.
    Integer(i64),
    Numeric(Numeric),
    Bytes(Vec<u8>),
}

/// A `numeric`, with the variants in Postgres's order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Numeric {
    MinusInfinity,
    Negative(Reverse<Magnitude>),
    NotNegative(Magnitude),
    Infinity,
    NotANumber,
}

/// The digits of a number, without the zeros that do not count.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Magnitude {
    whole_digits: usize,
    digits: String,
}

impl Kind {
    /// For a column under the default operator class of type `class_type`.
    pub fn of(column: &Column, class_type: u32) -> Option<Self> {
        let type_oid = match &column.ty {
            Type::Enum(labels) if class_type == ANY_ENUM => {
                let present = labels.iter().map(|label| (label.clone(), label.clone()));
                let former = column.renamed_labels.clone().into_iter();
                return Some(Self::Enum(former.chain(present).collect()));
            }
            Type::Builtin(oid::VARCHAR) => oid::TEXT,
            Type::Builtin(type_oid) => *type_oid,
            _ => return None,
        };
        Some(match type_oid {
            _ if type_oid != class_type => return None,
            oid::INT2 | oid::INT4 | oid::INT8 => Self::Integer,
            oid::NUMERIC => Self::Numeric,
            oid::DATE => Self::Date,
            oid::TIMESTAMP | oid::TIMESTAMPTZ => Self::Timestamp,
            oid::UUID => Self::Uuid,
            oid::BOOL => Self::Bool,
            oid::TEXT => Self::Text,
            oid::BPCHAR => Self::PaddedText,
            _ => return None,
        })
    }

    /// Reads Postgres's text under UTC, or the same value as `to_jsonb` spells it.
    pub fn parse(&self, text: &str) -> Option<Value> {
        Some(match self {
            Self::Integer => Value::Integer(text.parse().ok()?),
            Self::Numeric => Value::Numeric(numeric(text)?),
            Self::Date => Value::Integer(date(text)?),
            Self::Timestamp => Value::Integer(timestamp(text)?),
            Self::Uuid => {
                let digits = Some(text.replace('-', "")).filter(|digits| digits.len() == 32)?;
                Value::Bytes(u128::from_str_radix(&digits, 16).ok()?.to_be_bytes().into())
            }
            Self::Bool => Value::Integer(match text {
                "t" | "true" => 1,
                "f" | "false" => 0,
                _ => return None,
            }),
            Self::Text => Value::Bytes(text.into()),
            Self::PaddedText => Value::Bytes(text.trim_end_matches(' ').into()),
            Self::Enum(labels) => Value::Bytes(labels.get(text)?.as_bytes().into()),
        })
    }
}

impl Value {
    /// `None` for a `numeric`, whose hash depends on how it is stored.
    pub fn hash(&self) -> Option<u64> {
        match self {
            Self::Integer(integer) => Some(hash::of_integer(*integer)),
            Self::Bytes(bytes) => Some(hash::of_bytes(bytes)),
            Self::Numeric(_) => None,
        }
    }
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn numeric(text: &str) -> Option<Numeric> {
    let unsigned = match text {
        "NaN" => return Some(Numeric::NotANumber),
        "Infinity" => return Some(Numeric::Infinity),
        "-Infinity" => return Some(Numeric::MinusInfinity),
        _ => text.strip_prefix('-').unwrap_or(text),
    };
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    if whole.is_empty() || !is_digits(whole) || !is_digits(fraction) {
        return None;
    }
    let whole = whole.trim_start_matches('0');
    let magnitude = Magnitude {
        whole_digits: whole.len(),
        digits: [whole, fraction.trim_end_matches('0')].concat(),
    };
    let is_negative = text.starts_with('-') && !magnitude.digits.is_empty();
    Some(match is_negative {
        true => Numeric::Negative(Reverse(magnitude)),
        false => Numeric::NotNegative(magnitude),
    })
}

/// Three unsigned numbers with `separator` between.
fn three_numbers(text: &str, separator: char) -> Option<[i64; 3]> {
    let mut parts = text.splitn(3, separator);
    let mut next = || parts.next()?.parse::<u32>().ok().map(i64::from);
    Some([next()?, next()?, next()?])
}

/// The text without its era, and whether that was BC.
fn split_era(text: &str) -> (&str, bool) {
    text.strip_suffix(" BC")
        .map_or((text, false), |rest| (rest, true))
}

/// Days since 2000-01-01 in the proleptic Gregorian calendar. `jiff` ends at the year 9999, and
/// Postgres does not.
fn days(text: &str, is_bc: bool) -> Option<i64> {
    let [year, month, day] = three_numbers(text, '-')?;
    let year = if is_bc { 1 - year } else { year };
    // Counted from March, a year ends with its leap day.
    let (year, month) = match month {
        1..=2 => (year - 2001, month + 9),
        3..=12 => (year - 2000, month - 3),
        _ => return None,
    };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    let since_march = (153 * month + 2) / 5 + day - 1;
    Some(year * 365 + leap_days + since_march + 31 + 29)
}

fn date(text: &str) -> Option<i64> {
    match split_era(text) {
        ("infinity", _) => Some(i32::MAX.into()),
        ("-infinity", _) => Some(i32::MIN.into()),
        (text, is_bc) => days(text, is_bc),
    }
}

/// Microseconds since 2000-01-01.
fn timestamp(text: &str) -> Option<i64> {
    let (text, is_bc) = match split_era(text) {
        ("infinity", _) => return Some(i64::MAX),
        ("-infinity", _) => return Some(i64::MIN),
        finite => finite,
    };
    let (day, time) = text.split_once([' ', 'T'])?;
    let time = match time.split_once('+') {
        Some((time, "00" | "00:00")) => time,
        Some(_) => return None,
        None => time,
    };
    let (time, fraction) = time.split_once('.').unwrap_or((time, "0"));
    let [hours, minutes, seconds] = three_numbers(time, ':')?;
    let scale = 10_i64.pow(6_usize.checked_sub(fraction.len())? as u32);
    let micros = i64::from(fraction.parse::<u32>().ok()?) * scale;
    days(day, is_bc)?
        .checked_mul(MICROS_PER_DAY)?
        .checked_add(((hours * 60 + minutes) * 60 + seconds).checked_mul(1_000_000)?)?
        .checked_add(micros)
}

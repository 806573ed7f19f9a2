//! Dates, times and intervals, from their text under `DateStyle=ISO`, `IntervalStyle=postgres` and
//! UTC. The date crates stop at the year 9999, and Postgres does not.

use std::io::Write;

const SECOND: i64 = 1_000_000;
const DAY: i64 = 86_400 * SECOND;
/// A twelfth of 365.25 days.
const MONTH: i64 = DAY / 16 * 487;

/// The year counts as astronomers do: 1 BC is 0.
fn civil(date: &str, bc: bool) -> Option<(i64, i64, i64)> {
    let mut parts = date
        .splitn(3, '-')
        .map(|part| part.parse::<u32>().ok().map(i64::from));
    let (year, month, day) = (parts.next()??, parts.next()??, parts.next()??);
    Some((if bc { 1 - year } else { year }, month, day))
}

fn split_era(text: &str) -> (&str, bool) {
    text.strip_suffix(" BC")
        .map_or((text, false), |rest| (rest, true))
}

fn days_since_1970((year, month, day): (i64, i64, i64)) -> i64 {
    // With years that start in March, the leap day comes last.
    let (year, month) = if month < 3 {
        (year - 1, month + 9)
    } else {
        (year, month - 3)
    };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + (153 * month + 2) / 5 + day - 719_469
}

pub fn days(text: &str) -> Option<i64> {
    let (date, bc) = split_era(text);
    Some(match date {
        "infinity" => 2_146_033_979,
        "-infinity" => -2_147_472_691,
        _ => days_since_1970(civil(date, bc)?),
    })
}

/// `HH[:MM[:SS[.ffffff]]]`, with any number of hours.
pub fn clock_micros(text: &str) -> Option<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let mut micros = i64::from(fraction.parse::<u32>().ok()?)
        * 10_i64.pow(6_u32.checked_sub(fraction.len() as u32)?);
    for (part, unit) in whole
        .splitn(3, ':')
        .zip([3600 * SECOND, 60 * SECOND, SECOND])
    {
        micros = micros.checked_add(i64::from(part.parse::<u32>().ok()?).checked_mul(unit)?)?;
    }
    Some(micros)
}

/// Milliseconds or microseconds since 1970; `None` beyond 64 bits.
pub fn timestamp(text: &str, millis: bool) -> Option<i64> {
    let (text, bc) = split_era(text);
    let unit = if millis { 1000 } else { 1 };
    match (text, millis) {
        ("infinity", true) => Some(9_223_372_036_825_200_000),
        ("-infinity", true) => Some(-9_223_372_036_832_400_000),
        ("infinity", false) => Some(i64::MAX),
        ("-infinity", false) => Some(i64::MIN),
        _ => {
            let (date, time) = text.split_once(' ')?;
            days_since_1970(civil(date, bc)?)
                .checked_mul(DAY / unit)?
                .checked_add(clock_micros(time)? / unit)
        }
    }
}

/// ISO 8601 in UTC, with exactly `digits` after the point.
pub fn write_zoned_timestamp(out: &mut Vec<u8>, text: &str, digits: usize) -> Option<()> {
    // The usual form, `2026-03-01 14:30:00[.ffffff]+00`, only needs its pieces copied.
    if let Some((whole, rest)) = text.as_bytes().split_at_checked(19)
        && let Some(fraction) = rest.strip_suffix(b"+00")
        && (whole[4], whole[10], digits) == (b'-', b' ', 6)
        && let Some(padding) = b".000000Z\""
            .get(fraction.len()..)
            .filter(|_| fraction.len() <= 7)
        && whole
            .iter()
            .chain(fraction)
            .all(|byte| matches!(byte, b' ' | b'-' | b'.' | b'0'..=b':'))
    {
        [b"\"", &whole[..10], b"T", &whole[11..], fraction, padding]
            .iter()
            .for_each(|part| out.extend_from_slice(part));
        return Some(());
    }
    if matches!(text, "infinity" | "-infinity") {
        return write!(out, "\"{text}\"").ok();
    }
    let (text, bc) = split_era(text);
    let (date, time) = text.strip_suffix("+00")?.split_once(' ')?;
    clock_micros(time)?;
    match civil(date, bc)? {
        (..=9999, ..) if !bc => write!(out, "\"{date}"),
        (0, month, day) => write!(out, "\"0000-{month:02}-{day:02}"),
        (year, month, day) => write!(out, "\"{year:+05}-{month:02}-{day:02}"),
    }
    .ok()?;
    let (whole, fraction) = time.split_once('.').unwrap_or((time, ""));
    let point = if digits > 0 || !fraction.is_empty() {
        "."
    } else {
        ""
    };
    write!(out, "T{whole}{point}{fraction:0<digits$}Z\"").ok()
}

/// The same moment of the day in UTC.
pub fn write_zoned_time(out: &mut Vec<u8>, text: &str) -> Option<()> {
    let (time, offset) = text.split_at(text.find(['+', '-'])?);
    let micros = match (clock_micros(time)?, signed_clock(offset)?) {
        (micros, 0) => micros,
        (micros, offset) => micros.checked_sub(offset)?.rem_euclid(DAY),
    };
    let seconds = micros / SECOND;
    let fraction = time.find('.').map_or("", |at| &time[at..]);
    write!(
        out,
        "\"{:02}:{:02}:{:02}{fraction}Z\"",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    )
    .ok()
}

fn signed_clock(text: &str) -> Option<i64> {
    match text.strip_prefix('-') {
        Some(rest) => clock_micros(rest).map(|micros| -micros),
        None => clock_micros(text.trim_start_matches('+')),
    }
}

/// `None` beyond 64 bits, and for the infinite intervals.
pub fn interval_micros(text: &str) -> Option<i64> {
    let mut words = text.split(' ');
    let mut total = 0_i64;
    while let Some(word) = words.next() {
        let micros = match words.next().map(|unit| unit.trim_end_matches('s')) {
            None => signed_clock(word)?,
            Some("year") => word.parse::<i64>().ok()?.checked_mul(12 * MONTH)?,
            Some("mon") => word.parse::<i64>().ok()?.checked_mul(MONTH)?,
            Some("day") => word.parse::<i64>().ok()?.checked_mul(DAY)?,
            Some(_) => return None,
        };
        total = total.checked_add(micros)?;
    }
    Some(total)
}

//! Durations, sizes, limits and addresses, as users write them.

use std::num::NonZeroU32;
use std::time::Duration;

/// A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let parsed = text
        .trim()
        .parse()
        .map(Duration::from_secs)
        .or_else(|_| humantime::parse_duration(text));
    match parsed {
        Ok(duration) if duration.as_secs() <= u32::MAX.into() => Ok(duration),
        _ => Err("write a duration like 500ms, 30s, 15m, 2h or 7d".into()),
    }
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|duration| !duration.is_zero())
        .ok_or_else(|| "it must be more than zero".into())
}

pub fn size(text: &str) -> Result<u64, String> {
    text.trim()
        .parse()
        .map(|bytesize::ByteSize(bytes)| bytes)
        .map_err(|_| "write a size like 64kB, 4MiB or 10GB".into())
}

/// A bound, or another value, that may be absent. `none` lifts one that an earlier run was given.
#[derive(Clone, Copy)]
pub struct Limit<T>(pub Option<T>);

fn limit<T: std::str::FromStr>(text: &str) -> Result<Limit<T>, T::Err> {
    match text.trim() {
        "none" => Ok(Limit(None)),
        number => number.parse().map(|number| Limit(Some(number))),
    }
}

pub fn row_limit(text: &str) -> Result<Limit<u64>, String> {
    limit(text).map_err(|_| "write a number of rows, or none".into())
}

pub fn row_rate(text: &str) -> Result<Limit<NonZeroU32>, String> {
    limit(text).map_err(|_| "write a number of rows that is more than zero, or none".into())
}

pub fn optional_address(text: &str) -> Result<Limit<std::net::SocketAddr>, String> {
    match text.trim() {
        "none" | "off" | "" => Ok(Limit(None)),
        text => address(text).map(|address| Limit(Some(address))),
    }
}

/// A bare port is on loopback.
pub fn address(text: &str) -> Result<std::net::SocketAddr, String> {
    let text = match text.trim_start_matches(':').parse::<u16>() {
        Ok(port) => format!("127.0.0.1:{port}"),
        Err(_) => text.replace("localhost", "127.0.0.1"),
    };
    text.parse().map_err(|_| {
        "write an address like 127.0.0.1:9187, 0.0.0.0:9187 for every interface, or none".into()
    })
}

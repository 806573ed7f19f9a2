//! Real servers and the real binary, for the tests and the benchmark.

// Each test program uses only a part of this module.
#![allow(dead_code, unused_imports)]

mod attaching;
mod broker;
mod browser;
mod cluster;
mod consumer;
mod database;
mod debezium;
mod failpoint;
mod fault_proxy;
mod jdbc_sink;
mod kafka;
mod load;
mod mixed_workload;
mod opensearch;
mod pgwake;
mod proxy;
mod repairs;

use std::time::{Duration, Instant};

pub use attaching::{NOISE, SMALL_JOURNAL};
pub use broker::Broker;
pub use browser::Browser;
pub use cluster::Cluster;
pub use consumer::{Consumer, UNAVAILABLE};
pub use database::{Database, Session};
pub use debezium::Debezium;
pub use failpoint::Failpoint;
pub use fault_proxy::{FaultProxy, Request};
pub use jdbc_sink::{JdbcSink, SinkConnector};
pub use kafka::{Record, Topics, brokers};
pub use load::{BANK, Bank};
pub use mixed_workload::MixedWorkload;
pub use opensearch::{Node, Search};
pub use pgwake::{Pgwake, follower, peak_memory_bytes};
pub use proxy::Proxy;

/// Reads an environment variable that locates a service. The test fails if it is not set.
pub fn variable(name: &str) -> String {
    let value = std::env::var(name).ok().filter(|value| !value.is_empty());
    value.unwrap_or_else(|| {
        panic!(
            "{name} is not set: run `make test`, or `make services` and export target/services/env"
        )
    })
}

/// A number from the environment, by which a make target lengthens a test.
pub fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().unwrap())
}

pub fn unique(stem: &str) -> String {
    format!("{stem}_{:012x}", fastrand::u64(..1 << 48))
}

pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

/// Polls until `holds` is true. The deadline only turns a hang into a failure.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

pub fn sorted(mut rows: Vec<serde_json::Value>) -> Vec<serde_json::Value> {
    rows.sort_by_cached_key(ToString::to_string);
    rows
}

pub fn position(lsn: &str) -> u64 {
    let (high, low) = lsn.split_once('/').unwrap();
    u64::from_str_radix(high, 16).unwrap() << 32 | u64::from_str_radix(low, 16).unwrap()
}

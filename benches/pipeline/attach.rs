//! A store that is added to a live pipeline, and then compared after it was off.

use std::os::unix::net::UnixStream;

use crate::measure::{Cost, cpu_seconds, peak_megabytes, seconds, shipped};
use crate::support::{NOISE, Pgwake, SMALL_JOURNAL, brokers, eventually};
use crate::workload::{self, ROW, TABLE};

/// `PGWAKE_BENCH_ROWS` sets another number.
const ROWS: u64 = 10_000_000;
const MEGABYTES_MAX: f64 = 128.0;

/// Until `run` listens, `wait` would find the stopped pipeline caught up, as it had no store.
fn attach(pgwake: &mut Pgwake) -> Cost {
    let socket = pgwake.dir().join("control.sock");
    let seconds = seconds(|| {
        pgwake.start();
        eventually("pgwake listens", || UnixStream::connect(&socket).is_ok());
        pgwake.lines(&["wait", "--timeout", "60m"]);
    });
    let tables = pgwake.status()["tables"].take();
    let tables = tables.as_array().unwrap();
    assert!(!tables.is_empty() && tables.iter().all(|table| table["stale"].is_null()));
    Cost {
        seconds,
        cpu_seconds: cpu_seconds(pgwake.pid()),
        megabytes: peak_megabytes(pgwake.pid()),
    }
}

pub fn a_large_store() {
    let rows = std::env::var("PGWAKE_BENCH_ROWS").map_or(ROWS, |rows| rows.parse().unwrap());
    let database = workload::source(&format!(
        "{TABLE}; INSERT INTO t SELECT {ROW} FROM generate_series(1, {rows}) g; {NOISE}"
    ));
    database.sql("VACUUM");
    let flags = [
        "--first-copy=false",
        "--store",
        "none",
        "--journal-max-size",
        "1GB",
    ];
    let mut pgwake = shipped(&database.url, &flags)
        .with_feed(&brokers())
        .started();
    pgwake.expect_repairs(&["the store is new", "has missed changes"]);
    for (name, changed) in [
        ("filling a new store", 0),
        ("comparing it later", rows / 1000),
    ] {
        pgwake.stop();
        if changed > 0 {
            pgwake.set("--store", "none");
            pgwake.set(SMALL_JOURNAL[0], SMALL_JOURNAL[1]);
            pgwake = pgwake.started();
            database.sql(&format!("UPDATE t SET a = -1 WHERE id <= {changed}"));
            pgwake.trim_journal(&database);
            pgwake.stop();
            pgwake.set(SMALL_JOURNAL[0], "1GB");
        }
        pgwake.set("--store", "sqlite");
        let cost = Cost::report(name, rows, &[attach(&mut pgwake)]);
        assert!(cost.megabytes < MEGABYTES_MAX);
        assert_eq!(pgwake.json(&["verify", "t"])[0]["rows"], rows);
        if changed > 0 {
            assert_eq!(pgwake.topics().count("t"), changed);
        }
    }
}

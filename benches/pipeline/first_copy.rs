//! A table's existing rows to Kafka, against Debezium's snapshot.

use serde_json::json;

use crate::chart::Chart;
use crate::connect;
use crate::drain::LIKE_DEBEZIUM;
use crate::measure::{Cost, RUNS, shipped};
use crate::support::{brokers, unique};
use crate::workload::{self, ROW, TABLE};

const ROWS: u64 = 1_000_000;

pub fn against_debezium(chart: &mut Chart) {
    // Debezium takes tables by name, so the markers' row comes before `t`, and that of `u` after
    // it.
    let database = workload::source(&format!(
        "{TABLE}; INSERT INTO t SELECT {ROW} FROM generate_series(1, {ROWS}) g; \
         CREATE TABLE u (id text PRIMARY KEY); INSERT INTO u VALUES ('end')"
    ));
    database.sql("INSERT INTO markers VALUES ('start');\nVACUUM");
    let connect = chart.connect();
    let pair = |_| {
        let flags = ["--slot", &unique("bench"), "--store", "none"];
        let mut pgwake =
            shipped(&database.url, &[&flags[..], &LIKE_DEBEZIUM].concat()).with_feed(&brokers());
        let ours = Cost::of_catching_up(&mut pgwake);
        assert_eq!(pgwake.topics().count("t"), ROWS);
        drop(pgwake);
        let name = connect.create(&database, json!({"snapshot.mode": "initial"}));
        let theirs = connect.measure(&name, ("markers", "start"), ("u", "end"));
        connect.remove(&name);
        assert_eq!(connect::topics(&name).count("t"), ROWS);
        (ours, theirs)
    };
    let (ours, theirs): (Vec<Cost>, Vec<Cost>) = (0..RUNS).map(pair).unzip();
    let (ours, theirs) = (
        Cost::report("pgwake", ROWS, &ours),
        Cost::report("Debezium", ROWS, &theirs),
    );
    chart.ratio(
        "First copy: times Debezium's snapshot",
        theirs.seconds / ours.seconds,
        Some(4.0),
    );
}

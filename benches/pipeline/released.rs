//! Today's binary against the last released one, in turns on the same work.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::drain::LIKE_DEBEZIUM;
use crate::measure::{Cost, RUNS, catch_up, seconds, shipped};
use crate::support::{Database, Pgwake, Search, brokers, unique};
use crate::workload::{self, ROW, TABLE, Workload};

const COPIED_ROWS: u64 = 1_000_000;

#[derive(Clone, Copy, Debug)]
enum Destination {
    Kafka,
    Sqlite,
    OpenSearch,
}

fn last_release() -> PathBuf {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/released-bin");
    let built = Command::new(script)
        .arg("release")
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    assert!(built.status.success());
    String::from_utf8(built.stdout)
        .unwrap()
        .lines()
        .last()
        .unwrap()
        .into()
}

fn pipeline(database: &Database, binary: &Path, destination: Destination) -> Pgwake {
    let flags = ["--slot", &unique("bench"), "--publication", "everything"];
    let mut pgwake = shipped(&database.url, &[&flags[..], &LIKE_DEBEZIUM].concat());
    pgwake.binary = binary.into();
    match destination {
        Destination::Kafka => {
            pgwake.add(&["--store", "none"]);
            pgwake.with_feed(&brokers())
        }
        Destination::Sqlite => pgwake,
        Destination::OpenSearch => pgwake.with_opensearch(Search::shared()),
    }
}

/// `costs` alternate between the release and today's binary.
fn report(what: &str, changes: u64, costs: &[Cost]) {
    println!("{what}");
    let [released, today] = [(0, "  released"), (1, "  today")].map(|(nth, name)| {
        let own: Vec<Cost> = costs.iter().skip(nth).step_by(2).copied().collect();
        Cost::report(name, changes, &own)
    });
    println!(
        "  today's rate is {:.2} of the release's",
        released.seconds / today.seconds
    );
}

fn drain(turns: &[PathBuf], workload: Workload, destination: Destination) {
    let database = workload.source();
    let prepare = |binary: &PathBuf| {
        let mut pgwake = pipeline(&database, binary, destination);
        catch_up(&mut pgwake);
        pgwake.stop();
        pgwake
    };
    let pipelines: Vec<Pgwake> = turns.iter().map(prepare).collect();
    workload.load(&database);
    let measure = |mut pgwake: Pgwake| {
        let cost = Cost::of_catching_up(&mut pgwake);
        assert!(pgwake.status()["capture"]["changes"].as_u64().unwrap() >= workload.changes());
        cost
    };
    let costs: Vec<Cost> = pipelines.into_iter().map(measure).collect();
    report(
        &format!("{workload:?} to {destination:?}"),
        workload.changes(),
        &costs,
    );
}

fn copy_and_verify(turns: &[PathBuf]) {
    let database = workload::source(&format!(
        "{TABLE}; INSERT INTO t SELECT {ROW} FROM generate_series(1, {COPIED_ROWS}) g"
    ));
    database.sql("VACUUM");
    let measure = |binary: &PathBuf| {
        let mut pgwake = pipeline(&database, binary, Destination::Sqlite);
        let copy = Cost::of_catching_up(&mut pgwake);
        let verify = || assert_eq!(pgwake.json(&["verify", "t"])[0]["rows"], COPIED_ROWS);
        (
            copy,
            Cost {
                seconds: seconds(verify),
                ..Cost::default()
            },
        )
    };
    let (copies, verifications): (Vec<Cost>, Vec<Cost>) = turns.iter().map(measure).unzip();
    report("First copy to Sqlite", COPIED_ROWS, &copies);
    report("Verify", COPIED_ROWS, &verifications);
}

pub fn against_the_last_release() {
    let pair = [last_release(), env!("CARGO_BIN_EXE_pgwake").into()];
    let turns: Vec<PathBuf> = pair.iter().cycle().take(2 * RUNS).cloned().collect();
    drain(&turns, Workload::Bulk(1_000_000), Destination::Kafka);
    drain(&turns, Workload::Bulk(1_000_000), Destination::Sqlite);
    drain(&turns, Workload::Pgbench(50_000), Destination::Kafka);
    drain(&turns, Workload::Pgbench(50_000), Destination::Sqlite);
    drain(&turns, Workload::Bulk(200_000), Destination::OpenSearch);
    copy_and_verify(&turns);
}

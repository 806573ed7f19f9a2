//! From a commit to a consumer or a reader, and the cost of doing nothing.

use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rdkafka::Message;
use serde_json::{Value, json};

use crate::chart::Chart;
use crate::connect;
use crate::drain::LIKE_DEBEZIUM;
use crate::measure::{RUNS, Samples, cpu_seconds, seconds, shipped};
use crate::support::{Database, Topics, brokers, unique};
use crate::workload::{self, ROW, TABLE};

const TRANSACTIONS: usize = 15_000;
/// The first ones create the topic.
const UNCOUNTED: usize = 3000;

const EVENTS: &str = "CREATE TABLE events (id bigserial PRIMARY KEY, at timestamptz DEFAULT now())";

/// Milliseconds from each commit, in ascending order.
struct Delays {
    to_producer: Vec<f64>,
    to_consumer: Vec<f64>,
}

fn percentile(sorted: &[f64], percent: usize) -> f64 {
    sorted[sorted.len() * percent / 100]
}

/// At 1,000 transactions a second.
fn delays(database: &Database, topics: &Topics, isolation: &str) -> Delays {
    database
        .cluster()
        .write("insert.sql", b"INSERT INTO events DEFAULT VALUES");
    let arguments = format!(
        "--no-vacuum --rate=1000 --transactions={TRANSACTIONS} --protocol=prepared \
         --file=insert.sql"
    );
    let mut load = database
        .cluster()
        .tool("pgbench")
        .args(arguments.split(' '))
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let consumer = topics.consumer("events", isolation);
    let delay = |_| {
        let record = consumer.poll(Duration::from_secs(60)).unwrap().unwrap();
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap()
            .as_secs_f64()
            * 1000.0;
        let value: Value = serde_json::from_slice(record.payload().unwrap()).unwrap();
        let committed = value["source"]["ts_us"].as_f64().unwrap() / 1000.0;
        // The producer's stamp is cut to whole milliseconds.
        let produced = record.timestamp().to_millis().unwrap() as f64 + 0.5;
        (produced - committed, now - committed)
    };
    let (mut to_producer, mut to_consumer): (Vec<f64>, Vec<f64>) = (0..TRANSACTIONS)
        .map(delay)
        .collect::<Vec<_>>()
        .into_iter()
        .skip(UNCOUNTED)
        .unzip();
    assert!(load.wait().unwrap().success());
    to_producer.sort_by(f64::total_cmp);
    to_consumer.sort_by(f64::total_cmp);
    Delays {
        to_producer,
        to_consumer,
    }
}

fn pgwakes_delays(database: &Database, delivery: &str, isolation: &str) -> Delays {
    let flags = [
        &["--store", "none", "--delivery", delivery][..],
        &LIKE_DEBEZIUM,
    ]
    .concat();
    let pgwake = shipped(&database.url, &flags)
        .with_feed(&brokers())
        .started();
    delays(database, &pgwake.topics(), isolation)
}

/// Where the time goes: each line has one wait fewer than the one before.
pub fn step_by_step(_: &mut Chart) {
    let ways = [
        ("exactly-once", "read_committed"),
        ("exactly-once", "read_uncommitted"),
        ("at-least-once", "read_uncommitted"),
    ];
    let run =
        |(delivery, isolation)| pgwakes_delays(&workload::source(EVENTS), delivery, isolation);
    let runs: Vec<[Delays; 3]> = (0..RUNS).map(|_| ways.map(run)).collect();
    for (nth, (delivery, isolation)) in ways.into_iter().enumerate() {
        let over_runs = |figure: fn(&Delays) -> f64| {
            runs.iter()
                .map(|run| figure(&run[nth]))
                .collect::<Samples>()
        };
        println!(
            "{delivery}, {isolation}: to the producer, p50 {:.1} ms; to the consumer, \
             p50 {:.1} ms, p99 {:.1} ms",
            over_runs(|delays| percentile(&delays.to_producer, 50)),
            over_runs(|delays| percentile(&delays.to_consumer, 50)),
            over_runs(|delays| percentile(&delays.to_consumer, 99)),
        );
    }
}

pub fn to_a_consumer(chart: &mut Chart) {
    let connect = chart.connect();
    let pair = |_| {
        let database = workload::source(EVENTS);
        let ours = pgwakes_delays(&database, "exactly-once", "read_committed");
        let name = connect.follow(
            &database,
            json!({"poll.interval.ms": 1, "producer.override.linger.ms": 0}),
        );
        let theirs = delays(&database, &connect::topics(&name), "read_committed");
        connect.remove(&name);
        [ours, theirs]
            .map(|delays| [50, 99].map(|percent| percentile(&delays.to_consumer, percent)))
    };
    let runs: Vec<[[f64; 2]; 2]> = (0..RUNS).map(pair).collect();
    for (nth, name) in ["p50", "p99"].into_iter().enumerate() {
        let [ours, theirs] =
            [0, 1].map(|side| runs.iter().map(|run| run[side][nth]).collect::<Samples>());
        println!("{name}: pgwake {ours:.1} ms, Debezium {theirs:.1} ms");
        chart.ratio(
            &format!("Commit to consumer, {name}: times sooner"),
            theirs.median() / ours.median(),
            Some(2.0),
        );
    }
}

/// A million rows written over 30 seconds. `--logical-messages` turns streaming off.
pub fn to_the_store(chart: &mut Chart) {
    let time = |flags: &[&str]| {
        let database = workload::source(TABLE);
        let pgwake = shipped(
            &database.url,
            &[flags, &["--slot", &unique("bench")]].concat(),
        )
        .started();
        database.sql("BEGIN");
        for first in (0..1_000_000).step_by(10_000) {
            let took = seconds(|| {
                database.sql(&format!(
                    "INSERT INTO t SELECT {ROW} FROM generate_series({first}, {first} + 9999) g"
                ))
            });
            sleep(Duration::from_secs_f64((0.3 - took).max(0.0)));
        }
        let sqlite = pgwake.sqlite();
        let count = |sql: &str| {
            sqlite
                .query_row(sql, [], |row| row.get::<_, u64>(0))
                .unwrap()
        };
        let time = seconds(|| {
            database.sql("COMMIT");
            while count("SELECT count(*) FROM t WHERE id = 999999") == 0 {
                sleep(Duration::from_millis(5));
            }
        });
        assert_eq!(count("SELECT count(*) FROM t"), 1_000_000);
        time
    };
    let runs: Vec<[f64; 2]> = (0..RUNS)
        .map(|_| [time(&[]), time(&["--logical-messages"])])
        .collect();
    let [on, off] = [0, 1].map(|nth| runs.iter().map(|run| run[nth]).collect::<Samples>());
    println!("commit to visible: {on:.2} s with streaming, {off:.2} s without");
    chart.ratio(
        "Commit to visible: times sooner with streaming",
        off.median() / on.median(),
        Some(20.0),
    );
}

pub fn idle(chart: &mut Chart) {
    let database = workload::source(TABLE);
    let pgwake = shipped(&database.url, &[]).with_feed(&brokers()).started();
    // The source logs its running transactions once more, up to 15 s after its last write.
    sleep(Duration::from_secs(20));
    let look = || {
        (
            database.value("SELECT pg_snapshot_xmax(pg_current_snapshot())"),
            database.lsn(),
            pgwake.status()["journal_bytes"].take(),
        )
    };
    let (before, used) = (look(), cpu_seconds(pgwake.pid()));
    sleep(Duration::from_secs(60));
    let percent = (cpu_seconds(pgwake.pid()) - used).max(0.01) / 0.6;
    println!(
        "{percent:.2}% of a core; next xid, WAL and journal: {before:?}, and a minute later {:?}",
        look()
    );
    chart.ratio(
        "Idle CPU: times less than 0.5% of a core",
        0.5 / percent,
        Some(1.0),
    );
}

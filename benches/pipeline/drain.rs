//! A slot's backlog, drained by each contender in turn.

use std::collections::BTreeMap;
use std::process::Stdio;

use serde_json::json;

use crate::chart::Chart;
use crate::connect::{self, Connect};
use crate::measure::{Cost, RUNS, catch_up, seconds, shipped};
use crate::support::{Cluster, Database, Pgwake, Session, Topics, brokers, eventually, unique};
use crate::wire;
use crate::workload::Workload;

/// What drains the slot: the wire limit, a setup of pgwake, or another tool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Contender {
    Wire,
    Journal,
    /// It drains with `Journal`, and is then timed on its own.
    Replay,
    Kafka,
    Sqlite,
    KafkaAndSqlite,
    Debezium,
    Subscription,
}

/// What Debezium is set to send.
pub const LIKE_DEBEZIUM: [&str; 3] = ["--format", "debezium", "--context-headers=false"];

/// One run, whose slot was made before the load.
type Prepared<'a> = Box<dyn FnOnce() -> Cost + 'a>;

struct Race<'a> {
    workload: Workload,
    database: &'a Database,
    connect: Option<&'a Connect>,
}

impl<'a> Race<'a> {
    fn prepare(&'a self, contender: Contender) -> Prepared<'a> {
        let (database, slot) = (self.database, unique("bench"));
        match contender {
            Contender::Wire => {
                let drains = wire::BATCHINGS.map(|batching| {
                    let slot = unique("wire");
                    database.sql(&format!(
                        "SELECT pg_create_logical_replication_slot('{slot}', 'pgoutput')"
                    ));
                    move || {
                        assert!(
                            wire::discard(database.cluster().port, &slot, batching)
                                >= self.workload.changes()
                        )
                    }
                });
                Box::new(|| Cost {
                    seconds: drains.map(seconds).into_iter().fold(f64::MAX, f64::min),
                    ..Cost::default()
                })
            }
            Contender::Debezium => {
                let connect = self.connect.unwrap();
                let name = connect.follow(database, json!({}));
                connect.stop(database, &name);
                Box::new(move || {
                    connect.resume(&name);
                    let cost = connect.measure(&name, ("markers", "start"), ("markers", "\"end"));
                    connect.remove(&name);
                    self.check_topics(
                        &connect::topics(&name),
                        &self
                            .workload
                            .tables()
                            .iter()
                            .map(|_| 0)
                            .collect::<Vec<u64>>(),
                    );
                    cost
                })
            }
            Contender::Subscription => self.subscribe(slot),
            _ => self.pgwake(contender, &slot),
        }
    }

    fn pgwake(&'a self, contender: Contender, slot: &str) -> Prepared<'a> {
        let has_store = matches!(contender, Contender::Sqlite | Contender::KafkaAndSqlite);
        let has_feed = matches!(contender, Contender::Kafka | Contender::KafkaAndSqlite);
        let flags = [
            "--slot",
            slot,
            "--publication",
            "everything",
            "--store",
            if has_store { "sqlite" } else { "none" },
        ];
        let mut pgwake = shipped(&self.database.url, &[&flags[..], &LIKE_DEBEZIUM].concat());
        if has_feed {
            pgwake = pgwake.with_feed(&brokers());
        }
        catch_up(&mut pgwake);
        pgwake.stop();
        let copied: Vec<u64> = self
            .workload
            .tables()
            .iter()
            .map(|(table, _)| count(self.database, table))
            .collect();
        let from = self.database.lsn();
        Box::new(move || {
            let cost = Cost::of_catching_up(&mut pgwake);
            assert_eq!(
                pgwake.status()["capture"]["changes"]
                    .as_u64()
                    .map(|changes| changes >= self.workload.changes()),
                Some(true)
            );
            if has_store {
                self.check_store(&pgwake);
            }
            if has_feed {
                self.check_topics(&pgwake.topics(), &copied);
            }
            if contender != Contender::Replay {
                return cost;
            }
            let replay = || {
                assert!(
                    pgwake
                        .command(&["replay", "--from", &from])
                        .stdout(Stdio::null())
                        .status()
                        .unwrap()
                        .success()
                )
            };
            Cost {
                seconds: seconds(replay),
                ..Cost::default()
            }
        })
    }

    /// Checks each topic's record count. Of many tables, only the first and the last are checked.
    fn check_topics(&self, topics: &Topics, copied: &[u64]) {
        let tables = self.workload.tables();
        for (nth, (table, changes)) in tables
            .iter()
            .enumerate()
            .filter(|(nth, _)| tables.len() < 10 || [0, tables.len() - 1].contains(nth))
        {
            assert_eq!(topics.count(table), copied[nth] + changes, "{table}");
        }
    }

    fn check_store(&self, pgwake: &Pgwake) {
        let sqlite = pgwake.sqlite();
        for (table, _) in self.workload.tables() {
            let stored: u64 = sqlite
                .query_row(&format!("SELECT count(*) FROM {table}"), [], |row| {
                    row.get(0)
                })
                .unwrap();
            assert_eq!(stored, count(self.database, &table));
        }
    }

    /// Prepares a Postgres subscriber, with fsync on as pgwake has.
    fn subscribe(&'a self, slot: String) -> Prepared<'a> {
        let subscriber = Database::on(
            Cluster::new("fsync = on\nwal_level = replica\nmax_wal_size = 8GB"),
            "CREATE TABLE markers (id text PRIMARY KEY)",
        );
        subscriber
            .cluster()
            .run("pgbench", &["--initialize", "--init-steps=dtp"]);
        subscriber.sql(&format!(
            "CREATE SUBSCRIPTION {slot} CONNECTION '{}' PUBLICATION everything",
            self.database.url
        ));
        eventually("the tables are copied", || {
            subscriber.value("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel") == "t"
        });
        subscriber.sql(&format!("ALTER SUBSCRIPTION {slot} DISABLE"));
        eventually("the worker has ended", || {
            subscriber.value("SELECT count(pid) FROM pg_stat_subscription") == "0"
        });
        Box::new(move || {
            let has = |marker: &str| {
                eventually(marker, || {
                    subscriber.value(&format!(
                        "SELECT count(*) FROM markers WHERE id = '{marker}'"
                    )) == "1"
                })
            };
            subscriber.sql(&format!("ALTER SUBSCRIPTION {slot} ENABLE"));
            has("start");
            let cost = Cost {
                seconds: seconds(|| has("end")),
                ..Cost::default()
            };
            assert_eq!(
                count(&subscriber, "pgbench_history"),
                count(self.database, "pgbench_history")
            );
            cost
        })
    }
}

fn count(session: &Session, table: &str) -> u64 {
    session
        .value(&format!("SELECT count(*) FROM {table}"))
        .parse()
        .unwrap()
}

/// Returns each contender's medians.
pub fn race(
    workload: Workload,
    contenders: &[Contender],
    runs: usize,
    connect: Option<&Connect>,
) -> BTreeMap<Contender, Cost> {
    println!("{workload:?}");
    let race = Race {
        workload,
        database: &workload.source(),
        connect,
    };
    let prepared: Vec<Prepared<'_>> = (0..runs)
        .flat_map(|_| contenders)
        .map(|contender| race.prepare(*contender))
        .collect();
    workload.load(race.database);
    let costs: Vec<Cost> = prepared.into_iter().map(|run| run()).collect();
    let report = |(nth, contender): (usize, &Contender)| {
        let own: Vec<Cost> = costs
            .iter()
            .skip(nth)
            .step_by(contenders.len())
            .copied()
            .collect();
        (
            *contender,
            Cost::report(&format!("  {contender:?}"), workload.changes(), &own),
        )
    };
    contenders.iter().enumerate().map(report).collect()
}

fn against_debezium(
    chart: &mut Chart,
    name: &str,
    workload: Workload,
    more: &[Contender],
) -> BTreeMap<Contender, Cost> {
    use Contender::{Debezium, Journal, Kafka, Wire};
    let costs = race(
        workload,
        &[&[Wire, Journal, Kafka, Debezium], more].concat(),
        RUNS,
        Some(chart.connect()),
    );
    let (ours, theirs, has_target) = (costs[&Kafka], costs[&Debezium], !more.is_empty());
    chart.ratio(
        &format!("Capture, {name}: of the wire limit"),
        costs[&Wire].seconds / costs[&Journal].seconds,
        Some(0.9),
    );
    chart.ratio(
        &format!("To Kafka, {name}: times Debezium's rate"),
        theirs.seconds / ours.seconds,
        has_target.then_some(4.0),
    );
    chart.ratio(
        &format!("CPU, {name}: times less than Debezium"),
        theirs.cpu_seconds / ours.cpu_seconds,
        Some(8.0),
    );
    if let Some(all) = costs.get(&Contender::KafkaAndSqlite) {
        chart.ratio(
            &format!("Memory of all stages, {name}: times less"),
            theirs.megabytes / all.megabytes,
            Some(10.0),
        );
    }
    costs
}

pub fn bulk(chart: &mut Chart) {
    let more = [
        Contender::Sqlite,
        Contender::KafkaAndSqlite,
        Contender::Replay,
    ];
    let costs = against_debezium(chart, "bulk", Workload::Bulk(1_000_000), &more);
    chart.ratio(
        "Replay: times the wire limit",
        costs[&Contender::Wire].seconds / costs[&Contender::Replay].seconds,
        Some(3.0),
    );
}

pub fn pgbench(chart: &mut Chart) {
    let more = [
        Contender::Sqlite,
        Contender::KafkaAndSqlite,
        Contender::Subscription,
    ];
    let costs = against_debezium(chart, "pgbench", Workload::Pgbench(100_000), &more);
    chart.ratio(
        "To SQLite, pgbench: times a subscription",
        costs[&Contender::Subscription].seconds / costs[&Contender::Sqlite].seconds,
        Some(1.0),
    );
}

pub fn wide(chart: &mut Chart) {
    against_debezium(chart, "wide rows", Workload::Wide(40_000), &[]);
}

pub fn huge(chart: &mut Chart) {
    against_debezium(chart, "one transaction", Workload::Huge(500_000), &[]);
}

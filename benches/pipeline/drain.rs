//! How fast a slot's backlog is drained, and in how much memory.

use crate::measure::{RUNS, Samples, catch_up, megabytes, seconds, shipped};
use crate::support::{Cluster, Database, Pgwake, brokers, unique};

pub const TABLE: &str = "CREATE TABLE t (id bigint PRIMARY KEY, a int, b int, c numeric(12, 2), d timestamptz, e text, f text, g bool)";
pub const ROW: &str = "g, g % 1000, g / 7, g / 100.0, now(), md5(g::text), 'customer ' || g, g % 2 = 0";

fn database(setup: &str) -> Database {
    Database::on(Cluster::new("max_replication_slots = 20\nmax_wal_size = 4GB"), setup)
}

/// Its slot is made, and it is stopped.
fn prepared(database: &Database, store: bool, feed: bool) -> Pgwake {
    let mut pgwake = shipped(
        &database.url,
        &["--slot", &unique("bench"), "--store", if store { "sqlite" } else { "none" }],
    );
    if feed {
        pgwake = pgwake.with_feed(&brokers());
    }
    catch_up(&mut pgwake);
    pgwake.stop();
    pgwake
}

fn check(pgwake: &Pgwake, table: &str, rows: u64) {
    if pgwake.flag("--store") == "sqlite" {
        assert_eq!(
            pgwake
                .sqlite()
                .query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get::<_, u64>(0))
                .unwrap(),
            rows
        );
    }
    if pgwake.arguments.iter().any(|word| word == "--kafka") {
        assert_eq!(pgwake.topics().count(table), rows);
    }
}

/// Fills the slots once, then drains them in turn.
fn compare(name: &str, database: &Database, changes: u64, (table, rows): (&str, u64), load: impl FnOnce()) {
    let targets = [
        ("journal and clog", false, false),
        ("Kafka", false, true),
        ("SQLite", true, false),
        ("Kafka and SQLite", true, true),
    ];
    let pgwakes: Vec<Pgwake> =
        (0..RUNS).flat_map(|_| targets).map(|(_, store, feed)| prepared(database, store, feed)).collect();
    load();
    let drain = |mut pgwake: Pgwake| {
        let figures = (changes as f64 / catch_up(&mut pgwake), megabytes(pgwake.peak_memory_bytes()));
        check(&pgwake, table, rows);
        figures
    };
    let figures: Vec<(f64, f64)> = pgwakes.into_iter().map(drain).collect();
    for (nth, (target, ..)) in targets.iter().enumerate() {
        let own = || figures.iter().skip(nth).step_by(targets.len());
        let (rate, memory): (Samples, Samples) =
            (own().map(|each| each.0).collect(), own().map(|each| each.1).collect());
        println!("{name} to {target}: {rate} changes a second, peak {memory} MB");
    }
}

pub fn backlog() {
    let bulk = database(TABLE);
    compare("bulk", &bulk, 1_000_000, ("t", 1_000_000), || {
        bulk.sql(&format!("DO $$ BEGIN FOR n IN 0..999 LOOP INSERT INTO t SELECT {ROW} FROM generate_series(n * 1000, n * 1000 + 999) g; COMMIT; END LOOP; END $$"));
    });
    drop(bulk);
    let bank = database("");
    bank.cluster().run("pgbench", &["--initialize", "--quiet", "--scale=2"]);
    bank.sql("ALTER TABLE pgbench_history REPLICA IDENTITY FULL");
    compare("pgbench", &bank, 400_000, ("pgbench_history", 100_000), || {
        bank.cluster()
            .run("pgbench", &["--no-vacuum", "--client=2", "--transactions=50000", "--protocol=prepared"]);
    });
}

pub fn huge_transaction() {
    let database = database(TABLE);
    let mut pgwake = prepared(&database, true, true);
    database.sql(&format!("INSERT INTO t SELECT {ROW} FROM generate_series(1, 5000000) g"));
    let rate = 5e6 / catch_up(&mut pgwake);
    println!(
        "5,000,000 rows in one transaction to Kafka and SQLite: {rate:.0} changes a second, peak {:.0} MB (target 128)",
        megabytes(pgwake.peak_memory_bytes())
    );
    check(&pgwake, "t", 5_000_000);
    let replay = seconds(|| {
        assert!(pgwake.command(&["replay"]).stdout(std::process::Stdio::null()).status().unwrap().success())
    });
    println!("its replay to standard output: {:.0} changes a second", 5e6 / replay);
}

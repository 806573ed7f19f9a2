//! What DDL that touches no row costs, on a large table against a small one.

use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};

use crate::measure::{Samples, catch_up, seconds, shipped};
use crate::support::{Database, Pgwake, brokers, eventually};

const SIZES: [u64; 2] = [10_000, 10_000_000];

/// Each takes a fraction of a second, so more runs are needed than elsewhere.
const RUNS: u64 = 15;

/// A partitioned table, followed into SQLite and Kafka.
struct Followed {
    pgwake: Pgwake,
    database: Database,
}

impl Followed {
    fn new(rows: u64) -> Self {
        let database = Database::new(&format!(
            "CREATE TABLE t (id bigint PRIMARY KEY, note text) PARTITION BY RANGE (id);
             CREATE TABLE loaded PARTITION OF t FOR VALUES FROM (MINVALUE) TO (0);
             INSERT INTO t SELECT -g, 'row ' || g FROM generate_series(1, {rows}) g"
        ));
        let mut pgwake = shipped(&database.url, &["--topic-partitions", "1"]).with_feed(&brokers());
        catch_up(&mut pgwake);
        Self { pgwake, database }
    }

    /// The seconds from the statement until `wait` returns.
    fn time(&self, statement: &str) -> f64 {
        seconds(|| {
            self.database.sql(statement);
            self.pgwake.lines(&["wait", "--timeout", "30m"]);
        })
    }

    /// The rows that the source has read from the table, and the offset at the end of its topic.
    /// pgwake is stopped for it, since a server process may report its reads only when it ends.
    fn totals(&mut self) -> [i64; 2] {
        self.pgwake.stop();
        eventually("it has left", || self.database.followers("true") == 0);
        let read = "SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_user_tables";
        let read = self.database.value(read).parse().unwrap();
        let consumer: BaseConsumer = self.pgwake.topics().config.create().unwrap();
        let marks = consumer.fetch_watermarks(&self.pgwake.alias("t"), 0, Duration::from_secs(30));
        catch_up(&mut self.pgwake);
        [read, marks.unwrap().1]
    }
}

pub fn on_a_large_table() {
    let mut tables = SIZES.map(Followed::new);
    compare("a nullable column", &mut tables, |n| {
        format!("ALTER TABLE t ADD c{n} text")
    });
    compare("an empty partition", &mut tables, |n| {
        format!("CREATE TABLE p{n} PARTITION OF t FOR VALUES FROM ({n}) TO ({n} + 1)")
    });
    for (table, rows) in tables.iter().zip(SIZES) {
        assert_eq!(table.pgwake.json(&["verify"])[0]["rows"], rows);
    }
}

/// Runs each statement on both tables in turn.
fn compare(name: &str, tables: &mut [Followed; 2], statement: fn(u64) -> String) {
    let before = tables.each_mut().map(Followed::totals);
    let run = |n| tables.each_ref().map(|table| table.time(&statement(n)));
    let runs: Vec<[f64; 2]> = (0..RUNS).map(run).collect();
    let [small, large] = [0, 1].map(|nth| {
        let times: Samples = runs.iter().map(|pair| pair[nth] * 1e3).collect();
        let after = tables[nth].totals();
        let [read, sent] = [0, 1].map(|total| after[total] - before[nth][total]);
        let rows = SIZES[nth];
        println!("{name}, {rows} rows: {times} ms, {read} rows read, {sent} sent");
        times.median()
    });
    println!("ratio {:.2}", large / small);
}

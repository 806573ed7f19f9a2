//! Partition maintenance costs the leaf, and a rewrite the table once. What pgwake has read is
//! taken from the source's statistics, and what it has sent from the topics.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::support::{
    Database, Pgwake, Record, Session, assert_mentions, brokers, eventually, unique,
};

const PARTITION_JOBS: [&str; 2] = [
    "a partition was attached",
    "a partition may have been truncated",
];

/// Watches one table: which of its leaves pgwake reads, and what its topic gets.
struct Meter<'a> {
    source: &'a Session,
    table: &'a str,
    /// By OID.
    reads: BTreeMap<String, u64>,
    records: usize,
}

impl<'a> Meter<'a> {
    /// `source` counts for nothing in the statistics from here on. The first copy is waited for.
    fn new(source: &'a Session, pgwake: &Pgwake, table: &'a str) -> Self {
        let mut meter = Self {
            source,
            table,
            reads: BTreeMap::new(),
            records: 0,
        };
        meter.new_reads(count(source, table));
        meter.new_records(pgwake);
        meter
    }

    /// The rows read from each table whose name starts like ours, since this was last asked. A
    /// connection reports late, so this waits until there are `expected` in all.
    fn new_reads(&mut self, expected: u64) -> BTreeMap<String, u64> {
        let query = format!(
            "SELECT concat_ws(' ', relid, relname, seq_tup_read + coalesce(idx_tup_fetch, 0))
             FROM pg_stat_user_tables WHERE relname = '{0}' OR starts_with(relname, '{0}_')",
            self.table
        );
        let mut new = BTreeMap::new();
        eventually("the source has counted the rows that were read", || {
            for line in self.source.column(&query) {
                let words: Vec<&str> = line.split(' ').collect();
                let total: u64 = words[2].parse().unwrap_or(0);
                let before = self.reads.insert(words[0].into(), total).unwrap_or(0);
                if total > before {
                    *new.entry(words[1].into()).or_default() += total - before;
                }
            }
            new.values().sum::<u64>() >= expected
        });
        new
    }

    /// Each of these leaves has been read once, and no other at all.
    #[track_caller]
    fn assert_read(&mut self, leaves: &str) {
        let rows = |leaf: &str| (leaf.to_string(), count(self.source, leaf));
        let mut expected: BTreeMap<String, u64> = leaves.split_whitespace().map(rows).collect();
        expected.retain(|_, rows| *rows > 0);
        assert_eq!(self.new_reads(expected.values().sum()), expected);
    }

    /// How many records of each kind the topic has got, like `d2 r10`.
    fn new_records(&mut self, pgwake: &Pgwake) -> String {
        let records = pgwake.topics().changes(self.table);
        let mut counts: BTreeMap<String, usize> = BTreeMap::new();
        for record in &records[self.records..] {
            let op = record.json()["op"].as_str().unwrap().into();
            *counts.entry(op).or_default() += 1;
        }
        self.records = records.len();
        let counts = counts.iter().map(|(op, count)| format!("{op}{count}"));
        Vec::from_iter(counts).join(" ")
    }

    /// Store and topic equal the source, at the cost of reading `leaves` and sending `records`.
    #[track_caller]
    fn assert_cost(&mut self, pgwake: &Pgwake, leaves: &str, records: &str) {
        assert_everywhere(self.source, pgwake, self.table);
        assert_eq!(self.new_records(pgwake), records);
        self.assert_read(leaves);
    }

    #[track_caller]
    fn run(&mut self, pgwake: &Pgwake, steps: &[Step]) {
        for (statements, leaves, records) in steps {
            eprintln!("{statements}");
            self.source.sql(statements);
            self.assert_cost(pgwake, leaves, records);
        }
    }
}

/// Statements, the leaves that are read for them, and the records that are sent.
type Step = (&'static str, &'static str, &'static str);

/// A database whose own session counts for nothing in the statistics.
fn unmetered(setup: &str) -> Database {
    Database::shared(&format!("SET track_counts = off;\n{setup}"))
}

fn count(source: &Session, table: &str) -> u64 {
    let query = format!("SELECT count(*) FROM {table}");
    source.value(&query).parse().unwrap()
}

#[track_caller]
fn assert_everywhere(source: &Session, pgwake: &Pgwake, table: &str) {
    pgwake.assert_equal(source, &[table]);
    source.assert_rows(table, &pgwake.topics().upserted(table));
}

fn behind(pgwake: &Pgwake) -> BTreeSet<String> {
    let topics = pgwake.status()["topics_behind"].take();
    let table = |topic: &Value| topic["table"].as_str().unwrap().replace("public.", "");
    topics.as_array().unwrap().iter().map(table).collect()
}

/// `r` has an integer key, with a hash level and a default. `l` has a key of several columns, and
/// `bag` has none. Each has a leaf that is never to be read.
const TREES: &str = "
    CREATE TABLE r (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
    CREATE TABLE r_still PARTITION OF r FOR VALUES FROM (MINVALUE) TO (0);
    CREATE TABLE r_a PARTITION OF r FOR VALUES FROM (0) TO (100);
    CREATE TABLE r_b PARTITION OF r FOR VALUES FROM (100) TO (200);
    CREATE TABLE r_h PARTITION OF r FOR VALUES FROM (200) TO (300) PARTITION BY HASH (id);
    CREATE TABLE r_h0 PARTITION OF r_h FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE r_h1 PARTITION OF r_h FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE TABLE r_rest PARTITION OF r DEFAULT;
    INSERT INTO r SELECT first + g, 'old'
        FROM unnest('{-100, 0, 100, 200, 900}'::int[]) first, generate_series(0, 9) g;
    CREATE TABLE l (v text, region text, at timestamptz, PRIMARY KEY (at, region))
        PARTITION BY LIST (region);
    CREATE TABLE l_still PARTITION OF l FOR VALUES IN ('north', 'it''s');
    CREATE TABLE l_east PARTITION OF l FOR VALUES IN ('east');
    CREATE TABLE l_west PARTITION OF l FOR VALUES IN ('west') PARTITION BY RANGE (at);
    CREATE TABLE l_old PARTITION OF l_west FOR VALUES FROM (MINVALUE) TO ('2000-01-01');
    CREATE TABLE l_new PARTITION OF l_west FOR VALUES FROM ('2000-01-01') TO (MAXVALUE);
    INSERT INTO l SELECT 'old', region, at FROM unnest('{it''s, east, west}'::text[]) region,
        unnest('{0044-03-15 BC, 1999-12-31 23:59:59.9, 2000-01-01, infinity}'::timestamptz[]) at;
    CREATE TABLE bag (kind int, v text) PARTITION BY LIST (kind);
    CREATE TABLE bag_still PARTITION OF bag FOR VALUES IN (1);
    CREATE TABLE bag_null PARTITION OF bag FOR VALUES IN (2, NULL);
    ALTER TABLE bag REPLICA IDENTITY FULL; ALTER TABLE bag_still REPLICA IDENTITY FULL;
    ALTER TABLE bag_null REPLICA IDENTITY FULL;
    INSERT INTO bag VALUES (1, 'a'), (1, 'a'), (2, 'a'), (2, 'a'), (NULL, 'b')";

const OF_RANGES: [Step; 11] = [
    (
        "CREATE TABLE r_made PARTITION OF r FOR VALUES FROM (300) TO (400); \
         CREATE TABLE r_empty (LIKE r); \
         ALTER TABLE r ATTACH PARTITION r_empty FOR VALUES FROM (400) TO (500)",
        "",
        "",
    ),
    (
        "CREATE TABLE r_loaded (gone int, v text, id int NOT NULL); \
         ALTER TABLE r_loaded DROP gone; \
         INSERT INTO r_loaded SELECT 'new', generate_series(500, 506); \
         ALTER TABLE r ATTACH PARTITION r_loaded FOR VALUES FROM (500) TO (600)",
        "r_loaded",
        "r7",
    ),
    ("ALTER TABLE r DETACH PARTITION r_b", "r_rest", "d10"),
    (
        "DELETE FROM r_b WHERE id = 100; \
         ALTER TABLE r ATTACH PARTITION r_b FOR VALUES FROM (100) TO (200)",
        "r_b",
        "r9",
    ),
    (
        "ALTER TABLE r DETACH PARTITION r_a; UPDATE r_a SET v = 'out' WHERE id = 1; \
         DELETE FROM r_a WHERE id = 2; INSERT INTO r_a VALUES (99); \
         ALTER TABLE r ATTACH PARTITION r_a FOR VALUES FROM (0) TO (100)",
        "r_a r_rest",
        "d1 r2",
    ),
    ("VACUUM FULL r_h1", "r_h1", ""),
    ("TRUNCATE r_b; INSERT INTO r VALUES (101)", "r_b", "c1 d8"),
    ("DROP TABLE r_loaded", "r_rest", "d7"),
    (
        "CREATE TABLE r_brief PARTITION OF r FOR VALUES FROM (600) TO (700); \
         INSERT INTO r VALUES (600), (601); DROP TABLE r_brief",
        "r_rest",
        "c2 d2",
    ),
    (
        "ALTER TABLE r DETACH PARTITION r_rest; \
         CREATE TABLE r_moved PARTITION OF r FOR VALUES FROM (900) TO (903); \
         WITH moved AS (DELETE FROM r_rest WHERE id < 903 RETURNING *) INSERT INTO r TABLE moved; \
         ALTER TABLE r ATTACH PARTITION r_rest DEFAULT",
        "r_moved r_rest",
        "c3",
    ),
    (
        "CREATE TABLE r_tree (LIKE r) PARTITION BY LIST (id); \
         CREATE TABLE r_one PARTITION OF r_tree FOR VALUES IN (701); \
         CREATE TABLE r_others PARTITION OF r_tree DEFAULT; \
         INSERT INTO r_tree SELECT generate_series(700, 719); \
         ALTER TABLE r ATTACH PARTITION r_tree FOR VALUES FROM (700) TO (800)",
        "r_one r_others",
        "r20",
    ),
];

const OF_LISTS: [Step; 2] = [
    (
        "ALTER TABLE l DETACH PARTITION l_east CONCURRENTLY",
        "",
        "d4",
    ),
    ("DROP TABLE l_old", "", "d2"),
];

const OF_THE_BAG: [Step; 2] = [
    (
        "ALTER TABLE bag DETACH PARTITION bag_null; INSERT INTO bag_null VALUES (2, 'a'); \
         DELETE FROM bag_null WHERE kind IS NULL; \
         ALTER TABLE bag ATTACH PARTITION bag_null FOR VALUES IN (2, NULL)",
        "bag_null",
        "d1 r1",
    ),
    ("DROP TABLE bag_null", "", "d3"),
];

/// Leaves `l_new` half detached.
fn cancel_a_detach(database: &Database) {
    let reader = database.session();
    reader.sql("SET track_counts = off;\nBEGIN; SELECT FROM l");
    let detaching = database.session();
    let pending = "SELECT FROM pg_inherits WHERE inhdetachpending";
    let cancel = format!(
        "SELECT pg_cancel_backend({})",
        detaching.value("SELECT pg_backend_pid()")
    );
    std::thread::scope(|scope| {
        let statement = "ALTER TABLE l_west DETACH PARTITION l_new CONCURRENTLY";
        scope.spawn(move || detaching.attempt(statement).unwrap_err());
        eventually("the detach waits", || {
            database.value(&format!("SELECT EXISTS ({pending})")) == "t"
        });
        database.sql(&cancel);
    });
}

#[test]
fn partition_maintenance_reads_the_leaf_and_sends_what_changed() {
    let database = unmetered(TREES);
    let tables = ["--table", "r", "--table", "l", "--table", "bag"];
    let pgwake = Pgwake::feed(&database, &tables).expecting_repairs(&PARTITION_JOBS);
    let [mut r, mut l, mut bag] = ["r", "l", "bag"].map(|it| Meter::new(&database, &pgwake, it));
    r.run(&pgwake, &OF_RANGES);
    let hashed = format!("d{}", count(&database, "r_h0"));
    database.sql("DROP TABLE r_h0");
    r.assert_cost(&pgwake, "r_rest r_others", &hashed);
    l.run(&pgwake, &OF_LISTS);
    cancel_a_detach(&database);
    l.assert_cost(&pgwake, "", "d2");
    let finalize = "ALTER TABLE l_west DETACH PARTITION l_new FINALIZE";
    l.run(&pgwake, &[(finalize, "", "")]);
    bag.run(&pgwake, &OF_THE_BAG);

    // Under writes, to rows that the store does not have yet.
    let mut held = pgwake.arm("table-read");
    database.sql(
        "CREATE TABLE r_busy (LIKE r); INSERT INTO r_busy SELECT generate_series(800, 819); \
         ALTER TABLE r ATTACH PARTITION r_busy FOR VALUES FROM (800) TO (900)",
    );
    for (round, next) in ["backfill-batch-prepared", "job-ending"].iter().enumerate() {
        let reached = held.reached();
        database.sql(&format!(
            "UPDATE r SET v = 'busy' WHERE id IN (800 + {round}, -100); \
             DELETE FROM r WHERE id = 805 + {round}; INSERT INTO r VALUES (830 + {round}); \
             UPDATE r SET id = 50 + {round} WHERE id = 810 + {round}"
        ));
        held = pgwake.arm(next);
        drop(reached);
    }
    drop(held.reached());
    assert_everywhere(&database, &pgwake, "r");
    assert_eq!(r.new_records(&pgwake), "c4 d4 r16 u4");
    assert_eq!(r.new_reads(20), [("r_busy".into(), 20)].into());

    // A partition that no poll has seen takes the values of one that has left.
    let held = pgwake.arm("job-beginning");
    database.sql("DROP TABLE r_busy");
    let held = held.reached();
    database.sql("CREATE TABLE r_heir PARTITION OF r FOR VALUES FROM (800) TO (900)");
    drop(held);
    assert_everywhere(&database, &pgwake, "r");
    assert_eq!(r.new_records(&pgwake), "d18");

    // Bounds that the rows do not fit would have the other leaf's rows deleted.
    database.sql(
        "UPDATE pg_class c SET relpartbound = other.relpartbound FROM pg_class other
         WHERE (c.relname, other.relname) IN (('r_a', 'r_b'), ('r_b', 'r_a'));
         VACUUM FULL r_a",
    );
    assert_everywhere(&database, &pgwake, "r");
    assert_eq!(r.new_records(&pgwake), "");
    assert_mentions(&pgwake.log(), &["does not fit its partitions' bounds"]);
    for meter in [&mut l, &mut bag] {
        meter.assert_read("");
    }
}

#[test]
fn partition_maintenance_while_pgwake_is_stopped_reads_no_other_leaf() {
    let database = unmetered(TREES);
    let tables = ["--table", "r", "--table", "l", "--table", "bag"];
    let mut pgwake = Pgwake::feed(&database, &tables).expecting_repairs(&PARTITION_JOBS);
    let [mut r, mut l, mut bag] = ["r", "l", "bag"].map(|it| Meter::new(&database, &pgwake, it));
    pgwake.stop();
    for (statements, ..) in OF_RANGES.iter().chain(&OF_LISTS).chain(&OF_THE_BAG) {
        database.sql(statements);
    }
    cancel_a_detach(&database);
    pgwake.start();
    let read = "r_a r_b r_h1 r_moved r_rest r_one r_others";
    r.assert_cost(&pgwake, read, "c6 d12 r22");
    l.assert_cost(&pgwake, "", "d8");
    bag.assert_cost(&pgwake, "", "d3");
}

#[test]
fn leaves_are_read_through_filters_and_roots_and_beneath_keys_that_cannot_be_routed() {
    let database = Database::new(
        "SET track_counts = off;
         CREATE TABLE t (id int, region text, v text, hidden text, PRIMARY KEY (id, region))
             PARTITION BY RANGE (id);
         CREATE TABLE t_still PARTITION OF t FOR VALUES FROM (0) TO (10);
         CREATE TABLE t_a PARTITION OF t FOR VALUES FROM (10) TO (20);
         CREATE TABLE t_m PARTITION OF t FOR VALUES FROM (20) TO (30) PARTITION BY LIST (region);
         CREATE TABLE t_x PARTITION OF t_m FOR VALUES IN ('0');
         CREATE TABLE t_y PARTITION OF t_m FOR VALUES IN ('1');
         INSERT INTO t SELECT g, g % 2 FROM generate_series(0, 29) g;
         CREATE ROLE app LOGIN REPLICATION; GRANT SELECT ON t TO app",
    );
    let has_filters = database.version() >= 15;
    let (entry, sent) = match has_filters {
        true => ("(id, region, v) WHERE (id % 10 <> 9)", ["r9", "d9", "d4"]),
        false => ("", ["r10", "d10", "d5"]),
    };
    database.sql(&format!(
        "CREATE PUBLICATION p FOR TABLE t {entry} WITH (publish_via_partition_root)"
    ));
    let arguments = [
        ["--publication", "p"],
        ["--hash-column", "public.t.region"],
        ["--hash-key", "a long text that only this test knows"],
    ];
    let pgwake = Pgwake::new(
        &database.url.replace("postgres@", "app@"),
        arguments.as_flattened(),
    );
    let pgwake = pgwake.with_feed(&brokers()).started();
    pgwake.expect_repairs(&PARTITION_JOBS);
    let mut meter = Meter::new(&database, &pgwake, "t");
    let steps = [
        (
            "CREATE TABLE t_b (hidden text, v text, region text NOT NULL, id int NOT NULL); \
             INSERT INTO t_b SELECT 'h', 'v', 'r', generate_series(30, 39); \
             ALTER TABLE t ATTACH PARTITION t_b FOR VALUES FROM (30) TO (40)",
            "t_b t_x t_y",
        ),
        ("DROP TABLE t_a", "t_x t_y"),
        ("DROP TABLE t_y", "t_x"),
    ];
    for ((statements, leaves), records) in steps.into_iter().zip(sent) {
        database.sql(statements);
        pgwake.wait();
        assert_eq!(meter.new_records(&pgwake), records);
        meter.assert_read(leaves);
    }
    pgwake.lines(&["verify", "--hash-key", arguments[2][1]]);
}

#[test]
fn without_a_store_only_attached_leaves_are_read() {
    let database = unmetered(TREES);
    let arguments = ["--table", "r", "--table", "bag", "--store", "none"];
    let pgwake = Pgwake::feed(&database, &arguments).expecting_repairs(&PARTITION_JOBS);
    let [mut r, mut bag] = ["r", "bag"].map(|it| Meter::new(&database, &pgwake, it));
    for (statements, leaves, records) in [OF_RANGES[0], OF_RANGES[1], ("VACUUM FULL r_a", "", "")] {
        database.sql(statements);
        pgwake.wait();
        assert_eq!(r.new_records(&pgwake), records);
        r.assert_read(leaves);
    }
    assert_eq!(behind(&pgwake), [].into());
    // Consumers may have the rows of a keyless leaf already, and a truncate comes before all rows.
    database.sql(&format!("DROP TABLE r_a; {}", OF_THE_BAG[0].0));
    pgwake.wait();
    assert_eq!(bag.new_records(&pgwake), "r5 t1");
    database.assert_rows("bag", &pgwake.topics().upserted("bag"));
    assert_eq!(r.new_records(&pgwake), "");
    r.assert_read("");
    assert!(pgwake.log().contains("consumers get no deletes"));
}

const REWRITE_JOBS: [&str; 2] = ["it was rewritten", "its columns changed"];

#[test]
fn a_rewrite_reads_the_table_once_and_sends_the_rows_that_differ() {
    let database = unmetered(
        "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT g, g
             FROM generate_series(1, 40) g;
         CREATE TABLE bag (n int); ALTER TABLE bag REPLICA IDENTITY FULL;
         INSERT INTO bag SELECT g / 2 FROM generate_series(1, 10) g",
    );
    let pgwake = Pgwake::feed(&database, &["--resend-limit", "45"]);
    pgwake.expect_repairs(&REWRITE_JOBS);
    let [mut t, mut bag] = ["t", "bag"].map(|it| Meter::new(&database, &pgwake, it));
    t.run(
        &pgwake,
        &[
            (
                "ALTER TABLE t ALTER id TYPE int8, ALTER n TYPE int8",
                "t",
                "",
            ),
            (
                "ALTER TABLE t ALTER n TYPE int USING least(n, 37)",
                "t",
                "r3",
            ),
            (
                "ALTER TABLE t ALTER id TYPE int USING id + 2",
                "t",
                "d2 r38",
            ),
            ("ALTER TABLE t ADD c float8 DEFAULT random()", "t", "r40"),
        ],
    );
    bag.run(
        &pgwake,
        &[
            ("ALTER TABLE bag ALTER n TYPE int8", "bag", ""),
            (
                "ALTER TABLE bag ALTER n TYPE int USING n % 5",
                "bag",
                "d1 r1",
            ),
            ("ALTER TABLE bag ALTER n TYPE text", "bag", "r10 t1"),
        ],
    );

    // No text gives the old keys under the new type.
    database.sql("ALTER TABLE t ALTER id TYPE text");
    t.assert_cost(&pgwake, "t", "d40 r40");

    // Over the limit the store is mended, and consumers get nothing until they are backfilled.
    database.sql("ALTER TABLE t ALTER id TYPE text USING id || 'x'");
    pgwake.assert_equal(&database, &["t"]);
    assert!(!t.new_records(&pgwake).contains('r'));
    t.assert_read("t");
    assert_eq!(behind(&pgwake), ["t".into()].into());
    pgwake.lines(&["backfill", "t"]);
    assert_everywhere(&database, &pgwake, "t");
    assert_eq!(behind(&pgwake), [].into());
}

#[test]
fn a_large_table_is_sampled_and_then_read_once() {
    // One row to a page. At this rate, a table of over 640 pages is large.
    let database = unmetered(
        "CREATE TABLE t (id int PRIMARY KEY, n int, pad text DEFAULT repeat('x', 700), big text)
             WITH (fillfactor = 10, autovacuum_enabled = off);
         INSERT INTO t SELECT g, g FROM generate_series(1, 700) g",
    );
    let mut pgwake = Pgwake::feed(&database, &["--backfill-rate", "1000"]);
    pgwake.expect_repairs(&REWRITE_JOBS);
    let mut t = Meter::new(&database, &pgwake, "t");
    let sample = 70;
    database.sql("ALTER TABLE t ALTER n TYPE int8");
    assert_everywhere(&database, &pgwake, "t");
    assert_eq!(t.new_records(&pgwake), "");
    assert_eq!(
        t.new_reads(700 + sample),
        [("t".into(), 700 + sample)].into()
    );

    // The stream takes keys that the store has from before the rewrite, and moves rows about.
    let held = pgwake.arm("backfill-batch-prepared");
    database.sql("ALTER TABLE t ALTER id TYPE int USING id + 10");
    let held = held.reached();
    database.sql(
        "INSERT INTO t VALUES (1, 0), (2, 0);\nDELETE FROM t WHERE id IN (1, 700);
         UPDATE t SET n = -1 WHERE id IN (2, 600, 705)",
    );
    drop(held);
    assert_everywhere(&database, &pgwake, "t");
    let read = t.new_reads(690 + sample)["t"];
    assert!(read <= 702 + sample, "{read} rows were read");

    // A row that moves out of the way of the backfill has a TOAST value that the stream leaves out.
    database.sql(
        "UPDATE t SET big = (SELECT string_agg(md5(g::text), '') FROM generate_series(1, 300) g)
         WHERE id = 650",
    );
    let held = pgwake.arm("backfill-batch-prepared");
    database
        .sql("ALTER TABLE t ALTER big TYPE text USING big || 'c', ALTER n TYPE int USING n + 1");
    // From the second chunk on, the journal has the pages that are to be read.
    let first = held.reached();
    let held = pgwake.arm("table-read");
    drop(first);
    let held = held.reached();
    database.sql(
        "ALTER TABLE t ALTER pad SET STORAGE PLAIN;
         UPDATE t SET pad = repeat('y', 7500) WHERE id = 650",
    );
    pgwake.kill_and_start();
    drop(held);
    assert_everywhere(&database, &pgwake, "t");
}

#[test]
fn a_keyless_table_is_not_sent_again_without_a_truncate_nor_begun_with_one() {
    let database = Database::shared(
        "CREATE TABLE bag (n int); ALTER TABLE bag REPLICA IDENTITY FULL;
         INSERT INTO bag VALUES (1), (1), (2)",
    );
    let slot = unique("slot");
    let debezium = ["--format", "debezium", "--slot", &slot];
    let stored = Pgwake::feed(&database, &debezium);
    let storeless = Pgwake::feed(&database, &["--store", "none"]);
    let both = [&stored, &storeless];
    for pgwake in both {
        pgwake.expect_repairs(&[REWRITE_JOBS[0], REWRITE_JOBS[1], "it joined"]);
    }
    database.sql(
        "ALTER TABLE bag ALTER n TYPE int USING n + 5; \
         CREATE TABLE new (n int); ALTER TABLE new REPLICA IDENTITY FULL; \
         INSERT INTO new VALUES (1), (1)",
    );
    stored.assert_equal(&database, &["bag", "new"]);
    storeless.wait();
    let ops = |pgwake: &Pgwake, table: &str| {
        let op = |record: Record| {
            let value = record.json();
            value.get("payload").unwrap_or(&value)["op"]
                .as_str()
                .unwrap()
                .to_string()
        };
        String::from_iter(pgwake.topics().records(table).into_iter().map(op))
    };
    assert_eq!(both.map(|pgwake| ops(pgwake, "new")), ["rr", "rr"]);
    assert_eq!(both.map(|pgwake| ops(pgwake, "bag")), ["rrr", "rrrtrrr"]);
    assert_eq!(behind(&stored), ["bag".into()].into());
    stored.lines(&["backfill", "bag"]);
    assert_eq!(ops(&stored, "bag"), "rrrtrrr");
    assert_eq!(behind(&stored), [].into());
}

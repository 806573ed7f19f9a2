//! Backfill, repair and `--resync`, as Kafka's consumers see them, and while writes go on.

use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::support::{
    BANK, Bank, Database, Pgwake, Search, Session, assert_mentions, brokers, eventually, free_port,
};

/// Runs `work` while another connection runs `statement` again and again.
fn under_writes(database: &Database, statement: &str, work: impl FnOnce()) {
    let (done, url) = (AtomicBool::new(false), &database.url);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let session = Session::open(url);
            session.sql("SELECT setseed(0.5)");
            for _ in (0..10_000).take_while(|_| !done.load(Ordering::SeqCst)) {
                session.sql(statement);
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        work();
        done.store(true, Ordering::SeqCst);
    });
}

#[test]
fn a_repair_sends_only_what_differs_with_keys_of_any_type() {
    let database = Database::shared(
        r#"CREATE TYPE pair AS (a text, b int);
        CREATE TABLE t (id int, at timestamptz DEFAULT '2020-01-02 03:04:05.5+00 BC',
                        tags text[] DEFAULT '{{"a \"b",NULL}}',
                        p pair DEFAULT ('x,\', NULL),
                        f float8 DEFAULT 1e30, b bool DEFAULT true, v text,
                        PRIMARY KEY (id, at, tags, p, f, b));
        INSERT INTO t (id) SELECT generate_series(1, 100); CREATE PUBLICATION p FOR TABLE t"#,
    );
    let pgwake = Pgwake::feed(&database, &["--publication", "p"]);
    database.unseen(
        "DELETE FROM t WHERE id = 1; UPDATE t SET v = 'new' WHERE id = 2; INSERT INTO t VALUES (0)",
    );
    assert_eq!(
        pgwake.output(&["verify", "--repair"]).status.code(),
        Some(1)
    );
    pgwake.assert_equal(&database, &["t"]);
    let story: Vec<String> = pgwake.topics().story("t")[100..]
        .iter()
        .map(|record| record[..8].into())
        .collect();
    assert_eq!(
        story,
        [r#"d{"id":1"#, r#"-{"id":1"#, r#"r{"id":0"#, r#"r{"id":2"#]
    );
    database.assert_rows("t", &pgwake.topics().upserted("t"));
}

#[test]
fn repairs_overwrite_no_newer_change() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, n int, big text); \
         ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
         CREATE TABLE bag (n int); CREATE TABLE ring (id int PRIMARY KEY DEFERRABLE, v int);
         ALTER TABLE bag REPLICA IDENTITY FULL; ALTER TABLE ring REPLICA IDENTITY FULL;
         INSERT INTO t SELECT g, 0, repeat('a', 2500) FROM generate_series(1, 30) g; \
             INSERT INTO ring SELECT g, g FROM generate_series(0, 4) g;
         INSERT INTO bag SELECT g % 4 FROM generate_series(1, 30) g; \
             CREATE PUBLICATION p FOR TABLE t, bag, ring",
    );
    let pgwake = Pgwake::feed(&database, &["--publication", "p"]);
    let churn =
        "UPDATE t SET n = n + 1 WHERE random() < 0.1; UPDATE t SET id = -id WHERE random() < 0.02;
        UPDATE bag SET n = (n + 1) % 4 WHERE random() < 0.05; UPDATE ring SET id = (id + 1) % 5";
    for (round, command) in [
        &["verify", "--repair"][..],
        &["backfill", "t"],
        &["backfill", "bag"],
        &["backfill", "ring"],
    ]
    .into_iter()
    .enumerate()
    {
        if round < 2 {
            database.unseen("UPDATE t SET big = big || 'b'");
        }
        if round % 2 == 0 {
            database.unseen("INSERT INTO bag SELECT 1 FROM generate_series(1, 3)");
        }
        if round % 3 == 0 {
            database.unseen("UPDATE ring SET v = v + 10");
        }
        under_writes(&database, churn, || {
            assert_eq!(
                pgwake.output(command).status.code(),
                Some(i32::from(round == 0))
            )
        });
        pgwake.assert_equal(&database, &["t", "bag", "ring"]);
    }
    let counters = |rows: Vec<String>| -> Vec<String> {
        rows.iter()
            .map(|row| format!("{}}}", row.split(",\"big\"").next().unwrap()))
            .collect()
    };
    database.assert_rows(
        "(SELECT id, n FROM t)",
        &counters(pgwake.topics().upserted("t")),
    );
    database.assert_rows("bag", &pgwake.topics().upserted("bag"));
}

#[test]
fn a_backfill_under_load_resumes_after_a_kill_and_tears_no_transaction() {
    let database = Bank::create();
    let mut pgwake = Pgwake::feed(&database, &[]);
    let bank = Bank::start(&database, 60);
    let mut command = pgwake
        .command(&["backfill", "pgbench_accounts"])
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let sums = "SELECT (SELECT sum(abalance) FROM pgbench_accounts) - (SELECT sum(bbalance) \
                FROM pgbench_branches)";
    let sqlite = pgwake.sqlite();
    eventually("the backfill is half done", || {
        pgwake.status()["backfills"][0]["pages_done"].as_u64() >= Some(768)
    });
    pgwake.kill();
    command.wait().unwrap();
    pgwake.start();
    eventually("the backfill is done", || {
        assert_eq!(sqlite.query_row(sums, [], |row| row.get(0)), Ok(0));
        pgwake.log().contains("in sync with the source again")
    });
    drop(bank);
    pgwake.assert_equal(&database, &BANK);
    let records = pgwake.topics().records("pgbench_accounts");
    let reread = records
        .iter()
        .filter(|record| record.value.as_ref().unwrap().contains("incremental"))
        .count();
    let updates = records.len() - reread - 100_000;
    assert!(
        reread >= 100_000 - updates && reread <= 100_000 + 2 * updates,
        "{reread} rows were read again, beside {updates} updates"
    );
    database.assert_rows(
        "pgbench_accounts",
        &pgwake.topics().upserted("pgbench_accounts"),
    );
}

#[test]
fn a_store_in_another_process_is_swept() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t SELECT g, repeat('x', \
         500) FROM generate_series(1, 10000) g; CREATE PUBLICATION p FOR TABLE t",
    );
    let capture = Pgwake::feed(
        &database,
        &[
            "--publication",
            "p",
            "--journal",
            "kafka",
            "--stage",
            "capture",
        ],
    );
    let apply = capture
        .beside(&database.url, &["--journal", "kafka", "--stage", "apply"])
        .started();
    database.unseen("DELETE FROM t WHERE id % 3 = 0");
    database.sql("VACUUM t");
    assert_mentions(
        &apply.error(&["backfill", "t"]),
        &["capture runs elsewhere"],
    );
    // Updated rows move into the room that the deleted ones left.
    under_writes(
        &database,
        "UPDATE t SET v = v || 'y' WHERE id = (SELECT (random() * 10000)::int)",
        || drop(capture.lines(&["backfill", "t"])),
    );
    apply.assert_equal(&database, &["t"]);
}

#[test]
fn a_large_partial_first_copy_is_kept_and_finished() {
    let database = Database::new(
        "CREATE TABLE a (id int PRIMARY KEY, v text); INSERT INTO a SELECT g, \
                        repeat('x', 1000) FROM generate_series(1, 70000) g;
        CREATE TABLE b (id int PRIMARY KEY); INSERT INTO b VALUES (1)",
    );
    let mut pgwake = Pgwake::new(&database.url, &["--copy-workers", "2"]).with_feed(&brokers());
    pgwake.start();
    let journal = pgwake.dir().join("journal");
    let bytes = || {
        journal
            .read_dir()
            .into_iter()
            .flatten()
            .map(|file| file.unwrap().metadata().unwrap().len())
            .sum::<u64>()
    };
    while bytes() < 22_000_000 {
        assert!(!pgwake.log().contains("error"), "it halted");
    }
    pgwake.kill();
    let slot = database.value("SELECT confirmed_flush_lsn FROM pg_replication_slots");
    pgwake.expect_repairs(&["its first copy is not done"]);
    database
        .sql("DELETE FROM a WHERE id IN (1, 69999); UPDATE a SET v = 'new' WHERE id IN (2, 70000)");
    pgwake.start();
    pgwake.assert_equal(&database, &["a", "b"]);
    assert_mentions(
        &pgwake.log(),
        &[
            "2 tables are left to backfill",
            &format!("streaming from {slot}"),
        ],
    );
    let records = pgwake.topics().story("a");
    assert_eq!(
        records
            .iter()
            .filter(|record| record.starts_with('r'))
            .collect::<std::collections::HashSet<_>>()
            .len(),
        69_999
    );
    assert!(records.len() < 70_010, "{} records", records.len());
    for table in ["a", "b"] {
        database.assert_rows(table, &pgwake.topics().upserted(table));
    }
}

#[test]
fn resync_after_a_lost_slot_sends_only_the_differences() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t SELECT generate_series(1, 100)",
    );
    let mut pgwake = Pgwake::feed(&database, &["--slot", "s"]);
    let prepared = database.transaction(
        "UPDATE t SET v = 'prepared' WHERE id = 2",
        "PREPARE TRANSACTION 'g'",
    );
    pgwake.wait();
    pgwake.stop();
    database.sql(
        "SELECT pg_drop_replication_slot('s');\nCOMMIT PREPARED 'g';\nDELETE FROM t WHERE id = 1",
    );
    assert_mentions(&pgwake.refusal(), &["no longer exists", "--resync"]);
    pgwake.lines(&["run", "--resync", "--until", "now"]);
    assert_eq!(
        pgwake.topics().story("t")[100..],
        [r#"d{"id":1}"#, r#"-{"id":1}"#, r#"r{"id":2}"#]
    );
    pgwake.start();
    database.sql("UPDATE t SET v = 'later' WHERE id = 2");
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(
        (pgwake.xid_state(prepared), &pgwake.status()["hidden"]),
        ("committed".into(), &json!([]))
    );
}

#[test]
fn a_scheduled_verification_is_in_the_metrics_and_can_repair() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); \
         CREATE PUBLICATION p FOR TABLE t",
    );
    let address = format!("127.0.0.1:{}", free_port());
    let mut pgwake = Pgwake::follow(
        &database,
        &[
            "--publication",
            "p",
            "--verify-every",
            "200ms",
            "--listen",
            &address,
        ],
    );
    let has = |line: &str| {
        Search::new(&format!("http://{address}"))
            .raw("GET", "metrics", &[])
            .is_some_and(|(_, text)| String::from_utf8_lossy(&text).contains(line))
    };
    database.unseen("INSERT INTO t VALUES (2)");
    eventually("the missing row is found", || {
        has("pgwake_verify_differences{kind=\"missing\"} 1")
    });
    pgwake.stop();
    pgwake.add(&["--verify-repair"]);
    pgwake.start();
    eventually("it is repaired", || {
        has("pgwake_verify_differences{kind=\"missing\"} 0")
    });
    pgwake.assert_equal(&database, &["t"]);
}

#[test]
fn a_table_that_cannot_be_read_stays_stale_and_blocks_no_other() {
    let database = Database::new(
        "CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int PRIMARY KEY); \
         INSERT INTO b VALUES (1);
        CREATE ROLE app LOGIN REPLICATION; GRANT SELECT ON a TO app; \
            CREATE PUBLICATION p FOR TABLE a",
    );
    let pgwake = Pgwake::new(
        &database.url.replace("postgres@", "app@"),
        &["--publication", "p"],
    )
    .started();
    pgwake.expect_repairs(&["public.b: it joined"]);
    database.sql("ALTER PUBLICATION p ADD TABLE b; INSERT INTO a VALUES (1)");
    assert_mentions(
        &pgwake.error(&["wait"]),
        &["cannot backfill public.b", "GRANT SELECT"],
    );
    assert_eq!(pgwake.json(&["query", "a"]), [json!({"id": 1})]);
    database.sql("GRANT SELECT ON b TO app");
    pgwake.assert_equal(&database, &["a", "b"]);
}

#[test]
fn writes_that_a_publication_of_all_tables_missed_are_repaired() {
    let database =
        Database::new("CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION p FOR ALL TABLES");
    let mut pgwake = Pgwake::follow(&database, &["--publication", "p"]);
    pgwake.stop();
    pgwake.expect_repairs(&[
        "it may have been unlogged",
        "its place in the publication changed",
    ]);
    database
        .sql("ALTER TABLE t SET UNLOGGED;\nINSERT INTO t VALUES (1);\nALTER TABLE t SET LOGGED");
    pgwake = pgwake.started();
    pgwake.assert_equal(&database, &["t"]);

    pgwake.stop();
    database
        .sql("DROP PUBLICATION p;\nINSERT INTO t VALUES (2);\nCREATE PUBLICATION p FOR ALL TABLES");
    assert_mentions(
        &pgwake.refusal(),
        &["does not exist", "pg_drop_replication_slot"],
    );
    database.drop_slot();
    pgwake.add(&["--resync"]);
    pgwake.started().assert_equal(&database, &["t"]);
}

#[test]
fn without_a_store_a_lost_partition_is_a_warning_or_a_halt() {
    let database = Database::shared(
        "CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id); \
         CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
         CREATE TABLE p2 PARTITION OF p DEFAULT; INSERT INTO p VALUES (1), (2)",
    );
    let mut pgwake = Pgwake::feed(&database, &["--store", "none"]);
    database.sql("TRUNCATE p1");
    pgwake.wait();
    assert_mentions(
        &pgwake.log(),
        &[
            "public.p: a partition may have been truncated",
            "no deletes",
        ],
    );
    pgwake.stop();
    pgwake.expect_repairs(&["a partition may have been truncated"]);
    database.sql("DROP TABLE p2");
    pgwake.add(&["--on-schema-change", "halt"]);
    assert_mentions(
        &pgwake.refusal(),
        &["public.p: a partition may have been truncated"],
    );
}

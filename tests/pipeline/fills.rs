//! Backfills for one destination, and of some rows.

use serde_json::Value;

use crate::support::{Consumer, Database, Pgwake, assert_mentions, brokers, eventually, position};

const TABLES: &str = "
    CREATE TABLE t (id int PRIMARY KEY, v text, card text);
    INSERT INTO t SELECT g, repeat('v', 400), 'c' FROM generate_series(1, 300) g;
    CREATE TABLE log (n int); ALTER TABLE log REPLICA IDENTITY FULL;
    INSERT INTO log VALUES (1), (1), (2)";

fn versions(pgwake: &Pgwake, table: &str) -> usize {
    pgwake.json(&["inspect", table]).len()
}

fn consumer(pgwake: &Pgwake, table: &str) -> Consumer {
    let records = pgwake.topics().records(table);
    Consumer::of(records, &mut fastrand::Rng::with_seed(1))
}

#[test]
fn each_destination_is_filled_alone_whatever_happens_meanwhile() {
    let database = Database::shared(TABLES);
    // At this rate, a step reads ten pages.
    let flags = ["--first-copy=false", "--backfill-rate", "500"];
    let pgwake = Pgwake::new(&database.url, &flags).expecting_repairs(&["store"]);
    let mut pgwake = pgwake.with_feed(&brokers()).started();
    let topics = pgwake.topics();
    database.sql("UPDATE t SET v = 'a' WHERE id = 1; INSERT INTO log VALUES (3)");
    pgwake.assert_equal(&database, &["t", "log"]);
    assert_eq!(topics.story("t"), [r#"u{"id":1}"#]);
    assert_eq!(topics.story("log"), ["c"]);

    // The feed's fill is killed midway, with writes on both sides of where it is.
    pgwake.expect_repairs(&[]);
    let stored = versions(&pgwake, "t") + versions(&pgwake, "log");
    let held = pgwake.arm("backfill-batch-prepared");
    let mut asked = pgwake.command(&["backfill", "--all", "--to", "feed"]);
    let mut asked = asked.spawn().unwrap();
    let held = held.reached();
    database.sql("UPDATE t SET v = 'b' WHERE id IN (2, 299); DELETE FROM t WHERE id IN (3, 298)");
    let status = pgwake.status();
    assert_eq!(status["backfills"], serde_json::json!([]));
    assert_eq!(status["resends"].as_array().unwrap().len(), 2);
    pgwake.kill();
    drop(held);
    asked.wait().unwrap();
    pgwake.start();
    pgwake.assert_equal(&database, &["t", "log"]);
    for table in ["t", "log"] {
        consumer(&pgwake, table).assert_equal(&database, table);
    }
    assert_eq!(
        versions(&pgwake, "t") + versions(&pgwake, "log"),
        stored + 2
    );

    // The store's fill mends what only it has wrong.
    let sent = topics.count("t") + topics.count("log");
    database.unseen("DELETE FROM t WHERE id = 4; UPDATE t SET v = 'c' WHERE id = 5");
    pgwake.lines(&["backfill", "--all", "--to", "store"]);
    pgwake.assert_equal(&database, &["t", "log"]);
    assert_eq!(topics.count("t") + topics.count("log"), sent);
    pgwake.lines(&["backfill", "t", "--to", "feed"]);
    pgwake.wait();
    consumer(&pgwake, "t").assert_equal(&database, "t");

    // A store that is not filled yet knows none of the keys that a TRUNCATE takes.
    pgwake.stop();
    std::fs::remove_file(pgwake.dir().join("store.sqlite")).unwrap();
    pgwake.expect_repairs(&["the store "]);
    let held = pgwake.arm("job-beginning");
    pgwake.start();
    let held = held.reached();
    database.sql("TRUNCATE t; INSERT INTO t VALUES (7, 'again')");
    drop(held);
    pgwake.assert_equal(&database, &["t", "log"]);
    consumer(&pgwake, "t").assert_equal(&database, "t");

    // Nor are they kept for a feed that is off.
    pgwake.stop();
    pgwake.expect_repairs(&["there was no feed"]);
    database.sql("TRUNCATE t; INSERT INTO t VALUES (8, 'again')");
    pgwake.lines(&["run", "--kafka", "none", "--until", "now"]);
    let pgwake = pgwake.started();
    consumer(&pgwake, "t").assert_equal(&database, "t");
}

#[test]
fn a_condition_picks_the_rows_and_can_do_nothing_else() {
    let database = Database::shared(TABLES);
    let pgwake = Pgwake::feed(&database, &["--redact-column", "public.t.card"]);
    let since_the_copy = || pgwake.topics().story("t").split_off(300);
    database.unseen("UPDATE t SET v = 'new' WHERE id <= 3");
    let backfill = |more: &[&str]| {
        pgwake.lines(&[&["backfill", "t"], more].concat());
        pgwake.wait();
    };
    backfill(&["--to", "feed", "--where", "id = 1 -- one"]);
    backfill(&["--to", "store", "--where", "id = 2"]);
    backfill(&["--where", "v = 'new' AND id > 2"]);
    assert_eq!(since_the_copy(), [r#"r{"id":1}"#, r#"r{"id":3}"#]);
    let id = |row: &String| serde_json::from_str::<Value>(row).unwrap()["id"].clone();
    let changed = pgwake.lines(&["query", "t", "--where", "v=new"]);
    assert_eq!(Vec::from_iter(changed.iter().map(id)), [2, 3]);
    assert_eq!(pgwake.lines(&["query", "t"]).len(), 300);

    for (table, condition, parts) in [
        ("t", "card = 'a-secret'", &["card", "no mask"][..]),
        ("t", "true) OR (true", &["does not fit public.t"]),
        ("t", "true; DELETE FROM t", &["does not fit public.t"]),
        ("t", "id", &["boolean"]),
        ("t", "1 / (id - 7) = 1", &["failed on public.t", "division"]),
        ("log", "n = 1", &["no key", "without --where"]),
    ] {
        let refusal = pgwake.error(&["backfill", table, "--where", condition]);
        assert_mentions(&refusal, parts);
    }
    pgwake.wait();
    assert_eq!(since_the_copy().len(), 2);
    pgwake.assert_nowhere("a-secret");
}

#[test]
fn a_sweep_spares_a_skipped_row_and_a_table_that_was_away_is_filled() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, v text); CREATE TABLE away (LIKE t INCLUDING ALL);
         INSERT INTO t VALUES (1), (2); INSERT INTO away VALUES (3);
         CREATE PUBLICATION p FOR TABLE t, away",
    );
    let flags = [
        "--publication",
        "p",
        "--first-copy=false",
        "--store",
        "sqlite",
    ];
    let expected = ["the store ", "the topics ", "it joined"];
    let pgwake = Pgwake::new(&database.url, &flags).expecting_repairs(&expected);
    let mut pgwake = pgwake.started();
    database.sql("ALTER PUBLICATION p DROP TABLE away");
    pgwake.wait();
    pgwake.stop();
    pgwake.arguments[2] = "--first-copy=true".into();
    pgwake.add(&["--dead-letter", "letters.jsonl"]);
    let pgwake = pgwake.with_feed(&brokers()).started();
    database.sql("ALTER PUBLICATION p ADD TABLE away");
    pgwake.wait();
    consumer(&pgwake, "away").assert_equal(&database, "away");

    database.sql("UPDATE t SET v = repeat('x', 1600000) WHERE id = 2");
    pgwake.lines(&["backfill", "t", "--to", "feed"]);
    pgwake.wait();
    let story = pgwake.topics().story("t");
    assert_eq!(story, [r#"r{"id":1}"#, r#"r{"id":2}"#, r#"r{"id":1}"#]);

    // The feed misses a delete, and comes back while that table is left out.
    let mut pgwake = pgwake;
    pgwake.lines(&["detach", "feed"]);
    let refusal = pgwake.error(&["backfill", "t", "--to", "feed"]);
    assert_mentions(&refusal, &["is detached"]);
    database.sql("UPDATE t SET v = NULL; DELETE FROM away; INSERT INTO away VALUES (4)");
    let deleted_at = position(&database.lsn());
    eventually("the delete is applied", || {
        pgwake.lines(&["query", "away"]) == [r#"{"id":4,"v":null}"#]
    });
    pgwake.stop();
    pgwake.add(&["--exclude", "public.away", "--journal-max-size", "64kB"]);
    pgwake.start();
    eventually("the journal is trimmed", || {
        (0..3).for_each(|_| database.sql("UPDATE t SET v = repeat('x', 70000)"));
        let from = &pgwake.status()["retained"]["from"];
        from.as_str()
            .is_some_and(|from| position(from) > deleted_at)
    });
    let refusal = pgwake.error(&["tables", "--remove", "away"]);
    assert_mentions(&refusal, &["resume feed"]);
    pgwake.lines(&["resume", "feed"]);
    pgwake.wait();
    pgwake.stop();
    pgwake.set("--exclude", "none");
    let pgwake = pgwake.started();
    consumer(&pgwake, "away").assert_equal(&database, "away");
}

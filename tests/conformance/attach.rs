//! A store comes, goes and is lost while the pipeline lives on. Consumers notice none of it.

use serde_json::Value;

use crate::support::{
    Database, NOISE, Pgwake, SMALL_JOURNAL, assert_mentions, brokers, eventually, sorted,
};

const TABLES: &str = "
    CREATE TABLE t (id int PRIMARY KEY, n int, big text);
    ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
    INSERT INTO t SELECT g, 0, repeat('b', 2500) FROM generate_series(1, 20) g;
    CREATE TABLE bag (n int); ALTER TABLE bag REPLICA IDENTITY FULL;
    INSERT INTO bag VALUES (1), (1), (2);
    CREATE TABLE gone (id int PRIMARY KEY); INSERT INTO gone VALUES (1);
    CREATE TABLE r (id int PRIMARY KEY) PARTITION BY LIST (id);
    CREATE TABLE r1 PARTITION OF r FOR VALUES IN (1);
    CREATE TABLE r2 PARTITION OF r FOR VALUES IN (2);
    INSERT INTO r VALUES (1), (2)";
const ALL: [&str; 3] = ["t", "bag", "r"];

/// Large enough to be streamed.
fn large(first: u32) -> String {
    format!(
        "BEGIN; INSERT INTO t SELECT g, 0, repeat('s', 500) \
         FROM generate_series({first}, {first} + 199) g"
    )
}

fn records(pgwake: &Pgwake) -> [u64; 3] {
    ALL.map(|table| pgwake.topics().count(table))
}

/// Starts the stopped pipeline. The store must come right by such fills alone, with nothing sent.
#[track_caller]
fn assert_filled(pgwake: &mut Pgwake, database: &Database, reason: &str) {
    let (sent, steps) = (records(pgwake), pgwake.job_steps().len());
    pgwake.expect_repairs(&[reason]);
    pgwake.start();
    pgwake.assert_equal(database, &ALL);
    assert!(pgwake.job_steps().len() > steps);
    assert_eq!(records(pgwake), sent);
    pgwake.expect_repairs(&[]);
}

fn has_staged(pgwake: &Pgwake, xid: u64) -> bool {
    let hidden = pgwake.status()["hidden"].take();
    hidden.as_array().unwrap().iter().any(|it| it["xid"] == xid)
}

#[test]
fn a_store_is_added_turned_off_and_on_lost_and_damaged() {
    let database = Database::new(&format!("{TABLES}; {NOISE}"));
    let mut pgwake = Pgwake::new(&database.url, &SMALL_JOURNAL).with_feed(&brokers());
    let store = (pgwake.search.as_ref()).map_or("sqlite".into(), |search| search.url.clone());
    pgwake.set("--store", "none");
    pgwake = pgwake.started().expecting_repairs(&["public.r: "]);

    // The journal has all, but no job has removed the row that left.
    database.sql("DROP TABLE r2");
    pgwake.wait();
    pgwake.stop();
    pgwake.set("--store", &store);
    assert_filled(&mut pgwake, &database, "went on without this store");

    // It is off while its staged work commits, a table goes, and the journal is trimmed.
    let (early, late) = (database.session(), database.session());
    early.sql(&format!("{}; DELETE FROM t WHERE id = 1", large(100)));
    let xid = early.xid();
    early.sql("PREPARE TRANSACTION 'early'");
    pgwake.wait();
    assert!(has_staged(&pgwake, xid));
    pgwake.stop();
    pgwake.set("--store", "none");
    pgwake = pgwake.started();
    database.sql(
        "COMMIT PREPARED 'early';
         DROP TABLE gone; ALTER TABLE t ADD note text; DELETE FROM bag WHERE n = 2",
    );
    let (in_hole, snapshot) = (
        database.lsn(),
        database.value("SELECT pg_current_snapshot()"),
    );
    database.sql("UPDATE t SET n = 1, note = 'new' WHERE id = 2");
    pgwake.trim_journal(&database);
    // These began before the store is back, and end afterwards.
    late.sql(&format!("{}; UPDATE t SET n = 3 WHERE id = 3", large(400)));
    late.sql("PREPARE TRANSACTION 'late'");
    late.sql("BEGIN; DELETE FROM t WHERE id = 4; PREPARE TRANSACTION 'undone'");
    pgwake.wait();
    pgwake.stop();
    pgwake.set("--store", &store);
    assert_filled(&mut pgwake, &database, "has missed changes");
    assert!(!has_staged(&pgwake, xid));
    assert_mentions(&pgwake.error(&["query", "gone"]), &["gone"]);
    eventually("the dropped table is not shown", || !pgwake.shows("gone"));
    for past in [["--as-of", &in_hole], ["--snapshot", &snapshot]] {
        let error = pgwake.error(&[&["query", "t"][..], &past].concat());
        assert_mentions(&error, &["is before"]);
    }
    let unchanged = pgwake.json(&["inspect", "t", "--where", "id=5"]);
    assert_eq!(Vec::from_iter(unchanged.iter().map(|it| &it["xmin"])), [2]);

    // It is lost, with those two still open. The fill outlasts a kill.
    pgwake.stop();
    pgwake.lose_store_file();
    if let Some(search) = &pgwake.search {
        search.call("DELETE", &format!("{}-*", pgwake.prefix), Value::Null);
    }
    pgwake.expect_repairs(&["the store is new"]);
    let job = pgwake.arm("job-beginning");
    pgwake.start();
    let job = job.reached();
    let unfilled = database.lsn();
    let tables = pgwake.status()["tables"].take();
    let tables = tables.as_array().unwrap();
    assert!(tables.len() == 4 && tables.iter().all(|it| it["stale"] == "the store is new"));
    let error = pgwake.error(&["query", "t", "--as-of", &unfilled]);
    assert!(!pgwake.shows("t"));
    assert_mentions(&error, &["being filled", "pgwake wait"]);
    pgwake.kill();
    drop(job);
    assert_filled(&mut pgwake, &database, "the store is new");
    let error = pgwake.error(&["query", "t", "--as-of", &unfilled]);
    assert_mentions(&error, &["before the store was filled"]);
    let (whole, rows) = (database.lsn(), sorted(database.rows("t")));
    database.sql("COMMIT PREPARED 'late';\nROLLBACK PREPARED 'undone'");
    pgwake.assert_equal(&database, &ALL);
    assert_eq!(
        sorted(pgwake.json(&["query", "t", "--as-of", &whole])),
        rows
    );
    pgwake.vacuum();
    assert_eq!(pgwake.status()["hidden"], Value::Array(Vec::new()));
    pgwake.lines(&["verify"]);

    // The same within one process.
    pgwake.expect_repairs(&["has missed changes"]);
    pgwake.lines(&["detach", "apply"]);
    database.sql("DELETE FROM t WHERE id = 8");
    pgwake.trim_journal(&database);
    pgwake.lines(&["resume", "apply"]);
    pgwake.assert_equal(&database, &ALL);

    // Old rows are turned on; then off, for one row's change, and on again. They are in the
    // version index, wherever the documents are.
    let rounds = [(1, 6), (2, 7)].into_iter();
    for (round, id) in rounds.take(if pgwake.search.is_some() { 0 } else { 2 }) {
        pgwake.stop();
        pgwake.add(&["--full-rows"]);
        let steps = pgwake.job_steps().len();
        assert_filled(&mut pgwake, &database, "old rows");
        let is_of_bag = |step: &String| step.starts_with("public.bag");
        assert_eq!(
            pgwake.job_steps()[steps..].iter().any(is_of_bag),
            round == 1
        );
        let old = database.rows(&format!("(SELECT * FROM t WHERE id = {id})"));
        database.sql(&format!("UPDATE t SET n = n + 1 WHERE id = {id}"));
        pgwake.wait();
        let last = pgwake.topics().records("t").pop().unwrap().json();
        assert_eq!(last["before"], old[0]);
        pgwake.stop();
        pgwake.arguments.retain(|word| word != "--full-rows");
        pgwake.add(&["--full-rows=false"]);
        pgwake.start();
        database.sql("UPDATE t SET n = n + 1 WHERE id = 7");
        pgwake.wait();
        pgwake.arguments.pop();
    }

    pgwake.stop();
    std::fs::write(pgwake.dir().join("store.sqlite"), "damaged").unwrap();
    assert_mentions(&pgwake.refusal(), &["store.sqlite", "`pgwake rebuild`"]);
    pgwake.lines(&["rebuild"]);
    assert_filled(&mut pgwake, &database, "store");
    eventually("the damaged one is gone", || {
        !pgwake.dir().join("store.former").exists()
    });
    assert_eq!(database.slots().len(), 1);
}

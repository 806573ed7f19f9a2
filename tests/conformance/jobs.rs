//! A backfill or a repair loses nothing, whatever is written or altered while it runs.

use std::process::{Child, Stdio};

use crate::support::{Database, Pgwake, assert_mentions};

fn start(pgwake: &Pgwake, command: &[&str]) -> Child {
    pgwake
        .command(command)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap()
}

#[track_caller]
fn assert_everywhere(pgwake: &Pgwake, database: &Database, table: &str) {
    pgwake.assert_equal(database, &[table]);
    database.assert_rows(table, &pgwake.topics().upserted(table));
}

#[test]
fn a_keyless_backfill_keeps_what_is_written_at_each_of_its_steps() {
    // Two batches.
    let database = Database::shared(
        "CREATE TABLE log (n int, pad text); ALTER TABLE log REPLICA IDENTITY FULL;
         INSERT INTO log SELECT g, repeat('x', 1000) FROM generate_series(1, 2500) g",
    );
    let pgwake = Pgwake::feed(&database, &[]);
    let mut held = pgwake.arm("table-read");
    let mut backfill = start(&pgwake, &["backfill", "log"]);
    for (round, next) in (1..).zip([
        "backfill-batch-prepared",
        "backfill-batch-written",
        "backfill-batch-prepared",
        "job-ending",
    ]) {
        let reached = held.reached();
        database.sql(&format!(
            "INSERT INTO log VALUES (-{round}), (-{round}), (0), (1);
             UPDATE log SET n = n + 10000 WHERE n IN ({round} + 10, 2500 - {round}, 1 - {round});
             DELETE FROM log WHERE n IN ({round} + 20, 2400 - {round})"
        ));
        held = pgwake.arm(next);
        drop(reached);
    }
    drop(held.reached());
    assert!(backfill.wait().unwrap().success());
    assert_everywhere(&pgwake, &database, "log");
}

#[test]
fn a_partition_that_is_attached_while_a_repair_ends_is_not_forgotten() {
    let database = Database::shared(
        "CREATE TABLE p (id int PRIMARY KEY) PARTITION BY RANGE (id); \
         CREATE TABLE a (LIKE p INCLUDING ALL);
         CREATE TABLE b (LIKE p INCLUDING ALL);
         INSERT INTO a SELECT generate_series(0, 99); \
             INSERT INTO b SELECT generate_series(100, 199)",
    );
    let pgwake = Pgwake::feed(&database, &["--table", "p"])
        .expecting_repairs(&["p: a partition was attached"]);
    let ending = pgwake.arm("job-ending");
    database.sql("ALTER TABLE p ATTACH PARTITION a FOR VALUES FROM (0) TO (100)");
    let ending = ending.reached();
    // So that both needs make the very same job.
    database.sql("ALTER TABLE p ATTACH PARTITION b FOR VALUES FROM (100) TO (200)");
    drop(ending);
    assert_everywhere(&pgwake, &database, "p");
}

#[test]
fn a_value_that_the_stream_omits_while_a_repair_ends_is_fetched_even_after_a_kill() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, big text); ALTER TABLE t ALTER big SET STORAGE \
         EXTERNAL;
         INSERT INTO t SELECT -g, repeat(g::text, 9000) FROM generate_series(1, 3) g;
         CREATE PUBLICATION p FOR TABLE t WHERE (id > 0)",
    );
    let mut pgwake = Pgwake::feed(&database, &["--publication", "p"])
        .expecting_repairs(&["\"big\" was not sent"]);
    let ending = pgwake.arm("job-ending");
    database.sql("UPDATE t SET id = 1 WHERE id = -1");
    let ending = ending.reached();
    // The second statement changes the catalog in a way that needs nothing.
    database.sql("UPDATE t SET id = 2 WHERE id = -2;\nALTER TABLE t ALTER big SET NOT NULL");
    let ended = pgwake.arm("job-ended");
    drop(ending);
    let ended = ended.reached();
    pgwake.kill_and_start();
    drop(ended);
    pgwake.wait();
    let published = "(SELECT * FROM t WHERE id > 0)";
    database.assert_rows(published, &pgwake.lines(&["query", "t"]));
    database.assert_rows(published, &pgwake.topics().upserted("t"));
}

#[test]
fn a_second_live_row_under_an_immediate_key_has_the_table_repaired() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, v text); CREATE TABLE whole (id text PRIMARY \
         KEY, v text);
         ALTER TABLE whole REPLICA IDENTITY FULL; CREATE PUBLICATION p FOR TABLE t, whole;
         INSERT INTO t VALUES (1, 'old'), (2, 'old'), (3, 'old'); INSERT INTO whole TABLE t",
    );
    let pgwake = Pgwake::feed(&database, &["--publication", "p"]);
    pgwake.expect_repairs(&["under a key that the store already has"]);
    database.unseen("DELETE FROM t WHERE id = 3; DELETE FROM whole WHERE id = '1'");
    database.sql(
        "INSERT INTO t VALUES (3, 'new'); UPDATE whole SET id = '1', v = 'moved' WHERE id = '2'",
    );
    assert_everywhere(&pgwake, &database, "t");
    assert_everywhere(&pgwake, &database, "whole");
    assert_mentions(
        &pgwake.log(),
        &["public.t is stale", "public.whole is stale"],
    );
}

#[test]
fn a_backfill_waits_out_a_lock_with_nothing_held() {
    let database =
        Database::shared("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let pgwake = Pgwake::follow(&database, &[]);
    let locking = database.session();
    locking.sql("BEGIN; LOCK t");
    let mut backfill = start(&pgwake, &["backfill", "t"]);
    crate::support::eventually("it says what it waits for", || {
        pgwake.status()["backfills"][0]["obstacle"]
            .as_str()
            .is_some_and(|cause| cause.contains("gave way"))
    });
    locking.sql("INSERT INTO t VALUES (2); COMMIT");
    assert!(backfill.wait().unwrap().success());
    pgwake.assert_equal(&database, &["t"]);
}

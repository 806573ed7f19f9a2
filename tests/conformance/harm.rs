//! pgwake does not make the application wait or fail, and leaves nothing behind on the source.

use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use crate::support::{Cluster, Database, Pgwake, Session, assert_mentions, brokers, eventually};

/// Matches a connection that is idle with a snapshot. Walsenders are left out, since theirs belongs
/// to the slot.
const HOLDS_SNAPSHOT: &str =
    "backend_type = 'client backend' AND state LIKE 'idle in%' AND backend_xmin IS NOT NULL";

/// Takes its locks in both orders, as in a deadlock with a reader that goes from partition to
/// partition.
const MAINTENANCE: [&str; 12] = [
    "BEGIN; TRUNCATE p_2; SELECT pg_sleep(0.3); TRUNCATE p_1; COMMIT",
    "VACUUM FULL pg_type",
    "INSERT INTO p SELECT generate_series(1, 1999)",
    "VACUUM FULL pg_index",
    "CREATE TABLE p_3 PARTITION OF p FOR VALUES FROM (2000) TO (3000); INSERT INTO p VALUES (2000)",
    "VACUUM FULL pg_class",
    "BEGIN; LOCK big; SELECT pg_sleep(0.3); ALTER TABLE small ADD c int; \
     ALTER TABLE small DROP c; COMMIT",
    "ALTER TABLE p DETACH PARTITION p_3 CONCURRENTLY",
    "VACUUM FULL pg_attribute",
    "DROP TABLE p_3",
    "VACUUM FULL small",
    "UPDATE big SET v = 'new' WHERE id % 1000 = 0",
];

/// The application has one connection, so any lock that it waits for is pgwake's.
fn maintain(url: &str, done: &AtomicBool) -> usize {
    let application = Session::open(url);
    application.sql("SET lock_timeout = '2s'");
    let rounds = (0..200).take_while(|_| !done.load(SeqCst));
    rounds
        .inspect(|_| {
            MAINTENANCE
                .iter()
                .for_each(|statements| application.sql(statements))
        })
        .count()
}

#[test]
fn ddl_beside_copy_backfill_and_verify_meets_no_deadlock_and_no_long_wait() {
    let database = Database::new(
        "CREATE TABLE big (id int PRIMARY KEY, v text); CREATE TABLE small (LIKE big INCLUDING ALL);
         INSERT INTO big SELECT g, repeat('x', 500) FROM generate_series(1, 20000) g; \
             INSERT INTO small VALUES (1);
         CREATE TABLE p (id int PRIMARY KEY) PARTITION BY RANGE (id);
         CREATE TABLE p_1 PARTITION OF p FOR VALUES FROM (0) TO (1000);
         CREATE TABLE p_2 PARTITION OF p FOR VALUES FROM (1000) TO (2000)",
    );
    let mut pgwake = Pgwake::new(
        &database.url,
        &["--table", "big,small,p", "--verify-every", "1s"],
    );
    pgwake.expect_repairs(&["public.p: ", "public.small: ", "its first copy is not done"]);
    let done = AtomicBool::new(false);
    let url = &database.url;
    let rounds = std::thread::scope(|scope| {
        let application = scope.spawn(|| maintain(url, &done));
        pgwake.start();
        eventually("the first copy is over", || {
            pgwake.log().contains("streaming from")
        });
        let slowly = ["verify", "--rate", "4000", "--timeout", "2s"];
        let mut verify = pgwake
            .command(&slowly)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        pgwake.lines(&["backfill", "big"]);
        pgwake.lines(&["verify", "big"]);
        done.store(true, SeqCst);
        let rounds = application.join().unwrap();
        verify.wait().unwrap();
        rounds
    });
    assert!(rounds > 0);
    assert!(!database.cluster().log().contains("deadlock detected"));
    pgwake.assert_equal(&database, &["big", "small", "p"]);
}

#[test]
fn a_reader_of_partitions_yields_to_a_session_that_locks_them_in_the_other_order() {
    let database = Database::shared(
        "CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id); \
         CREATE TABLE p_1 PARTITION OF p FOR VALUES IN (1);
         CREATE TABLE p_2 PARTITION OF p FOR VALUES IN (2); INSERT INTO p VALUES (1), (2)",
    );
    let pgwake = Pgwake::follow(&database, &[])
        .expecting_repairs(&["p: a partition may have been truncated"]);
    let reading = pgwake.arm("scan-stretch");
    let mut verify = pgwake
        .command(&["verify"])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let reading = reading.reached();
    let application = database.session();
    application.sql("SET lock_timeout = '2s'; BEGIN; TRUNCATE p_2");
    drop(reading);
    eventually("verify waits for the second partition", || {
        database.followers("wait_event = 'relation'") > 0
    });
    application.sql("TRUNCATE p_1; ROLLBACK");
    assert!(verify.wait().unwrap().success());
}

#[test]
fn a_first_start_behind_a_lock_leaves_nothing_when_it_gives_up_or_is_killed() {
    let database =
        Database::new("CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int PRIMARY KEY)");
    let holder = database.session();
    holder.sql("BEGIN; LOCK b");
    let mut pgwake = Pgwake::new(&database.url, &["--source-timeout", "3s"]);
    pgwake.start();
    eventually("it waits for the lock", || {
        database.followers("wait_event = 'relation'") == 1
    });
    database.sql("SET lock_timeout = '2s'; ALTER TABLE a ADD c int");
    assert_mentions(&pgwake.halt(), &["public.b", "holds a lock", "pg_locks"]);
    eventually("its connections are gone", || {
        database.followers("true") == 0
    });
    holder.sql("COMMIT");
    assert_eq!(
        (database.publications(), database.slots()),
        (vec![], vec![])
    );

    holder.sql("BEGIN; INSERT INTO a VALUES (1)");
    pgwake.start();
    eventually("the slot waits", || {
        database.followers("wait_event = 'transactionid'") == 1
    });
    pgwake.kill();
    eventually("its connections and the slot are gone", || {
        database.followers("true") == 0 && database.slots().is_empty()
    });
}

#[track_caller]
fn updates_work_again(database: &Database, table: &str) {
    eventually("the application can update", || {
        database
            .attempt(&format!("UPDATE {table} SET id = id WHERE id = 1"))
            .is_ok()
    });
}

#[test]
fn a_table_that_loses_its_key_is_unpublished_under_autovacuum() {
    // This vacuum would take a quarter of an hour.
    let database = Database::on(
        Cluster::new("autovacuum = on\nautovacuum_naptime = 1s"),
        "CREATE TABLE t (id int PRIMARY KEY, pad char(1000) DEFAULT '') WITH \
         (autovacuum_enabled = off,
             autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1);
         INSERT INTO t SELECT generate_series(1, 14000)",
    );
    let mut pgwake = Pgwake::follow(&database, &[]);
    pgwake.stop();
    database.sql("ALTER TABLE t DROP CONSTRAINT t_pkey, SET (autovacuum_enabled = on)");
    eventually("autovacuum is running", || {
        database.value("SELECT count(*) FROM pg_stat_progress_vacuum WHERE relid = 't'::regclass")
            == "1"
    });
    assert_mentions(
        &database
            .attempt("UPDATE t SET id = id WHERE id = 1")
            .unwrap_err(),
        &["replica identity"],
    );
    let publication = database.value("SELECT oid FROM pg_publication");
    pgwake.start();
    updates_work_again(&database, "t");
    assert_eq!(
        database.value("SELECT oid FROM pg_publication"),
        publication,
        "autovacuum yielded"
    );
}

#[test]
fn it_is_unpublished_under_a_lock_that_never_yields_and_no_other_table_is_read() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE other (id serial PRIMARY KEY); \
         INSERT INTO t VALUES (1)",
    );
    let mut pgwake = Pgwake::feed(&database, &[]);
    pgwake.stop();
    database.sql("ALTER TABLE t DROP CONSTRAINT t_pkey");
    // As CREATE INDEX CONCURRENTLY does, and an autovacuum against wraparound.
    let holder = database.session();
    holder.sql("BEGIN; LOCK t IN SHARE UPDATE EXCLUSIVE MODE");
    let writer = database.session();
    writer.sql("BEGIN; INSERT INTO other DEFAULT VALUES");
    pgwake.start();
    eventually("the application can update", || {
        database.sql("INSERT INTO other DEFAULT VALUES");
        database.attempt("UPDATE t SET id = 2").is_ok()
    });
    writer.sql("INSERT INTO other DEFAULT VALUES; COMMIT");
    holder.sql("COMMIT");
    pgwake.expect_repairs(&["public.t: "]);
    database.sql("ALTER TABLE t ADD PRIMARY KEY (id)");
    pgwake.assert_equal(&database, &["t", "other"]);
    database.assert_rows("other", &pgwake.topics().rows("other"));
    assert_eq!(database.publications().len(), 1);
}

#[test]
fn a_keyless_root_is_warned_of_and_its_new_partition_is_freed_even_during_the_first_copy() {
    let database = Database::shared(
        "CREATE TABLE p (id int) PARTITION BY LIST (id); CREATE TABLE p_0 PARTITION OF p FOR \
         VALUES IN (0);
         ALTER TABLE p REPLICA IDENTITY FULL; ALTER TABLE p_0 REPLICA IDENTITY FULL",
    );
    let warning = ["public.p has no primary key", "on each new partition"];
    let mut pgwake = Pgwake::new(&database.url, &[])
        .with_feed(&brokers())
        .expecting_repairs(&["public.p: "]);
    let doctor = pgwake.output(&["doctor", "--source", pgwake.flag("--source")]);
    assert_mentions(&String::from_utf8_lossy(&doctor.stdout), &warning);
    let copying = pgwake.arm("scan-stretch");
    pgwake.start();
    let copying = copying.reached();
    assert_mentions(&pgwake.log(), &warning);
    database.sql("CREATE TABLE p_1 PARTITION OF p FOR VALUES IN (1); INSERT INTO p VALUES (1)");
    updates_work_again(&database, "p");
    // It has a replica identity again before the catalog is first polled.
    database.sql("ALTER TABLE p_1 REPLICA IDENTITY FULL");
    drop(copying);
    pgwake.assert_equal(&database, &["p"]);
}

#[test]
fn a_slow_reader_of_verifys_output_holds_no_snapshot() {
    let database =
        Database::shared("CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION p FOR TABLE t");
    let pgwake = Pgwake::follow(&database, &["--publication", "p"]);
    database.unseen("INSERT INTO t SELECT generate_series(1, 20000)");
    let mut verify = pgwake
        .command(&["verify"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    std::io::Read::read_exact(verify.stdout.as_mut().unwrap(), &mut [0; 100]).unwrap();
    assert_eq!(
        (
            database.followers(HOLDS_SNAPSHOT),
            verify.try_wait().unwrap()
        ),
        (0, None)
    );
    assert_eq!(verify.wait_with_output().unwrap().status.code(), Some(1));
}

#[test]
fn the_server_ends_the_snapshot_of_a_frozen_pgwake() {
    let database =
        Database::shared("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let pgwake = Pgwake::follow(&database, &["--source-timeout", "3s"]);
    let reading = pgwake.arm("scan-stretch");
    let mut backfill = pgwake
        .command(&["backfill", "t"])
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let reading = reading.reached();
    pgwake.signal(Signal::STOP);
    assert_eq!(database.followers(HOLDS_SNAPSHOT), 1);
    eventually("the snapshot is gone", || {
        database.followers(HOLDS_SNAPSHOT) == 0
    });
    pgwake.signal(Signal::CONT);
    drop(reading);
    assert!(backfill.wait().unwrap().success());
    pgwake.assert_equal(&database, &["t"]);
}

#[test]
fn a_first_copy_that_outlasts_its_snapshot_continues_as_a_backfill() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, pad char(1000) DEFAULT ''); \
         INSERT INTO t SELECT generate_series(1, 9000)",
    );
    let arguments = ["--snapshot-timeout", "5s", "--copy-workers", "1"];
    let mut pgwake = Pgwake::new(&database.url, &arguments).with_feed(&brokers());
    pgwake.expect_repairs(&["its first copy is not done"]);
    let copying = pgwake.arm("copy-round-done");
    pgwake.start();
    let copying = copying.reached();
    database
        .sql("DELETE FROM t WHERE id IN (1, 8999); UPDATE t SET pad = 'new' WHERE id IN (2, 9000)");
    eventually("the snapshot timeout has passed", || {
        database.followers("xact_start < now() - interval '5.5s'") == 1
    });
    drop(copying);
    pgwake.assert_equal(&database, &["t"]);
    assert_mentions(
        &pgwake.log(),
        &["gives up its snapshot: it has lasted for --snapshot-timeout"],
    );
    database.assert_rows("t", &pgwake.topics().upserted("t"));
    assert!(pgwake.topics().count("t") < 9010);
}

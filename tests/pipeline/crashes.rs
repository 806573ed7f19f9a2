//! Either side dies at a bad moment.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::support::{BANK, Bank, Database, Pgwake, eventually};

#[test]
fn under_pgbench_and_random_kills_nothing_is_lost_or_torn() {
    let database = Bank::create();
    let mut bank = Bank::start(&database, 5);
    let mut pgwake = Pgwake::feed(
        &database,
        &[
            "--naptime",
            "700ms",
            "--journal-max-size",
            "4MB",
            "--autovacuum-scale-factor",
            "0",
        ],
    );

    // The kills get a load of their own, however long the first copy has taken.
    eventually("the first load ends", || !bank.is_running());
    let mut bank = Bank::start(&database, 15);
    let (done, sqlite) = (AtomicBool::new(false), pgwake.sqlite());
    let states = std::thread::scope(|scope| {
        let done = &done;
        let reader = scope.spawn(move || {
            let sums = "SELECT (SELECT sum(abalance) FROM pgbench_accounts), \
                        (SELECT sum(tbalance) FROM pgbench_tellers),
                               (SELECT sum(bbalance) FROM pgbench_branches)";
            let mut states = std::collections::HashSet::new();
            // Bounded, in case the other thread fails.
            for _ in (0..600).take_while(|_| !done.load(Ordering::SeqCst)) {
                let sums: (i64, i64, i64) =
                    sqlite.query_row(sums, [], |row| row.try_into()).unwrap();
                assert!(
                    sums.0 == sums.1 && sums.1 == sums.2,
                    "a torn transaction: {sums:?}"
                );
                states.insert(sums.0);
                std::thread::sleep(Duration::from_millis(50));
            }
            states.len()
        });
        let mut random = fastrand::Rng::with_seed(7);
        while bank.is_running() {
            std::thread::sleep(Duration::from_millis(random.u64(20..1500)));
            pgwake.kill_and_start();
        }
        pgwake.wait();
        done.store(true, Ordering::SeqCst);
        reader.join().unwrap()
    });

    assert!(states > 3, "the reader saw only {states} states");
    pgwake.assert_equal(&database, &BANK);
    for table in BANK {
        database.assert_rows(table, &pgwake.topics().rows(table));
    }
}

#[test]
fn a_first_copy_that_is_killed_starts_again_and_sends_nothing_twice() {
    let database = Database::new(
        "CREATE TABLE a (id int PRIMARY KEY); INSERT INTO a SELECT generate_series(1, 50000);
         CREATE TABLE b (id int PRIMARY KEY)",
    );
    let watcher = database.session();
    let mut pgwake = Pgwake::new(&database.url, &[]).with_feed(&crate::support::brokers());
    database.sql("BEGIN");
    database.xid();
    pgwake.start();
    eventually("the slot waits", || {
        watcher.value("SELECT count(*) FROM pg_replication_slots") == "1"
    });
    pgwake.kill();
    database.sql("COMMIT");
    pgwake.start();
    eventually("the copy is under way", || {
        pgwake.log().contains("copying 2 tables")
    });
    pgwake.kill();
    database.sql("DELETE FROM a WHERE id <= 10");
    pgwake.start();
    pgwake.assert_equal(&database, &["a", "b"]);
    database.assert_rows("a", &pgwake.topics().rows("a"));
    assert_eq!(database.slots().len(), 1);
}

#[test]
fn a_transaction_that_died_with_the_source_loses_to_the_next_writer() {
    let mut database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t SELECT g, \
         'old' FROM generate_series(1, 3000) g",
    );
    let pgwake = Pgwake::feed(&database, &[]);
    database.sql("BEGIN; UPDATE t SET v = 'dead'");
    let dead = database.xid();
    pgwake.wait();
    database.restart("immediate", |_| {});
    database.sql(
        "UPDATE t SET v = 'small' WHERE id = 1;\nUPDATE t SET v = 'large' WHERE id > \
         1000;\nDELETE FROM t WHERE id = 2",
    );
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(pgwake.xid_state(dead), "aborted");
    pgwake.vacuum();
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(pgwake.json(&["inspect", "t"]).len(), 2999);
    database.assert_rows("t", &pgwake.topics().rows("t"));
}

#[test]
fn the_clog_and_the_store_are_rebuilt_from_the_journal() {
    let database = Database::new("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let mut pgwake = Pgwake::follow(&database, &[]);
    database.sql("UPDATE t SET id = 2;\nBEGIN; DELETE FROM t");
    let aborted = database.xid();
    database.sql("ROLLBACK");
    pgwake.wait();
    pgwake.stop();
    std::fs::remove_dir_all(pgwake.dir().join("clog")).unwrap();
    std::fs::remove_file(pgwake.dir().join("store.sqlite")).unwrap();
    pgwake.start();
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(pgwake.xid_state(aborted), "aborted");
}

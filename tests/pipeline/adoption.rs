//! A new directory takes the place of one that is lost.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::{Consumer, Database, Pgwake, Session, assert_mentions, eventually};

const OTHER_JOURNAL: &str = "the topics were fed from another journal";

fn wipe(pgwake: &Pgwake) {
    fs::remove_dir_all(pgwake.dir()).unwrap();
}

fn await_confirmation(database: &Database) {
    let end = database.value("SELECT pg_current_wal_flush_lsn()");
    let query = format!("SELECT confirmed_flush_lsn >= '{end}' FROM pg_replication_slots");
    eventually("the slot reaches the WAL's end", || {
        database.value(&query) == "t"
    });
}

/// Returns once capture has sent the source a status from after now.
fn await_status(database: &Database) {
    let end = database.lsn();
    let query = format!("SELECT write_lsn >= '{end}' FROM pg_stat_replication");
    eventually("the source is told", || database.value(&query) == "t");
}

#[test]
fn a_new_directory_adopts_the_slot_its_masks_and_what_kafka_has() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, card text); CREATE TABLE u (id int PRIMARY KEY);
         CREATE TABLE private (id int PRIMARY KEY); INSERT INTO u VALUES (1);
         CREATE TABLE gone (id int PRIMARY KEY); INSERT INTO gone VALUES (1);
         INSERT INTO t SELECT g, 'secret' FROM generate_series(1, 20) g",
    );
    let flags = ["--table=t,u,gone", "--redact-column=t.card", "--store=none"];
    let mut pgwake = Pgwake::feed(&database, &flags);
    let assert_consumers_equal = |pgwake: &Pgwake| {
        pgwake.wait();
        for (table, source) in [("t", "masked"), ("u", "u")] {
            let records = pgwake.topics().records(table);
            Consumer::of(records, &mut fastrand::Rng::new()).assert_equal(&database, source);
        }
    };
    database.sql("CREATE VIEW masked AS SELECT id, '********' AS card FROM t");
    pgwake.wait();
    pgwake.stop();

    // The tables and the mask are forgotten, and `t` has had no DDL.
    let former = pgwake.dir().with_file_name("former");
    fs::rename(pgwake.dir(), &former).unwrap();
    pgwake.arguments.drain(..2);
    database.sql(
        "DELETE FROM t WHERE id = 1; INSERT INTO t VALUES (21, 'secret');
         INSERT INTO private VALUES (1); ALTER TABLE u ADD v int DEFAULT 5; DROP TABLE gone",
    );
    pgwake.expect_repairs(&[&format!("public.u: {OTHER_JOURNAL}")]);
    pgwake.kill_at("journal-renewed", &[]);
    pgwake.start();
    assert_consumers_equal(&pgwake);
    assert_mentions(&pgwake.log(), &["adopting slot", "no change was lost"]);
    let news = [r#"d{"id":1}"#, r#"-{"id":1}"#, r#"c{"id":21}"#];
    assert_eq!(pgwake.topics().story("t")[20..], news);
    assert_eq!(pgwake.topics().count("private"), 0);
    assert_eq!(pgwake.topics().story("gone")[1], r#"d{"id":1}"#);

    // The slot passes changes that only the journal has, and the rows of a prepared transaction.
    pgwake.lines(&["pause", "feed"]);
    database.sql("DELETE FROM t WHERE id < 12");
    database.transaction("DELETE FROM t WHERE id = 12", "PREPARE TRANSACTION 'p'");
    await_confirmation(&database);
    pgwake.kill();
    wipe(&pgwake);
    pgwake.expect_repairs(&[OTHER_JOURNAL]);
    pgwake.start();
    eventually("it waits", || {
        pgwake.log().contains("1 prepared transactions")
    });
    database.sql("COMMIT PREPARED 'p'");
    assert_consumers_equal(&pgwake);
    assert_mentions(&pgwake.log(), &["may be lost"]);
    pgwake.stop();

    // The directory was not lost after all.
    let refusal = pgwake.error(&["run", "--dir", "former"]);
    assert_mentions(&refusal, &["has passed to another directory"]);
    let dropped = pgwake.lines(&["drop", "--yes", "--dir", "former"]);
    assert_mentions(&dropped.concat(), &["another directory's, and stays"]);
    let other = Database::shared("CREATE TABLE t (id int PRIMARY KEY)");
    assert_mentions(&pgwake.beside(&other.url, &[]).refusal(), &["belongs to"]);

    // With no destination to show whose the slot is, the operator must say so.
    let mut bare = Pgwake::new(&database.url, &[]).expecting_repairs(&["store"]);
    assert_mentions(&bare.refusal(), &["already exists", "--take-over"]);
    bare.start_with(&["--take-over"]);
    database.assert_rows("masked", &bare.lines(&["query", "t"]));
    assert!(bare.files_with("secret").is_empty());
    pgwake.assert_nowhere("secret");
    bare.lines(&["drop", "--yes"]);
    assert_eq!([database.slots(), database.publications()], [[""; 0]; 2]);
}

#[test]
fn with_confirm_kafka_no_lost_directory_loses_or_repeats_a_change() {
    let mut database = Database::new(
        "CREATE TABLE t (id serial PRIMARY KEY, v text); CREATE TABLE noise (v int);
         CREATE TABLE big (id int PRIMARY KEY, v text); CREATE PUBLICATION p FOR TABLE t, big;
         INSERT INTO t DEFAULT VALUES; SELECT pg_replication_origin_create('upstream')",
    );
    let flags = [
        "--decoding-memory",
        "1GB",
        "--confirm=kafka",
        "--store=none",
        "--publication=p",
    ];
    let mut pgwake = Pgwake::feed(&database, &flags);
    let lose_directory = |pgwake: &mut Pgwake| {
        pgwake.kill();
        wipe(pgwake);
        pgwake.start();
    };
    let (is_done, url) = (AtomicBool::new(false), database.url.clone());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let session = Session::open(&url);
            // The limit ends it if the test has failed.
            for _ in (0..10_000).take_while(|_| !is_done.load(Ordering::SeqCst)) {
                session.sql("INSERT INTO t DEFAULT VALUES; SELECT pg_sleep(0.01)");
            }
        });
        database.transaction("INSERT INTO t VALUES (-1)", "PREPARE TRANSACTION 'p'");
        pgwake.wait();
        await_status(&database);
        for round in 0..3 {
            let committed = pgwake.arm("feed-committed").reached();
            if round == 1 {
                database.sql("COMMIT PREPARED 'p'");
                // The journal is then ahead of Kafka.
                await_status(&database);
            }
            lose_directory(&mut pgwake);
            drop(committed);
        }
        is_done.store(true, Ordering::SeqCst);
    });
    pgwake.wait();

    // Kafka has a part of one transaction, which comes the second time without its origin.
    let committed = pgwake.arm("feed-committed");
    database.session().sql(
        "SELECT pg_replication_origin_session_setup('upstream');
         INSERT INTO big SELECT g, repeat('x', 100000) FROM generate_series(1, 400) g",
    );
    let committed = committed.reached();
    assert!((1..400).contains(&pgwake.topics().count("big")));
    pgwake.arguments[1] = "64kB".into();
    lose_directory(&mut pgwake);
    drop(committed);
    pgwake.wait();
    assert_eq!(pgwake.topics().changes("big").len(), 400);
    database.assert_rows("t", &pgwake.topics().rows("t"));
    assert_eq!(pgwake.job_steps(), [""; 0]);

    // An idle feed holds no WAL, and one that stands still does not keep the server from stopping.
    database.sql("INSERT INTO noise VALUES (1); SELECT pg_switch_wal()");
    await_confirmation(&database);
    pgwake.lines(&["pause", "feed"]);
    database.sql("INSERT INTO t DEFAULT VALUES");
    database.restart("fast", |_| pgwake.kill());
    wipe(&pgwake);
    pgwake.start_with(&[]);
    database.assert_rows("t", &pgwake.topics().rows("t"));
}

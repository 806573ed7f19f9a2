//! `--resync` and `drop` after the source, or the journal, has changed under a pipeline.

use std::fs;

use crate::support::{
    Cluster, Database, Pgwake, Session, assert_mentions, brokers, follower, free_port,
};

/// pg_upgrade writes the catalog's rows of all this anew.
const TABLES: &str = "CREATE TYPE mood AS ENUM ('sad'); ALTER TYPE mood ADD VALUE 'glad';
    CREATE TABLE t (id int PRIMARY KEY, old varchar(9), card text, v int);
    CREATE TABLE p (id int PRIMARY KEY, old int, mood mood) PARTITION BY RANGE (id);
    CREATE TABLE p1 PARTITION OF p DEFAULT; ALTER TABLE t DROP old; ALTER TABLE p DROP old;
    INSERT INTO t SELECT g, 'secret' || g, g FROM generate_series(1, 5) g;
    INSERT INTO p VALUES (1, 'glad')";

fn set_source(pgwake: &mut Pgwake, url: &str) {
    let at = pgwake.arguments.iter().position(|word| word == "--source");
    pgwake.arguments[at.unwrap() + 1] = follower(url);
}

/// What the topic has had since the first `before` records, sorted.
fn news(pgwake: &Pgwake, table: &str, before: usize) -> Vec<String> {
    let mut story = pgwake.topics().story(table).split_off(before);
    // A repair's row is a read or an update, and the stream's an insert or an update.
    story = (story.iter().filter(|record| !record.starts_with('-')))
        .map(|record| record.replace(['r', 'c', 'u'], "+"))
        .collect();
    story.sort();
    story
}

fn slots(source: &Session) -> Vec<String> {
    source.column("SELECT slot_name FROM pg_replication_slots ORDER BY 1")
}

#[test]
fn a_pipeline_goes_on_through_pg_upgrade_a_rename_a_new_slot_and_a_drop() {
    let old = Cluster::new("");
    Session::open(&old.url()).sql("CREATE DATABASE shop");
    let url = format!("postgres://postgres@127.0.0.1:{}/shop", old.port);
    let source = Session::open(&url);
    source.sql(TABLES);
    let follow = |flags: &[&str]| Pgwake::new(&url, flags).with_feed(&brokers()).started();
    let mut whole = follow(&["--slot", "whole"]);
    let mut bare = follow(&["--slot", "bare", "--store", "none", "--table", "p"]);
    let mut retired = follow(&["--slot", "retired", "--table", "p"]);
    let aborted = source.transaction("INSERT INTO t VALUES (9)", "ROLLBACK");
    whole.wait();
    old.stop("fast");
    for pgwake in [&mut whole, &mut bare, &mut retired] {
        pgwake.stop();
    }
    let new = old.upgraded();
    let source = Session::open(&url);
    // As the first release leaves it, so that only the tables are evidence.
    source.sql("COMMENT ON PUBLICATION whole IS 'created by pgwake'");
    let carried = slots(&source);

    source.sql("UPDATE t SET v = 0 WHERE id = 2; DELETE FROM t WHERE id = 3");
    assert_mentions(&whole.refusal(), &["an upgrade", "`pgwake run --resync`"]);
    whole.start_with(&["--resync"]);
    whole.assert_equal(&source, &["t", "p"]);
    assert_eq!(news(&whole, "t", 5), [r#"+{"id":2}"#, r#"d{"id":3}"#]);
    assert_eq!(whole.xid_state(aborted), "aborted");
    assert_eq!(whole.log().contains("goes on at"), !carried.is_empty());
    bare.start_with(&["--resync", "--first-copy=false"]);
    source.sql("INSERT INTO p VALUES (2, 'sad')");
    for pgwake in [&whole, &bare] {
        pgwake.wait();
        assert_eq!(news(pgwake, "p", 1), [r#"+{"id":2}"#]);
    }
    assert_eq!(bare.job_steps(), [""; 0]);
    bare.lines(&["drop", "--yes"]);
    if carried.is_empty() {
        source.sql("SELECT pg_create_logical_replication_slot('retired', 'pgoutput')");
    }
    let dropped = retired.lines(&["drop", "--yes"]);
    assert_eq!(
        dropped,
        ["dropped slot retired", "dropped publication retired"]
    );
    assert_eq!(slots(&source), ["whole"]);

    // A copy beside the original has the pipeline's id, and the original has its slot.
    whole.stop();
    drop(source);
    let admin = Session::open(&new.url());
    admin.sql("CREATE DATABASE staging TEMPLATE shop;\nALTER DATABASE shop RENAME TO market");
    let copy = follower(&url.replace("shop", "staging"));
    let refusal = whole.error(&["run", "--resync", "--source", &copy]);
    assert_mentions(&refusal, &["still there, in another database"]);
    assert_mentions(
        &whole.error(&["drop", "--yes", "--source", &copy]),
        &["not the one", "--abandon-source"],
    );
    let url = url.replace("shop", "market");
    let source = Session::open(&url);
    set_source(&mut whole, &url);
    assert_mentions(&whole.refusal(), &["a rename", "`pgwake run --resync`"]);
    whole.start_with(&["--resync"]);
    assert_mentions(&whole.log(), &["slot whole is sound"]);

    // A kill after the new slot is made leaves two, and the next start goes on without the flag.
    whole.stop();
    whole.arguments.drain(..2);
    assert_mentions(&whole.error(&["run", "--slot", "next"]), &["--resync"]);
    whole.kill_at("resynced", &["--resync", "--slot", "next"]);
    assert_eq!(slots(&source), ["next", "whole"]);
    whole.start_with(&[]);
    assert_eq!(slots(&source), ["next"]);

    whole.lines(&["drop", "--yes"]);
    whole.exit_status();
    source.sql("DELETE FROM t WHERE id = 4");
    assert_mentions(&whole.refusal(), &["dropped", "`pgwake run --resync`"]);
    whole.start_with(&["--resync"]);
    whole.assert_equal(&source, &["t", "p"]);
    let expected = [r#"+{"id":2}"#, r#"d{"id":3}"#, r#"d{"id":4}"#];
    assert_eq!(news(&whole, "t", 5), expected);
    assert_eq!(whole.xid_state(aborted), "aborted");

    // It has its prefix again, until it is dropped with its source gone.
    let other = Database::shared("CREATE TABLE t (id int PRIMARY KEY)");
    let mut newcomer = whole.beside(&other.url, &[]);
    assert_mentions(&newcomer.refusal(), &["slot next in database market"]);
    whole.stop();
    new.stop("immediate");
    assert_mentions(&whole.error(&["drop", "--yes"]), &["--abandon-source"]);
    whole.lines(&["drop", "--yes", "--abandon-source"]);
    newcomer.started();
}

#[test]
fn a_discarded_first_start_keeps_its_source_and_its_broker() {
    let database = Database::shared("CREATE TABLE t AS SELECT 1 AS id, repeat('x', 5000) AS v");
    database.sql("ALTER TABLE t ADD PRIMARY KEY (id)");
    let mut pgwake = Pgwake::new(&database.url, &["--max-row-size", "1kB"]).with_feed(&brokers());
    let topics = pgwake.topics();
    assert_mentions(&pgwake.refusal(), &["--max-row-size"]);
    // An address that has never worked does not take the place of one that has.
    let closed = format!("postgres://u@127.0.0.1:{}/d", free_port());
    pgwake.error(&["run", "--source", &closed]);
    pgwake.arguments = vec!["--max-row-size=1MB".into()];
    let _pgwake = pgwake.started();
    database.assert_rows("t", &topics.rows("t"));
}

#[test]
fn a_directory_goes_on_after_a_restored_dump_and_the_loss_of_its_journal() {
    let old = Database::new(&format!(
        "CREATE TABLE shift (); {TABLES}; DROP TABLE shift"
    ));
    old.sql(
        "SELECT pg_switch_wal();\nCREATE TABLE more (); DROP TABLE more; SELECT pg_switch_wal()",
    );
    // The pattern will match none of these. It never did match `open`.
    old.sql(
        "CREATE TABLE m1 (id int PRIMARY KEY, ssn text); CREATE TABLE m2 (LIKE m1 INCLUDING ALL);
         CREATE TABLE m3 (LIKE m1 INCLUDING ALL); INSERT INTO m1 VALUES (1, 'secret');
         INSERT INTO m2 TABLE m1; INSERT INTO m3 TABLE m1;
         CREATE TABLE open (LIKE m1 INCLUDING ALL) PARTITION BY RANGE (id);
         CREATE TABLE open1 PARTITION OF open DEFAULT; INSERT INTO open VALUES (1, 'clear')",
    );
    let pattern = r"--redact-column-pattern=public\.m\d\.ssn";
    let mut pgwake = Pgwake::feed(&old, &["--redact-column=t.card", pattern]);
    pgwake.arguments.drain(..2);
    old.sql("ALTER TABLE m1 RENAME ssn TO tax");
    old.sql("ALTER TABLE t RENAME card TO pan; UPDATE t SET v = 7 WHERE id = 1");
    pgwake.wait();
    let first_abort = old.transaction("INSERT INTO t VALUES (9)", "ROLLBACK");
    pgwake.wait();
    pgwake.stop();
    let mut sent = pgwake.topics().story("t").len();
    let mut assert_news = |pgwake: &Pgwake, source: &Session, expected: &[&str]| {
        pgwake.assert_equal(source, &["p"]);
        let masked = "(SELECT id, '********' AS pan, v FROM t)";
        source.assert_rows(masked, &pgwake.lines(&["query", "t"]));
        assert_eq!(news(pgwake, "t", sent), expected);
        assert_eq!(news(pgwake, "p", 1), [""; 0]);
        sent = pgwake.topics().story("t").len();
    };

    // A server with the same tables is not enough.
    let new = Database::new(TABLES);
    set_source(&mut pgwake, &new.url);
    let refusal = pgwake.error(&["run", "--resync", "--source", &follower(&new.url)]);
    assert_mentions(&refusal, &["has no publication", "--resync --take-over"]);
    new.sql("DROP TABLE t, p; DROP TYPE mood");
    let dump = old.cluster().tool("pg_dump").output().unwrap();
    new.cluster().write("dump.sql", &dump.stdout);
    (new.cluster()).run("psql", &["--set=ON_ERROR_STOP=1", "--file=dump.sql"]);
    new.sql("UPDATE t SET v = 0 WHERE id = 2; DELETE FROM t WHERE id = 3");
    new.sql("ALTER TABLE m2 RENAME TO n2; ALTER TABLE m3 RENAME ssn TO unseen");
    pgwake.kill_at("journal-set-aside", &["--resync"]);
    pgwake.kill_at("store-rebased", &["--resync"]);
    pgwake.kill_at("journal-renewed", &[]);
    pgwake.start_with(&[]);
    assert_mentions(&pgwake.log(), &["LSNs and xids in records start again"]);
    new.sql("INSERT INTO t VALUES (6, 'secret6', 6)");
    let differences = [r#"+{"id":2}"#, r#"+{"id":6}"#, r#"d{"id":3}"#];
    assert_news(&pgwake, &new, &differences);
    pgwake.assert_equal(&new, &["open"]);
    for table in ["m1", "n2", "m3"] {
        assert_mentions(&pgwake.lines(&["query", table]).concat(), &["********"]);
    }
    let past = ["--dir", "pgwake-data/past/1"];
    let audit = pgwake.json(&[&["xid", &first_abort.to_string()], &past[..]].concat());
    assert_eq!(audit[0]["state"], "aborted");
    assert!(!pgwake.lines(&[&["replay"], &past[..]].concat()).is_empty());

    // The slot has all that Kafka lacks, so consumers get the changes themselves.
    let second_abort = new.transaction("INSERT INTO t VALUES (9)", "ROLLBACK");
    pgwake.wait();
    pgwake.stop();
    let journal = pgwake.dir().join("journal");
    fs::remove_dir_all(&journal).unwrap();
    new.sql("UPDATE t SET v = 1 WHERE id = 4;\nUPDATE t SET v = 2 WHERE id = 4");
    assert_mentions(&pgwake.refusal(), &["is gone", "`pgwake run --resync`"]);
    pgwake.expect_repairs(&["store"]);
    pgwake.start_with(&["--resync"]);
    assert_news(&pgwake, &new, &[r#"+{"id":4}"#; 2]);
    assert_eq!(pgwake.xid_state(second_abort), "aborted");

    // With the slot gone as well, they get what differs from the store.
    pgwake.stop();
    let damage = || {
        let segment = journal.read_dir().unwrap().next().unwrap().unwrap().path();
        let mut bytes = fs::read(&segment).unwrap();
        bytes[200] ^= 1;
        fs::write(segment, bytes).unwrap();
    };
    damage();
    new.drop_slot();
    new.sql("DELETE FROM t WHERE id = 5");
    assert_mentions(&pgwake.refusal(), &["damaged", "`pgwake run --resync`"]);
    pgwake.expect_repairs(&[]);
    pgwake.start_with(&["--resync"]);
    assert_news(&pgwake, &new, &[r#"d{"id":5}"#]);
    assert_eq!(pgwake.xid_state(second_abort), "aborted");
    pgwake.assert_nowhere("secret");

    pgwake.stop();
    damage();
    fs::write(pgwake.dir().join("clog/current.json"), "?").unwrap();
    pgwake.lines(&["drop", "--yes"]);
    assert_eq!([new.slots(), new.publications()], [[""; 0]; 2]);
}

#[test]
fn the_journal_moves_into_kafka_to_another_prefix_and_out_again() {
    let database = Database::shared("CREATE TABLE t (id serial PRIMARY KEY)");
    let mut pgwake = Pgwake::feed(&database, &["--store=none"]);
    let first = pgwake.topics();
    let write_and_stop = |pgwake: &mut Pgwake| {
        database.sql("INSERT INTO t DEFAULT VALUES");
        pgwake.wait();
        database.assert_rows("t", &pgwake.topics().rows("t"));
        pgwake.stop();
    };
    write_and_stop(&mut pgwake);
    pgwake.start_with(&["--journal=kafka"]);
    write_and_stop(&mut pgwake);
    pgwake.prefix += "_2";
    *pgwake.arguments.last_mut().unwrap() = pgwake.prefix.clone();
    pgwake.start_with(&[]);
    let apply = pgwake.beside(&database.url, &["--journal=kafka", "--stage=apply"]);
    database.assert_rows("t", &apply.started().lines(&["query", "t"]));
    write_and_stop(&mut pgwake);
    pgwake.start_with(&["--journal=local"]);
    write_and_stop(&mut pgwake);
    assert_eq!(first.count("t"), 2);
}

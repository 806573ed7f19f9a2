//! `--resync` and `drop` after the source, or the journal, has changed under a pipeline.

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

/// Runs with `flags` as well, once, and catches up.
fn start_with(pgwake: &mut Pgwake, flags: &[&str]) {
    let usual = pgwake.arguments.clone();
    pgwake.add(flags);
    pgwake.start();
    pgwake.arguments = usual;
    pgwake.wait();
}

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
    start_with(&mut whole, &["--resync"]);
    whole.assert_equal(&source, &["t", "p"]);
    assert_eq!(news(&whole, "t", 5), [r#"+{"id":2}"#, r#"d{"id":3}"#]);
    assert_eq!(whole.xid_state(aborted), "aborted");
    assert_eq!(whole.log().contains("goes on at"), !carried.is_empty());
    start_with(&mut bare, &["--resync", "--first-copy=false"]);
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
    start_with(&mut whole, &["--resync"]);
    assert_mentions(&whole.log(), &["slot whole is sound"]);

    // A kill after the new slot is made leaves two, and the next start goes on without the flag.
    whole.stop();
    whole.arguments.drain(..2);
    assert_mentions(&whole.error(&["run", "--slot", "next"]), &["--resync"]);
    let resynced = whole.arm("resynced");
    let usual = whole.arguments.clone();
    whole.add(&["--resync", "--slot", "next"]);
    whole.start();
    whole.arguments = usual;
    let resynced = resynced.reached();
    whole.kill();
    drop(resynced);
    assert_eq!(slots(&source), ["next", "whole"]);
    start_with(&mut whole, &[]);
    assert_eq!(slots(&source), ["next"]);

    whole.lines(&["drop", "--yes"]);
    whole.exit_status();
    source.sql("DELETE FROM t WHERE id = 4");
    assert_mentions(&whole.refusal(), &["dropped", "`pgwake run --resync`"]);
    start_with(&mut whole, &["--resync"]);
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

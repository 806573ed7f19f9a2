//! What is confirmed to the slot, and what happens when it can no longer be trusted.

use std::time::Duration;

use crate::support::{
    Cluster, Database, Pgwake, Proxy, assert_mentions, brokers, eventually, free_port,
};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text)";

fn confirmed_past(database: &Database, lsn: &str) -> bool {
    database.value(&format!(
        "SELECT confirmed_flush_lsn >= '{lsn}' FROM pg_replication_slots"
    )) == "t"
}

#[test]
fn an_idle_slot_follows_the_wal_uses_no_xid_and_lets_the_server_stop() {
    let database = Database::new(&format!("{TABLE}; CREATE TABLE noise (v text)"));
    let mut pgwake = Pgwake::follow(&database, &["--table", "public.t"]);
    database.sql(
        "INSERT INTO noise SELECT repeat('x', 500) FROM generate_series(1, \
         2000);\nSELECT pg_switch_wal();\nCHECKPOINT",
    );
    let (xid, end) = (
        database.value("SELECT pg_current_snapshot()"),
        database.value("SELECT pg_current_wal_flush_lsn()"),
    );
    eventually("the slot reaches the end of the WAL", || {
        confirmed_past(&database, &end)
    });
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(database.value("SELECT pg_current_snapshot()"), xid);
    // Fails if the walsender is left waiting for our confirmation.
    database.cluster().stop("fast");
    eventually("status shows the lost connection", || {
        pgwake.status()["state"] == "reconnecting"
    });
    pgwake.stop();
}

#[test]
fn changes_confirmed_while_the_broker_is_down_still_arrive() {
    let database = Database::new(TABLE);
    let mut pgwake = Pgwake::feed(&database, &[]);
    pgwake.stop();
    let at = pgwake
        .arguments
        .iter()
        .position(|word| *word == brokers())
        .unwrap();
    pgwake.arguments[at] = format!("127.0.0.1:{}", free_port());
    pgwake.start();
    database.sql("INSERT INTO t SELECT generate_series(1, 100)");
    let end = database.lsn();
    database.sql("SELECT pg_switch_wal()");
    eventually("the slot passes the commit", || {
        confirmed_past(&database, &end)
    });
    assert_mentions(
        &pgwake.error(&["wait", "--timeout", "2s"]),
        &["timed out", "feed is at"],
    );
    pgwake.kill();
    pgwake.arguments[at] = brokers();
    pgwake.start();
    pgwake.wait();
    database.assert_rows("t", &pgwake.topics().rows("t"));
}

#[test]
fn a_full_journal_pauses_capture_without_losing_the_connection() {
    let database = Database::new(TABLE);
    let mut pgwake = Pgwake::follow(
        &database,
        &["--journal-max-size", "1MB", "--source-timeout", "3s"],
    );
    let blocker = rusqlite::Connection::open(pgwake.dir().join("store.sqlite")).unwrap();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    database.sql(
        "DO $$ BEGIN FOR i IN 0..399 LOOP INSERT INTO t SELECT i * 100 + g, repeat('x', \
         500) FROM generate_series(1, 100) g; COMMIT; END LOOP; END $$",
    );
    let end = database.lsn();
    eventually("the journal is full", || {
        pgwake.log().contains("the journal is full")
    });
    std::thread::sleep(Duration::from_secs(6));
    assert!(!confirmed_past(&database, &end));
    drop(blocker);
    pgwake.assert_equal(&database, &["t"]);
    assert!(!pgwake.log().contains("lost the source"));
    eventually("the journal is trimmed", || {
        pgwake.status()["journal_bytes"].as_u64().unwrap() <= 1_000_000
    });
    pgwake.stop();
}

#[test]
fn a_half_open_connection_is_noticed_and_replaced() {
    let database = Database::new(TABLE);
    let proxy = Proxy::new(database.cluster().port);
    let source = format!("postgres://postgres@127.0.0.1:{}/postgres", proxy.port);
    let pgwake = Pgwake::new(&source, &["--source-timeout", "2s"]).started();
    proxy.freeze();
    database.sql("INSERT INTO t VALUES (1)");
    pgwake.assert_equal(&database, &["t"]);
    assert_mentions(&pgwake.log(), &["lost the source"]);
}

#[test]
fn a_lost_missing_or_recreated_slot_is_a_halt() {
    let database = Database::on(Cluster::new("max_slot_wal_keep_size = 1MB"), TABLE);
    let mut pgwake = Pgwake::follow(&database, &["--slot", "s"]);
    pgwake.stop();
    database.sql(
        "INSERT INTO t VALUES (1); SELECT pg_switch_wal();\nINSERT INTO t VALUES (2); \
         SELECT pg_switch_wal();\nCHECKPOINT",
    );
    assert_mentions(
        &pgwake.refusal(),
        &["slot s is lost", "`pgwake run --resync`"],
    );
    database.sql("SELECT pg_drop_replication_slot('s')");
    assert_mentions(&pgwake.refusal(), &["slot s no longer exists"]);
    database.sql("SELECT pg_create_logical_replication_slot('s', 'pgoutput')");
    assert_mentions(&pgwake.refusal(), &["ahead of the journal"]);
    assert_eq!(pgwake.status()["state"], "halted");
}

#[test]
fn another_cluster_is_refused() {
    let (database, other) = (Database::new(TABLE), Database::new(TABLE));
    let mut pgwake = Pgwake::follow(&database, &["--slot", "s"]);
    pgwake.stop();
    other.sql("SELECT pg_create_logical_replication_slot('s', 'pgoutput')");
    pgwake.arguments = vec!["--source".into(), other.url.clone()];
    assert_mentions(
        &pgwake.refusal(),
        &["not the one that this directory follows"],
    );
    assert_mentions(
        &pgwake.error(&["drop", "--yes", "--source", &other.url]),
        &["not the one"],
    );
    assert_eq!(other.slots(), ["s"]);
    // A source that was refused is not remembered.
    pgwake.arguments.clear();
    pgwake.start();
    pgwake.assert_equal(&database, &["t"]);
}

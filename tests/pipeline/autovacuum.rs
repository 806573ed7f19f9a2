//! Autovacuum, space, and what `status` and the metrics say of them.

use std::io::{Read, Write};
use std::process::Stdio;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{Cluster, Database, Pgwake, assert_mentions, eventually, free_port};

fn table(name: &str, rows: u32) -> String {
    format!(
        "CREATE TABLE {name} (id int PRIMARY KEY, v text); INSERT INTO {name} SELECT g, \
         repeat('x', 200) FROM generate_series(1, {rows}) g;\n"
    )
}

fn statistics(pgwake: &Pgwake, name: &str) -> Value {
    pgwake.status()["tables"]
        .as_array()
        .unwrap()
        .iter()
        .find(|table| table["table"] == format!("public.{name}"))
        .unwrap()
        .clone()
}

fn file_bytes(pgwake: &Pgwake) -> u64 {
    pgwake
        .sqlite()
        .query_row(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
            [],
            |row| row.get(0),
        )
        .unwrap()
}

/// Waits until autovacuum has woken twice with a horizon past all that has committed.
fn await_autovacuum(pgwake: &Pgwake, database: &Database) {
    for _ in 0..2 {
        let xid = database.xid();
        eventually("the horizon moves", || {
            pgwake.status()["horizon"]["xmin"].as_u64() > Some(xid)
        });
    }
}

#[test]
fn a_table_is_vacuumed_past_its_threshold_after_many_inserts_or_at_its_maximum_age() {
    let names = ["under", "over", "eager", "off", "old", "filled"];
    let database = Database::new(&names.map(|name| table(name, 500)).concat());
    let own = "eager.threshold=0,eager.scale_factor=0,off.enabled=false,\
               old.enabled=false,old.max_age=500";
    let pgwake = Pgwake::follow(
        &database,
        &["--naptime", "100ms", "--autovacuum-table", own],
    );
    // 50 + 0.2 × 500 is 150.
    for (name, rows) in [
        ("under", 150),
        ("over", 151),
        ("eager", 1),
        ("off", 500),
        ("old", 1),
    ] {
        database.sql(&format!("UPDATE {name} SET v = 'new' WHERE id <= {rows}"));
    }
    database.sql("INSERT INTO filled SELECT generate_series(501, 2000)");
    await_autovacuum(&pgwake, &database);
    let dead = || names.map(|name| statistics(&pgwake, name)["dead"].as_u64().unwrap());
    assert_eq!(dead(), [150, 0, 0, 500, 1, 0]);
    assert_eq!(
        names.map(|name| statistics(&pgwake, name)["last_vacuum"].is_string()),
        [false, true, true, false, false, true]
    );
    assert!(
        pgwake
            .sqlite()
            .query_row("SELECT count(*) FROM sqlite_stat1", [], |row| row
                .get::<_, u64>(0))
            .unwrap()
            > 0
    );

    database.sql(
        "DO $$ BEGIN FOR n IN 1..2100 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$",
    );
    await_autovacuum(&pgwake, &database);
    assert_eq!(dead(), [150, 0, 0, 500, 0, 0]);
    // The tables that still have dead versions keep the clog.
    let (needed, cut) = (
        statistics(&pgwake, "off")["frozen_xid"].as_u64().unwrap(),
        || pgwake.status()["clog_cut"].as_u64().unwrap(),
    );
    assert!(
        cut() <= needed
            && statistics(&pgwake, "filled")["frozen_xid"]
                .as_u64()
                .unwrap()
                > needed + 2000
    );
    pgwake.vacuum();
    eventually("the clog is cut", || cut() > needed);
}

#[test]
fn status_and_metrics_count_versions_and_name_what_holds_the_horizon() {
    let (database, address) = (
        Database::new(&table("t", 100)),
        format!("127.0.0.1:{}", free_port()),
    );
    let mut pgwake = Pgwake::follow(&database, &["--listen", &address]);
    let holder = |flags: &[&str]| {
        pgwake.wait();
        pgwake.json(&[&["status"], flags].concat())[0]["horizon_holder"].take()
    };
    database.sql("DELETE FROM t WHERE id <= 10");
    database.transaction(
        "INSERT INTO t VALUES (0); DELETE FROM t WHERE id > 97",
        "PREPARE TRANSACTION 'gone'",
    );
    pgwake.wait();
    database.sql("ROLLBACK PREPARED 'gone'");
    assert_eq!(holder(&[]), Value::Null);
    assert_eq!(
        holder(&["--retain", "1h"]),
        json!({"kind": "retain", "seconds": 3600})
    );

    let other = database.session();
    other.sql("BEGIN");
    let (xid, pid) = (other.xid(), other.value("SELECT pg_backend_pid()"));
    database.sql("UPDATE t SET v = 'y' WHERE id BETWEEN 11 AND 15");
    let held = holder(&[]);
    assert_eq!(
        (
            &held["kind"],
            &held["xid"],
            held["pid"].to_string(),
            held["age_seconds"].is_u64()
        ),
        (&json!("transaction"), &json!(xid), pid, true)
    );
    other.sql("PREPARE TRANSACTION 'held'");
    assert_eq!(holder(&[])["gid"], "held");
    assert_mentions(
        &pgwake.lines(&["status"]).join("\n"),
        &["held by   prepared transaction \"held\""],
    );

    let counts = statistics(&pgwake, "t");
    let bytes: u64 = pgwake
        .sqlite()
        .query_row("SELECT sum(length(row)) FROM pgwake_documents", [], |row| {
            row.get(0)
        })
        .unwrap();
    assert_eq!(
        ["live", "dead", "dead_not_removable", "bytes"]
            .map(|field| counts[field].as_u64().unwrap()),
        [90, 16, 5, bytes]
    );
    let (mut socket, mut metrics) = (
        std::net::TcpStream::connect(&address).unwrap(),
        String::new(),
    );
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    socket.read_to_string(&mut metrics).unwrap();
    let series = [
        "live_versions{table=\"public.t\"} 90\n",
        "dead_versions{table=\"public.t\"} 16\n",
        "not_removable_versions{table=\"public.t\"} 5\n",
        "pgwake_slot_catalog_xmin_age ",
    ];
    assert_mentions(&metrics, &series);

    let by_rule = |flags: &[&str]| pgwake.json(&[&["vacuum"], flags].concat()).remove(0);
    let expected = json!({
        "table": "public.t",
        "aborted_inserts": 1,
        "dead_versions": 10,
        "xmax_cleared": 3,
        "rounds": 1,
    });
    assert_eq!(
        [by_rule(&["--dry-run"]), by_rule(&["--verbose"])],
        [expected.clone(), expected]
    );
    assert_eq!(statistics(&pgwake, "t")["dead"], 5);
    pgwake.stop();
    assert_eq!(pgwake.status()["horizon_holder"]["gid"], "held");
    database.sql("ROLLBACK PREPARED 'held'");
    assert_eq!(
        pgwake.status()["horizon_holder"],
        json!({"kind": "stage", "stage": "capture"})
    );
}

#[test]
fn a_held_horizon_makes_autovacuum_write_nothing() {
    let database = Database::new(&table("t", 1000));
    let other = database.session();
    let pgwake = Pgwake::follow(
        &database,
        &["--naptime", "10ms", "--autovacuum-max-age", "0"],
    );
    other.sql("BEGIN; SELECT pg_current_xact_id()");
    database.sql("UPDATE t SET v = 'y'");
    pgwake.wait();
    let sqlite = pgwake.sqlite();
    let version = || {
        sqlite
            .query_row("PRAGMA data_version", [], |row| row.get::<_, u64>(0))
            .unwrap()
    };
    eventually("a hundred naptimes pass without a write", || {
        let before = version();
        std::thread::sleep(Duration::from_secs(1));
        version() == before
    });
    assert_eq!(statistics(&pgwake, "t")["dead_not_removable"], 1000);
}

#[test]
fn the_file_stays_steady_under_churn_and_shrinks_when_rows_go() {
    let database = Database::new(&table("t", 10_000));
    let pgwake = Pgwake::follow(&database, &["--naptime", "50ms", "--vacuum-truncate=false"]);
    let churn = |round: u32| {
        database.sql(&format!(
            "UPDATE t SET id = id + 10000, v = repeat('{}', 200)",
            round % 10
        ));
        database.transaction("UPDATE t SET v = v WHERE id % 4 = 0", "ROLLBACK");
        pgwake.wait();
        eventually("autovacuum is done", || {
            statistics(&pgwake, "t")["dead"].as_u64() < Some(2600)
        });
        file_bytes(&pgwake)
    };
    let sizes: Vec<u64> = (0..24).map(churn).collect();
    assert!(
        sizes[23] < sizes[..6].iter().max().unwrap() * 5 / 4,
        "{sizes:?}"
    );

    database.sql("DELETE FROM t WHERE id % 10000 > 1000");
    pgwake.vacuum();
    assert!(file_bytes(&pgwake) >= sizes[23]);
    pgwake.lines(&["vacuum", "--vacuum-truncate"]);
    assert!(pgwake.dir().join("store.sqlite").metadata().unwrap().len() < sizes[23] / 8);
    pgwake.assert_equal(&database, &["t"]);
}

#[test]
fn a_vacuum_works_in_bounded_rounds_and_a_full_one_compacts_and_both_survive_kills() {
    let database = Database::new(&table("t", 150_000));
    let mut pgwake = Pgwake::follow(&database, &["--maintenance-work-mem", "1MiB"]);
    database.sql("DELETE FROM t WHERE id % 3 > 0");
    assert!(
        pgwake.json(&["vacuum", "--dry-run"])[0]["rounds"]
            .as_u64()
            .unwrap()
            > 10
    );
    let (client, before) = (pgwake.sqlite(), file_bytes(&pgwake));
    let count = || {
        client
            .query_row("SELECT count(*) FROM t", [], |row| row.get::<_, u64>(0))
            .unwrap()
    };
    for pause in [150, 300, 450, 100, 150, 200] {
        let mut vacuum = pgwake
            .command(&["vacuum", "--full"])
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        std::thread::sleep(Duration::from_millis(pause));
        vacuum.kill().unwrap();
        vacuum.wait().unwrap();
        pgwake.kill_and_start();
        assert_eq!(count(), 50_000);
        pgwake.wait();
    }
    pgwake.lines(&["vacuum", "--full"]);
    assert!(pgwake.dir().join("store.sqlite").metadata().unwrap().len() < before * 2 / 5);
    assert!(!pgwake.dir().join("store.compact").exists());
    let check = "SELECT (SELECT count(*) FROM pgwake_documents) || (SELECT * FROM \
                 pragma_integrity_check) || (SELECT * FROM pragma_auto_vacuum)";
    assert_eq!(
        client
            .query_row(check, [], |row| row.get::<_, String>(0))
            .unwrap(),
        "50000ok2"
    );
    // A client that had the store open goes on seeing changes.
    database.sql("DELETE FROM t WHERE id > 30");
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(count(), 10);
}

#[test]
fn a_hundred_thousand_rolled_back_savepoints_are_one_entry_of_the_hidden_list() {
    let database = Database::new(&table("t", 100));
    let pgwake = Pgwake::follow(&database, &[]);
    // Only a savepoint whose rows were sent before its rollback reaches the store, and nested ones
    // all roll back at the end.
    database.sql("BEGIN; INSERT INTO t VALUES (0); SAVEPOINT outermost");
    database.sql(
        "DO $$ BEGIN FOR n IN 1..100000 LOOP BEGIN INSERT INTO t VALUES (100 + n); \
         EXCEPTION WHEN OTHERS THEN RAISE; END; END LOOP; END $$",
    );
    pgwake.wait();
    database.sql("ROLLBACK TO outermost; COMMIT");
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(pgwake.status()["hidden"].as_array().unwrap().len(), 1);
    let sqlite = pgwake.sqlite();
    let mut look_up = sqlite
        .prepare("SELECT count(*) FROM t WHERE id = 5000")
        .unwrap();
    assert_eq!(
        look_up.query_row([], |row| row.get::<_, u64>(0)).unwrap(),
        0
    );
    assert!(look_up.get_status(rusqlite::StatementStatus::VmStep) < 1000);
    assert_eq!(pgwake.lines(&["audit", "--json"]).len(), 100_001);
    let [inserts, _, _, forgotten] = pgwake.vacuum();
    assert!(inserts > 99_000 && forgotten >= inserts);
    assert_eq!(pgwake.status()["hidden"], json!([]));
}

#[test]
fn a_slot_that_keeps_the_source_from_freezing_is_named() {
    let database = Database::on(
        Cluster::new("autovacuum_freeze_max_age = 100000"),
        &table("t", 1),
    );
    let mut pgwake = Pgwake::follow(&database, &[]);
    assert_eq!(pgwake.status()["warnings"], json!([]));
    pgwake.stop();
    database.sql(
        "DO $$ BEGIN FOR n IN 1..110000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; \
         END $$",
    );
    pgwake.start();
    eventually("it warns", || {
        pgwake
            .log()
            .contains("our slot pgwake_postgres keeps the source from freezing")
    });
}

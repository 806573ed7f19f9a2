//! Streamed, nested and prepared transactions, with and without a reconnect in the middle.

use serde_json::json;

use crate::support::{Database, Pgwake, assert_mentions};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int)";

#[track_caller]
fn assert_everywhere(database: &Database, pgwake: &Pgwake) {
    pgwake.assert_equal(database, &["t"]);
    database.assert_rows("t", &pgwake.topics().rows("t"));
    pgwake.vacuum();
    pgwake.assert_equal(database, &["t"]);
    assert_eq!(
        pgwake.json(&["inspect", "t"]).len().to_string(),
        database.value("SELECT count(*) FROM t")
    );
    assert_eq!(pgwake.status()["hidden"], json!([]));
}

#[test]
fn rolled_back_savepoints_are_undone() {
    let database = Database::new(TABLE);
    let pgwake = Pgwake::feed(&database, &[]);
    database.sql(
        "BEGIN; INSERT INTO t SELECT generate_series(1, 2000);
         SAVEPOINT a; DELETE FROM t WHERE id <= 1000;
         SAVEPOINT b; INSERT INTO t SELECT generate_series(3001, 5000);
         RELEASE b",
    );
    pgwake.wait();
    database.sql("ROLLBACK TO a; INSERT INTO t VALUES (9000); COMMIT");
    pgwake.wait();
    let audit = pgwake.json(&["audit"]);
    assert_eq!(
        audit.iter().map(|abort| &abort["seen"]).collect::<Vec<_>>(),
        ["subtransaction"; 2]
    );
    assert_everywhere(&database, &pgwake);
    assert_eq!(pgwake.topics().records("t").len(), 2001);
}

/// After a reconnect the server spills the savepoint's changes, streams them later, and
/// then forgets that it did: Postgres 15 sends no Stream Abort for it.
#[test]
fn a_savepoint_whose_rollback_the_stream_omits_is_still_undone() {
    let database = Database::new(&format!("{TABLE}; INSERT INTO t VALUES (0, 0)"));
    let mut pgwake = Pgwake::feed(&database, &[]);
    database.sql(
        "BEGIN; INSERT INTO t VALUES (-1);
         SAVEPOINT a; UPDATE t SET n = 1; INSERT INTO t SELECT generate_series(1, 20000)",
    );
    pgwake.wait();
    pgwake.kill_and_start();
    pgwake.wait();
    database.sql("SAVEPOINT b; INSERT INTO t SELECT generate_series(30001, 31000)");
    pgwake.wait();
    database.sql("ROLLBACK TO a; UPDATE t SET n = 2 WHERE id = 0; COMMIT");
    assert_everywhere(&database, &pgwake);
}

#[test]
fn a_transaction_sent_again_after_a_reconnect_counts_once_or_never() {
    let database = Database::new(TABLE);
    let other = database.session();
    let mut pgwake = Pgwake::feed(&database, &[]);
    database.sql("BEGIN; INSERT INTO t SELECT generate_series(1, 2000)");
    let committed = database.xid();
    other.sql("INSERT INTO t VALUES (-1)");
    pgwake.wait();
    assert_eq!(pgwake.xid_state(committed), "in_progress");
    assert_eq!(pgwake.lines(&["query", "t"]).len(), 1);
    pgwake.kill();
    database.sql("COMMIT;\nBEGIN; INSERT INTO t SELECT generate_series(3001, 5000)");
    let aborted = database.xid();
    other.sql("INSERT INTO t VALUES (-2)");
    pgwake.start();
    pgwake.wait();
    pgwake.kill();
    database.sql("ROLLBACK;\nINSERT INTO t VALUES (-3)");
    pgwake.start();
    assert_everywhere(&database, &pgwake);
    assert_eq!(
        [committed, aborted].map(|xid| pgwake.xid_state(xid)),
        ["committed", "aborted"]
    );
}

#[test]
fn a_prepared_transaction_survives_a_kill_and_its_gid_can_be_used_again() {
    let database = Database::new(TABLE);
    let mut pgwake = Pgwake::feed(&database, &[]);
    database.sql("BEGIN; INSERT INTO t VALUES (1)");
    let first = database.xid();
    database.sql("PREPARE TRANSACTION 'g';\nINSERT INTO t VALUES (2)");
    pgwake.wait();
    pgwake.kill_and_start();
    pgwake.wait();
    assert_eq!(pgwake.xid_state(first), "prepared");
    assert_eq!(pgwake.lines(&["query", "t"]), [r#"{"id":2,"n":null}"#]);
    assert_eq!(pgwake.topics().story("t"), [r#"c{"id":2}"#]);
    database.sql("COMMIT PREPARED 'g';\nBEGIN; INSERT INTO t VALUES (3)");
    let second = database.xid();
    database.sql("PREPARE TRANSACTION 'g';\nROLLBACK PREPARED 'g'");
    assert_everywhere(&database, &pgwake);
    assert_eq!(pgwake.topics().story("t"), [r#"c{"id":2}"#, r#"c{"id":1}"#]);
    let abort = &pgwake.json(&["audit"])[0];
    assert_eq!(
        (&abort["xid"], &abort["seen"], &abort["gid"]),
        (&json!(second), &json!("prepared"), &json!("g"))
    );
}

#[test]
fn prepared_transactions_may_be_streamed_or_change_nothing() {
    let database = Database::new(&format!("{TABLE}; INSERT INTO t VALUES (0)"));
    let pgwake = Pgwake::feed(&database, &[]);
    for work in [
        "",
        "SELECT * FROM t FOR UPDATE;",
        "INSERT INTO t SELECT generate_series(1, 3000);",
    ] {
        for ending in ["ROLLBACK", "COMMIT"] {
            database.sql(&format!("BEGIN; {work} PREPARE TRANSACTION 'g'"));
            pgwake.wait();
            database.sql(&format!("{ending} PREPARED 'g'"));
        }
    }
    assert_everywhere(&database, &pgwake);
}

#[test]
fn changes_are_ordered_by_commit_and_ordinal_not_by_their_own_lsn() {
    let database = Database::new(TABLE);
    let mut pgwake = Pgwake::feed(&database, &[]);
    for round in 0..5 {
        let id = 10 * round;
        database.sql(&format!("BEGIN; INSERT INTO t VALUES ({id})"));
        database
            .session()
            .copy_in("t (id)", &format!("{}\n{}\n{}\n", id + 1, id + 2, id + 3));
        database.sql("COMMIT");
        if round == 0 {
            pgwake.wait();
        }
        std::thread::sleep(std::time::Duration::from_millis(round * 3));
        pgwake.kill_and_start();
        pgwake.wait();
    }
    assert_everywhere(&database, &pgwake);
    let sent: Vec<_> = pgwake
        .topics()
        .records("t")
        .iter()
        .take(4)
        .map(|record| record.json())
        .collect();
    let numbers = |path: &str| {
        sent.iter()
            .map(|value| value.pointer(path).unwrap().as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        (numbers("/after/id"), numbers("/source/ordinal")),
        (vec![1, 2, 3, 0], vec![0, 1, 2, 0])
    );
    let (lsns, commits) = (numbers("/source/lsn"), numbers("/source/commit_lsn"));
    assert!(lsns[3] < lsns[0] && lsns[0] == lsns[2] && commits[2] < commits[3]);
}

#[test]
fn xids_keep_their_epoch_across_a_real_wraparound() {
    let mut database = Database::new(&format!(
        "{TABLE}; INSERT INTO t VALUES (1, 0); ALTER DATABASE template0 ALLOW_CONNECTIONS true"
    ));
    database.cluster().run("vacuumdb", &["--all", "--freeze"]);
    database.restart("fast", |cluster| {
        cluster.run(
            "pg_resetwal",
            &["-e", "6", "-x", "4294966296", "-u", "4294965296", "-D", "."],
        );
        cluster.write("pg_xact/0FFF", &[0; 256 << 10]);
    });
    let pgwake = Pgwake::feed(&database, &[]);
    let mut xids = Vec::new();
    for n in 1..=2000 {
        database.sql(&format!("BEGIN; UPDATE t SET n = {n}"));
        xids.push((database.xid(), n % 100 != 50));
        database.sql(if n % 100 != 50 { "COMMIT" } else { "ROLLBACK" });
    }
    assert_eq!((xids[0].0 >> 32, xids[1999].0 >> 32), (6, 7));
    pgwake.wait();

    let those = |outcome| {
        xids.iter()
            .filter(|(_, committed)| *committed == outcome)
            .map(|(xid, _)| *xid)
            .collect::<Vec<_>>()
    };
    let numbers = |values: Vec<serde_json::Value>, path| {
        values
            .iter()
            .map(|value| value.pointer(path).unwrap().as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        numbers(pgwake.json(&["inspect", "t"]), "/xmin")[1..],
        those(true)
    );
    assert_eq!(
        numbers(
            pgwake
                .topics()
                .records("t")
                .iter()
                .map(|record| record.json())
                .collect(),
            "/source/xid64"
        )[1..],
        those(true)
    );
    assert_eq!(numbers(pgwake.json(&["audit"]), "/xid"), those(false));
    let (early, aborted) = (xids[0].0, those(false)[15]);
    for other_epoch in [
        early + (1 << 32),
        aborted - (1 << 32),
        7 << 32,
        (7 << 32) + 2,
    ] {
        assert_eq!(pgwake.xid_state(other_epoch), "unknown");
    }
    assert_mentions(
        &pgwake.lines(&["xid", &early.to_string()])[0],
        &["committed at "],
    );
    assert_everywhere(&database, &pgwake);
    pgwake.lines(&["vacuum", "--freeze"]);
    for (xid, state, epoch) in [(early, "committed", 6), (aborted, "aborted", 7)] {
        let report = pgwake.json(&["xid", &(xid as u32).to_string()]).remove(0);
        assert_eq!(
            [
                &report["xid"],
                &report["state"],
                &report["epoch_assumed"],
                &report["commit_lsn"]
            ],
            [&json!(xid), &json!(state), &json!(epoch), &json!(null)]
        );
    }
}

#[test]
fn small_aborts_are_known_even_behind_an_open_transaction() {
    let database = Database::new(TABLE);
    let pgwake = Pgwake::follow(&database, &["--store", "none"]);
    let old = database.session();
    old.sql("BEGIN");
    let open = old.xid();
    database.sql("BEGIN; INSERT INTO t VALUES (1)");
    let small = database.xid();
    database.sql("ROLLBACK");
    let unpublished = database.xid();
    pgwake.wait();
    let states = [open, small, unpublished, unpublished + 1000].map(|xid| pgwake.xid_state(xid));
    assert_eq!(states, ["in_progress", "aborted", "committed", "unknown"]);
    assert_eq!(pgwake.json(&["audit"])[0]["seen"], "status");
    old.sql("ROLLBACK");
    pgwake.wait();
    assert_eq!(pgwake.xid_state(open), "aborted");
}

#[test]
fn a_prepared_transaction_that_is_streamed_again_after_a_reconnect_counts_once() {
    let database = Database::new(TABLE);
    let mut pgwake = Pgwake::feed(&database, &[]);
    database.transaction(
        "INSERT INTO t SELECT generate_series(1, 400)",
        "PREPARE TRANSACTION 'g'",
    );
    pgwake.wait();
    pgwake.kill_and_start();
    // Its rows are the most that the source holds when these fill its memory.
    database.sql("INSERT INTO t SELECT generate_series(1001, 3000)");
    pgwake.wait();
    database.sql("COMMIT PREPARED 'g'");
    assert_everywhere(&database, &pgwake);
    assert_eq!(pgwake.topics().records("t").len(), 2400);
}

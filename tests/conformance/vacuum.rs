//! The horizon and the four rules.

use serde_json::{Value, json};

use crate::support::{Database, Pgwake, eventually};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text)";

fn write_a_b_c(database: &Database) -> Vec<u64> {
    let write = |statement| {
        database.sql(&format!("BEGIN; {statement}"));
        let xid = database.xid();
        database.sql("COMMIT");
        xid
    };
    [
        "INSERT INTO t VALUES (1, 'A')",
        "UPDATE t SET v = 'B'",
        "UPDATE t SET v = 'C'",
    ]
    .map(write)
    .into()
}

fn version(v: &str, xmin: u64, xmax: Option<u64>) -> Value {
    json!({
        "key": {"id": 1},
        "row": {"id": 1, "v": v},
        "xmin": xmin,
        "xmin_state": "committed",
        "xmax": xmax,
        "xmax_state": xmax.map(|_| "committed"),
    })
}

#[test]
fn three_versions_become_one_once_no_older_transaction_is_open() {
    let database = Database::new(TABLE);
    let pgwake = Pgwake::follow(&database, &[]);
    let older = database.session();
    older.sql("BEGIN");
    let holder = older.xid();
    let xids = write_a_b_c(&database);
    let all = [
        version("A", xids[0], Some(xids[1])),
        version("B", xids[1], Some(xids[2])),
        version("C", xids[2], None),
    ];
    assert_eq!(pgwake.vacuum(), [0; 4]);
    assert_eq!(pgwake.json(&["inspect", "t"]), all);
    assert_eq!(pgwake.status()["horizon"]["xmin"], holder);

    older.sql("COMMIT");
    assert_eq!(
        pgwake.json(&["vacuum", "--retain", "1h"])[0]["dead_versions"],
        0
    );
    assert_eq!(pgwake.json(&["vacuum", "--dry-run"])[0]["dead_versions"], 2);
    assert_eq!(pgwake.json(&["inspect", "t", "--where", "id=1"]), all);
    assert_eq!(pgwake.vacuum(), [0, 2, 0, 0]);
    assert_eq!(pgwake.json(&["inspect", "t"]), all[2..]);
}

#[test]
fn vacuum_runs_on_its_timer() {
    let database = Database::new(TABLE);
    let pgwake = Pgwake::follow(
        &database,
        &["--naptime", "200ms", "--autovacuum-threshold", "0"],
    );
    let xids = write_a_b_c(&database);
    eventually("only the last version is left", || {
        pgwake.json(&["inspect", "t"]) == [version("C", xids[2], None)]
    });
}

#[test]
fn rolled_back_work_is_never_seen_and_is_cleaned_by_rules_1_3_and_4() {
    let database = Database::new(&format!(
        "{TABLE}; INSERT INTO t SELECT g, 'kept' FROM generate_series(1, 5000) g"
    ));
    let pgwake = Pgwake::feed(&database, &[]);
    let reader = database.session();
    database.sql(
        "BEGIN; UPDATE t SET v = 'lost' WHERE id = 5000; INSERT INTO t VALUES (0, 'lost'); \
         PREPARE TRANSACTION 'g'",
    );
    database.sql("BEGIN; UPDATE t SET v = 'lost' WHERE id < 5000");
    pgwake.assert_equal(&reader, &["t"]);
    database.sql("ROLLBACK;\nROLLBACK PREPARED 'g'");
    pgwake.assert_equal(&reader, &["t"]);

    let versions = pgwake.json(&["inspect", "t"]);
    let aborted = |stamp: &str| {
        versions
            .iter()
            .filter(|version| version[stamp] == "aborted")
            .count() as u64
    };
    assert!(aborted("xmin_state") > 4000 && aborted("xmax_state") == aborted("xmin_state") - 1);
    assert_eq!(
        pgwake.vacuum(),
        [aborted("xmin_state"), 0, aborted("xmax_state"), 2]
    );
    let versions = pgwake.json(&["inspect", "t"]);
    assert!(versions.len() == 5000 && versions.iter().all(|version| version["xmax"].is_null()));
    assert_eq!(pgwake.status()["hidden"], json!([]));
    pgwake.assert_equal(&reader, &["t"]);
    let sent = pgwake.topics().records("t");
    assert!(
        sent.len() == 5000
            && sent
                .iter()
                .all(|record| record.json()["after"]["v"] == "kept")
    );
}

#[test]
fn an_aborted_xid_stays_hidden_while_any_table_names_it() {
    let database = Database::new(&format!(
        "{TABLE}; CREATE TABLE u (id int PRIMARY KEY); INSERT INTO t VALUES (1, 'A')"
    ));
    let pgwake = Pgwake::follow(&database, &[]);
    database
        .sql("BEGIN; UPDATE t SET v = 'lost'; INSERT INTO u VALUES (1); PREPARE TRANSACTION 'g'");
    pgwake.wait();
    // The new writer replaces the aborted xmax.
    database.sql("ROLLBACK PREPARED 'g';\nUPDATE t SET v = 'B'");
    assert_eq!(pgwake.json(&["vacuum", "t"])[0]["xids_forgotten"], 0);
    pgwake.assert_equal(&database, &["t", "u"]);
    assert_eq!(pgwake.json(&["inspect", "t"]).len(), 1);
    assert_eq!(pgwake.vacuum(), [1, 0, 0, 1]);
    pgwake.assert_equal(&database, &["t", "u"]);
}

//! Every JSON field, metric and exit status of a released binary is still there.
//!
//! Each binary is taken through the same scenes, on a source of its own. A field that is null or a
//! list that is empty tells little, so the scenes are chosen to fill them.

use std::path::Path;
use std::process::Stdio;

use serde_json::Value;

use crate::binaries::{released, today};
use crate::help::commands;
use crate::support::{Cluster, Database, Pgwake, brokers, eventually};
use crate::tour::{TOKEN, Tour};

#[test]
fn json_fields_metrics_and_exit_statuses_are_kept() {
    let todays = take_tour(today());
    for binary in released() {
        let expected = take_tour(&binary);
        assert_each_json_command_was_run(&expected);
        expected.facts.assert_kept_by(&todays.facts);
    }
}

/// A release's own help says which commands the scenes must cover.
fn assert_each_json_command_was_run(tour: &Tour) {
    for command in commands(&tour.pgwake) {
        let help = tour.pgwake.lines(&[&command, "--help"]);
        if help
            .iter()
            .any(|line| line.trim_start().starts_with("--json"))
        {
            let printed = tour.facts.mentions(&format!("output of `{command} "));
            assert!(printed, "no scene has `{command} --json` print anything");
        }
    }
}

fn take_tour(binary: &Path) -> Tour {
    // Without this limit, the slot has no `safe_bytes`.
    let mut database = Database::on(
        Cluster::new("max_slot_wal_keep_size = 1GB"),
        "CREATE TABLE t (id int PRIMARY KEY, v text);
         INSERT INTO t SELECT g, 'first' FROM generate_series(1, 100) g;
         CREATE PUBLICATION p FOR TABLE t",
    );
    let mut pgwake = Pgwake::new(&database.url, &["--publication", "p"]).with_feed(&brokers());
    pgwake.binary = binary.into();
    pgwake.add(&["--listen", "127.0.0.1:0", "--api-token", TOKEN]);
    pgwake.add(&["--verify-every", "1h", "--on-schema-change", "report"]);
    pgwake.expect_repairs(&["its columns changed"]);
    let mut tour = Tour::new(pgwake);

    before_the_first_run(&mut tour, &database);
    tour.pgwake.start();
    await_status(&tour, "the first verification", |status| {
        status["verification"].is_object()
    });
    ended_transactions(&mut tour, &database);
    open_transactions(&mut tour, &database);
    slow_reader(&mut tour, &database);
    source_down(&mut tour, &mut database);
    mistakes(&mut tour);
    differences(&mut tour, &database);
    stale_table(&mut tour, &database);
    stopped(&mut tour);
    slow_vacuum(&mut tour, &database);
    long_retention(&mut tour, &database);
    lost_slot(&mut tour, &database);
    tour
}

fn await_status(tour: &Tour, what: &str, holds: impl Fn(&Value) -> bool) {
    tour.pgwake.wait();
    eventually(what, || holds(&tour.pgwake.status()));
}

fn before_the_first_run(tour: &mut Tour, database: &Database) {
    tour.scene("before the first run");
    tour.run_with("doctor --json --source", &database.url);
    tour.run_with("doctor --json --table missing --source", &database.url);
    tour.run("status --json");
    tour.run("completions bash");
    tour.run("man");
    tour.run("init --config unused.toml");
    tour.run("init --config unused.toml");
}

fn ended_transactions(tour: &mut Tour, database: &Database) {
    tour.scene("after commits and aborts");
    let writes = "UPDATE t SET v = 'second' WHERE id = 1; DELETE FROM t WHERE id = 2;
        INSERT INTO t VALUES (0, 'new')";
    let many = "INSERT INTO t SELECT g, 'many' FROM generate_series(1000, 3000) g";
    let prepared = database.transaction(writes, "PREPARE TRANSACTION 'undone'");
    database.sql(&format!("BEGIN; SAVEPOINT s; {many}"));
    tour.pgwake.wait();
    database.sql("ROLLBACK TO s;\nCOMMIT;\nROLLBACK PREPARED 'undone'");
    database.transaction(writes, "ROLLBACK");
    let committed = database.transaction(writes, "COMMIT");

    tour.run("wait --json");
    tour.look();
    tour.run("query t --json");
    tour.run("inspect t --json");
    tour.run("filter");
    tour.run("replay --json");
    tour.run("audit --json");
    tour.run("audit --summary --json");
    tour.run_with("audit --rows --json --xid", prepared);
    tour.run_with("xid --json", prepared);
    tour.run_with("xid --json", committed);
    tour.run("doctor --json");
    tour.run("verify --json");
    tour.run("rebuild --json --into rebuilt");
    tour.get("/api/audit");
    tour.get_with("/api/audit/N/rows", prepared);
    tour.get_with("/api/xids/N", prepared);
    tour.get_with("/api/xids/N", committed);
    tour.get("/api/versions?table=t");
    tour.run("vacuum --json --dry-run");
    tour.run("vacuum --json --verbose");
    tour.look();
}

/// Each kind of transaction in turn holds the horizon.
fn open_transactions(tour: &mut Tour, database: &Database) {
    database.sql("BEGIN; INSERT INTO t SELECT g, 'open' FROM generate_series(1000, 3000) g");
    let xid = database.xid();
    tour.scene("with a transaction open");
    await_status(tour, "it holds the horizon", |status| {
        status["horizon_holder"]["xid"] == xid
    });
    tour.look();
    tour.run_with("xid --json", xid);

    database.sql("PREPARE TRANSACTION 'open'");
    tour.scene("with a transaction prepared");
    await_status(tour, "it holds the horizon", |status| {
        status["horizon_holder"]["gid"] == "open"
    });
    tour.look();
    tour.run_with("xid --json", xid);
    tour.run("vacuum --json");
    database.sql("COMMIT PREPARED 'open'");
}

/// A query whose output is not read stops at the full pipe, and holds the horizon.
fn slow_reader(tour: &mut Tour, database: &Database) {
    tour.scene("with a slow reader");
    database.sql("UPDATE t SET v = repeat('x', 500) WHERE id >= 1000");
    tour.pgwake.wait();
    let mut query = tour
        .pgwake
        .command(&["query", "t"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    eventually("it holds the horizon", || {
        database.sql("UPDATE t SET v = 'later' WHERE id = 1");
        tour.pgwake.status()["horizon_holder"]["pid"] == query.id()
    });
    tour.look();
    query.kill().unwrap();
    query.wait().unwrap();
}

fn source_down(tour: &mut Tour, database: &mut Database) {
    tour.scene("while the source is down");
    tour.pgwake.wait();
    database.restart("fast", |_| {
        eventually("pgwake notices", || {
            tour.pgwake.status()["state"] == "reconnecting"
        });
        tour.look();
    });
    tour.pgwake.wait();
}

fn mistakes(tour: &mut Tour) {
    tour.scene("after a mistake");
    tour.run("no-such-command");
    tour.run("status --no-such-flag");
    tour.run("query missing");
    tour.run("wait --lsn FF/0 --timeout 100ms");
    tour.run("replay --from FF/0");
    tour.run("drop");
    tour.get("/api/versions?table=missing");
    tour.get("/api/missing");
}

/// The stream leaves changes out, so a row is missing, one is extra and one differs.
fn differences(tour: &mut Tour, database: &Database) {
    tour.scene("when the store differs");
    database.unseen(
        "INSERT INTO t VALUES (-1, 'unseen'); DELETE FROM t WHERE id = 3;
         UPDATE t SET v = 'unseen' WHERE id = 4",
    );
    tour.run("verify --json");
    tour.run("verify --json --repair");
}

fn stale_table(tour: &mut Tour, database: &Database) {
    tour.scene("with a stale table");
    database.sql("ALTER TABLE t ADD n int DEFAULT 7");
    await_status(tour, "the table is stale", |status| {
        status["tables"][0]["stale"].is_string()
    });
    tour.look();
    tour.run("backfill t --json");
}

fn stopped(tour: &mut Tour) {
    tour.scene("while stopped");
    tour.pgwake.wait();
    tour.pgwake.stop();
    tour.run("status --json");
    tour.run("audit --json");
    tour.run("console");
    tour.run("backfill t");
    tour.run("run --until now");
}

/// Autovacuum sleeps for an hour after its first versions, so it stays in view.
fn slow_vacuum(tour: &mut Tour, database: &Database) {
    tour.scene("during a vacuum");
    database.sql("UPDATE t SET n = n + 1");
    tour.pgwake.arguments = ["--api-token", TOKEN, "--naptime", "100ms"]
        .map(String::from)
        .into();
    tour.pgwake.add(&[
        "--autovacuum-cost-limit",
        "1",
        "--autovacuum-cost-delay",
        "1h",
    ]);
    tour.pgwake.start();
    await_status(tour, "a table is vacuumed", |status| {
        status["tables"][0]["phase"].is_string()
    });
    tour.look();
    tour.pgwake.stop();
}

fn long_retention(tour: &mut Tour, database: &Database) {
    tour.scene("with a long retention");
    tour.pgwake.arguments = ["--api-token", TOKEN, "--retain", "1h"]
        .map(String::from)
        .into();
    tour.pgwake.start();
    database.sql("UPDATE t SET n = 0 WHERE id = 1");
    await_status(tour, "it holds the horizon", |status| {
        status["horizon_holder"]["seconds"] == 3600
    });
    tour.look();
    tour.pgwake.stop();
}

fn lost_slot(tour: &mut Tour, database: &Database) {
    tour.scene("after the slot is lost");
    database.drop_slot();
    tour.run("run --until now");
    tour.run("status --json");
    tour.run("doctor --json");
    tour.run("drop --yes");
}

//! The commands, with and without a running pipeline.

use std::io::Write;
use std::process::Stdio;

use serde_json::json;

use crate::support::{Database, Pgwake, assert_mentions, variable};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a')";

#[test]
fn commands_work_after_a_stop_and_after_a_kill() {
    let database = Database::new(TABLE);
    let mut pgwake = Pgwake::new(&database.url, &[]);
    for (end, value) in [(Pgwake::stop as fn(&mut Pgwake), "b"), (Pgwake::kill, "c")] {
        pgwake.start();
        pgwake.wait();
        database.sql(&format!("BEGIN; UPDATE t SET v = '{value}'"));
        let xid = database.xid();
        database.sql("COMMIT");
        let lsn = database.lsn();
        pgwake.wait();
        assert_eq!(pgwake.status()["state"], "streaming");
        end(&mut pgwake);

        // At once, so that they compete for the clog.
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert_eq!(pgwake.xid_state(xid), "committed"));
            }
        });
        assert_eq!(pgwake.status()["running"], false);
        pgwake.lines(&["wait", "--lsn", &lsn, "--timeout", "20s"]);
        pgwake.lines(&["wait", "--timeout", "20s"]);
        assert_eq!(pgwake.json(&["inspect", "t"]).len(), 2);
        assert_eq!(pgwake.vacuum(), [0, 1, 0, 0]);
        assert_eq!(pgwake.json(&["query", "t"]), [json!({"id": 1, "v": value})]);
    }
    database.sql("DELETE FROM t");
    assert_mentions(
        &pgwake.error(&["wait", "--timeout", "300ms"]),
        &["not running"],
    );
}

#[test]
fn until_stops_at_the_position_and_a_later_run_needs_no_flags() {
    let database = Database::new(TABLE);
    let pgwake = Pgwake::new(&database.url, &[]);
    pgwake.lines(&["run", "--source", &database.url, "--until", "now"]);
    database.sql("INSERT INTO t VALUES (2)");
    let lsn = database.lsn();
    database.sql("INSERT INTO t VALUES (3)");
    pgwake.lines(&["run", "--until", &lsn]);
    database.assert_rows(
        "(SELECT * FROM t WHERE id < 3)",
        &pgwake.lines(&["query", "t"]),
    );
    pgwake.lines(&["run", "--until", "now"]);
    database.assert_rows("t", &pgwake.lines(&["query", "t"]));
    assert_mentions(
        &pgwake.error(&["run", "--slot", "other"]),
        &["follows slot pgwake_postgres"],
    );
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let database = Database::new(TABLE);
    let slot_with = |variable: Option<&str>, flags: &[&str]| {
        let pgwake = Pgwake::new("", &[]);
        let file = format!(
            "source = '{}'\nslot = 'file'\nuntil = 'now'\ntable = ['t']",
            database.url
        );
        std::fs::write(pgwake.dir().with_file_name("pgwake.toml"), file).unwrap();
        let ran = pgwake
            .command(&["run"])
            .args(flags)
            .envs(variable.map(|slot| ("PGWAKE_SLOT", slot)))
            .output()
            .unwrap();
        assert!(ran.status.success(), "{ran:?}");
        pgwake.status()["slot"].clone()
    };
    assert_eq!(slot_with(None, &[]), "file");
    assert_eq!(slot_with(Some("variable"), &[]), "variable");
    assert_eq!(slot_with(Some("variable"), &["--slot", "flag"]), "flag");
}

#[test]
fn drop_asks_first_and_leaves_the_replica_readable() {
    let database = Database::new(TABLE);
    let mut pgwake = Pgwake::follow(&database, &[]);
    assert_mentions(&pgwake.error(&["run"]), &["already running"]);
    assert_mentions(&pgwake.error(&["drop"]), &["[y/N]", "nothing was dropped"]);
    assert_eq!(database.slots(), ["pgwake_postgres"]);
    let mut asking = pgwake
        .command(&["drop"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    asking.stdin.take().unwrap().write_all(b"y\n").unwrap();
    assert!(asking.wait().unwrap().success());
    assert_eq!(pgwake.exit_status(), Some(0));
    assert_eq!(
        (database.slots(), database.publications()),
        (vec![], vec![])
    );
    database.assert_rows("t", &pgwake.lines(&["query", "t"]));
    assert_mentions(&pgwake.refusal(), &["has been dropped"]);
}

#[test]
fn mistakes_in_a_command_are_named() {
    let database = Database::shared(TABLE);
    let pgwake = Pgwake::new(&database.url, &[]);
    assert_mentions(&pgwake.error(&["status"]), &["holds no pipeline"]);
    let mut pgwake = pgwake.started();
    assert_mentions(
        &pgwake.error(&["query", "tt"]),
        &["public.tt does not exist", "nearest is public.t"],
    );
    assert_mentions(
        &pgwake.error(&["vacuum", "tt"]),
        &["public.tt does not exist"],
    );
    assert_mentions(
        &pgwake.error(&["query", "t", "--where", "w=1"]),
        &["one of: id, v"],
    );
    pgwake.stop();
    rusqlite::Connection::open(pgwake.dir().join("store.sqlite"))
        .unwrap()
        .execute_batch("PRAGMA user_version = 99")
        .unwrap();
    assert_mentions(&pgwake.error(&["query", "t"]), &["format version 99"]);
    std::fs::write(pgwake.dir().join("manifest.json"), r#"{"version": 99}"#).unwrap();
    assert_mentions(
        &pgwake.error(&["status"]),
        &["format version 99", "newer pgwake"],
    );
}

#[test]
fn a_deep_directory_works_too() {
    let database = Database::shared(TABLE);
    let deep = "d".repeat(200);
    let mut pgwake = Pgwake::new(&database.url, &["--dir", &deep]);
    pgwake.start();
    pgwake.lines(&["wait", "--dir", &deep]);
    assert_eq!(pgwake.json(&["status", "--dir", &deep])[0]["running"], true);
}

#[test]
fn the_demo_runs_and_cleans_up() {
    let scratch = tempfile::Builder::new()
        .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o755))
        .tempdir()
        .unwrap();
    let pgwake = Pgwake::new("", &[]);
    let mut demo = pgwake.command(&["demo"]);
    let output = demo
        .env("PGWAKE_POSTGRES_BIN", variable("PGWAKE_TEST_POSTGRES_BIN"))
        .env("TMPDIR", scratch.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let shown = [
        "in_progress",
        "card-3",
        "aborted inserts removed",
        "orders: the replica equals the source (198 rows)",
    ];
    assert_mentions(&String::from_utf8_lossy(&output.stdout), &shown);
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}

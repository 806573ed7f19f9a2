//! Stages that halt, pause and are detached while the others go on, and a disk that runs out.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Duration;

use rdkafka::admin::{AlterConfig, ResourceSpecifier};
use rdkafka::producer::{BaseProducer, Producer};
use serde_json::Value;

use crate::support::{Consumer, Database, Pgwake, assert_mentions, brokers, eventually};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (0, 'a')";

fn condition(pgwake: &Pgwake, stage: &str) -> Value {
    let status = pgwake.status();
    let mut all = status["stage_states"].as_array().unwrap().iter();
    all.find(|each| each["stage"] == stage).unwrap().clone()
}

#[track_caller]
fn await_state(pgwake: &Pgwake, stage: &str, state: &str) {
    eventually(&format!("{stage} is {state}"), || {
        condition(pgwake, stage)["state"] == state
    });
}

/// The whole answer, with its status line.
fn get(pgwake: &Pgwake, path: &str) -> String {
    let url = pgwake.lines(&["console"]).remove(0);
    let mut socket = std::net::TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
    write!(socket, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

/// Waits for the store alone, which `wait` cannot while another stage is stopped.
#[track_caller]
fn await_store(pgwake: &Pgwake, database: &Database) {
    let rows = database.rows("t").len();
    eventually("the store has every row", || {
        pgwake.lines(&["query", "t"]).len() == rows
    });
}

/// Inserts rows of 20 kB, a transaction to each.
fn load(database: &Database, ids: std::ops::Range<u32>) {
    database.sql(&format!(
        "DO $$ BEGIN FOR n IN {}..{} LOOP INSERT INTO t VALUES (n, repeat('x', 20000)); COMMIT; \
         END LOOP; END $$",
        ids.start,
        ids.end - 1
    ));
}

#[test]
fn a_stage_that_halts_stops_alone_and_goes_on_once_its_cause_is_gone() {
    let database = Database::shared(TABLE);
    let flags = "--on-halt park --listen 127.0.0.1:0 --journal-max-size 16MB";
    let mut pgwake = Pgwake::feed(&database, &Vec::from_iter(flags.split(' ')));
    let aborted = database.transaction("DELETE FROM t", "ROLLBACK");
    let topic = format!("{}.public.t", pgwake.prefix);
    let limit_records = |pgwake: &Pgwake, bytes: &str| {
        let change = AlterConfig::new(ResourceSpecifier::Topic(&topic));
        let change = change.set("max.message.bytes", bytes);
        (pgwake.topics())
            .admin(async |admin, options| admin.alter_configs([&change], options).await)
            .unwrap();
    };

    database.sql(
        "INSERT INTO t SELECT 424242, string_agg(md5(g::text), '') \
         FROM generate_series(1, 80000) g",
    );
    await_state(&pgwake, "feed", "halted");
    database.sql("INSERT INTO t VALUES (2, 'after')");
    await_store(&pgwake, &database);
    assert_mentions(&pgwake.error(&["wait"]), &["feed halted", "424242"]);
    pgwake.lines(&["verify"]);
    pgwake.lines(&["vacuum"]);
    let screen = pgwake.lines(&["status"]).join("\n");
    assert_mentions(&screen, &["HALTED    feed: ", "max.message.bytes"]);
    let (ready, metrics) = (get(&pgwake, "/readyz"), get(&pgwake, "/metrics"));
    assert_mentions(&ready, &["503", "feed is halted"]);
    assert_mentions(&metrics, &[r#"stage_state{stage="feed",state="halted""#]);
    assert!(!ready.contains("424242") && !metrics.contains(r#"\"id\""#));
    assert_eq!(pgwake.log().matches("feed halted").count(), 1);

    // No command is needed.
    limit_records(&pgwake, "10000000");
    await_state(&pgwake, "feed", "running");
    pgwake.wait();
    assert_eq!(pgwake.topics().count("t"), 3);
    assert_mentions(&get(&pgwake, "/readyz"), &["200 OK"]);

    // Capture, at a row that is too large. What came before it still flows.
    pgwake.stop();
    database.sql("INSERT INTO t VALUES (3, 'before')");
    database.sql("INSERT INTO t VALUES (4, repeat('x', 50000))");
    pgwake.add(&["--max-row-size", "10kB"]);
    pgwake.start();
    await_state(&pgwake, "capture", "halted");
    assert_eq!(pgwake.status()["state"], "halted");
    pgwake.topics().wait_for_key("t", "3", "read_committed");
    assert_mentions(
        &pgwake.error(&["wait"]),
        &["capture halted", "--max-row-size"],
    );
    pgwake.stop();
    // A run with an end would never come to it.
    let error = pgwake.error(&["run", "--until", "now"]);
    assert_mentions(&error, &["--max-row-size"]);
    *pgwake.arguments.last_mut().unwrap() = "10MB".into();

    // Backfill, at a schema change.
    pgwake.add(&["--on-schema-change", "halt"]);
    pgwake = pgwake.started().expecting_repairs(&["public.t"]);
    database.sql("ALTER TABLE t ALTER v TYPE text USING upper(left(v, 9))");
    await_state(&pgwake, "backfill", "halted");
    assert_mentions(&pgwake.error(&["wait"]), &["--on-schema-change backfill"]);
    database.sql("INSERT INTO t VALUES (5, 'meanwhile')");
    pgwake.topics().wait_for_key("t", "5", "read_committed");
    pgwake.stop();
    *pgwake.arguments.last_mut().unwrap() = "backfill".into();

    // Verify, at a file that it cannot write.
    let in_the_way = pgwake.dir().join("verified.new");
    std::fs::create_dir(&in_the_way).unwrap();
    pgwake.add(&["--verify-every", "1h"]);
    pgwake = pgwake.started();
    await_state(&pgwake, "verify", "halted");
    std::fs::remove_dir(in_the_way).unwrap();
    pgwake.lines(&["resume", "verify"]);
    eventually("it has verified", || {
        pgwake.status()["verification"].is_object()
    });

    // Apply, at the very end of a transaction that has changed its catalog.
    let store = rusqlite::Connection::open(pgwake.dir().join("store.sqlite")).unwrap();
    let trap = "CREATE TRIGGER trap BEFORE UPDATE OF last_id ON pgwake_state \
                BEGIN SELECT raise(ABORT, 'trapped'); END";
    store.execute_batch(trap).unwrap();
    database.sql("ALTER TABLE t ADD w int; INSERT INTO t VALUES (6, 'six', 6)");
    await_state(&pgwake, "apply", "halted");
    pgwake.topics().wait_for_key("t", "6", "read_committed");
    store.execute_batch("DROP TRIGGER trap").unwrap();
    pgwake.lines(&["resume", "apply"]);
    pgwake.assert_equal(&database, &["t"]);

    // The clog, at a damaged segment that it alone has to read.
    pgwake.stop();
    let segment = pgwake.dir().join("journal/0000000000000000.journal");
    let intact = std::fs::read(&segment).unwrap();
    let mut damaged = intact.clone();
    damaged[intact.len() / 2] ^= 1;
    std::fs::write(&segment, damaged).unwrap();
    std::fs::remove_dir_all(pgwake.dir().join("clog")).unwrap();
    database.sql("INSERT INTO t VALUES (8)");
    pgwake.start();
    pgwake.topics().wait_for_key("t", "8", "read_committed");
    await_state(&pgwake, "clog", "halted");
    std::fs::write(&segment, intact).unwrap();
    pgwake.lines(&["resume", "clog"]);
    pgwake.wait();
    assert_eq!(pgwake.xid_state(aborted), "aborted");

    // It never fences back.
    let mut rival = rdkafka::ClientConfig::new();
    rival.set("bootstrap.servers", brokers());
    rival.set("transactional.id", format!("{}-pgwake-feed", pgwake.prefix));
    let rival: BaseProducer = rival.create().unwrap();
    rival.init_transactions(Duration::from_secs(60)).unwrap();
    database.sql("INSERT INTO t VALUES (7)");
    assert_mentions(&pgwake.halt(), &["fenced"]);
}

#[test]
fn a_pause_outlasts_a_kill_and_whoever_needs_the_stage_is_told() {
    let database = Database::shared(TABLE);
    let mut pgwake = Pgwake::feed(&database, &["--full-rows", "true"]);

    pgwake.lines(&["pause", "apply"]);
    database.sql("UPDATE t SET v = 'b'");
    pgwake.kill_and_start();
    eventually("it runs", || pgwake.status()["state"] == "streaming");
    for command in [
        "wait",
        "verify",
        "vacuum",
        "backfill t",
        "query t --as-of now",
    ] {
        let error = pgwake.error(&Vec::from_iter(command.split(' ')));
        assert_mentions(&error, &["apply is paused", "pgwake resume apply"]);
    }
    assert_eq!(condition(&pgwake, "feed")["waits_for"], "apply");
    let output = pgwake.output(&["query", "t"]);
    assert_mentions(&String::from_utf8_lossy(&output.stdout), &[r#""a""#]);
    assert_mentions(
        &String::from_utf8_lossy(&output.stderr),
        &["apply is paused"],
    );
    assert_eq!(pgwake.topics().count("t"), 1);
    pgwake.lines(&["resume", "apply"]);
    pgwake.assert_equal(&database, &["t"]);

    // A pause of capture frees the slot, and cuts a transaction in two.
    let open = database.session();
    open.sql("BEGIN; INSERT INTO t SELECT g, repeat('x', 500) FROM generate_series(1, 900) g");
    pgwake.wait();
    pgwake.lines(&["pause", "capture"]);
    assert_eq!(pgwake.status()["state"], "paused");
    let readers = "SELECT count(*) FROM pg_replication_slots \
                   WHERE active AND database = current_database()";
    eventually("the slot is free", || database.value(readers) == "0");
    open.sql("COMMIT");
    assert_mentions(&pgwake.error(&["wait"]), &["capture is paused"]);
    pgwake.lines(&["resume", "capture"]);
    pgwake.assert_equal(&database, &["t"]);

    // Without its jobs, backfill still polls.
    pgwake.lines(&["pause", "backfill"]);
    pgwake.wait();
    assert_mentions(&pgwake.error(&["backfill", "t"]), &["backfill is paused"]);
    database.sql("ALTER TABLE t ALTER v TYPE text USING upper(v)");
    assert_mentions(&pgwake.error(&["wait"]), &["backfill is paused"]);
    assert_eq!(pgwake.status()["backfills"][0]["table"], "public.t");
    pgwake.expect_repairs(&["public.t"]);
    pgwake.lines(&["resume", "backfill"]);
    pgwake.assert_equal(&database, &["t"]);

    pgwake.stop();
    pgwake.lines(&["pause", "feed"]);
    pgwake.lines(&["pause", "autovacuum"]);
    assert_eq!(condition(&pgwake, "feed")["state"], "paused");
    assert_eq!(condition(&pgwake, "apply")["state"], "stopped");
    database.sql("DELETE FROM t WHERE id > 5");
    let until = ["run", "--until", "now"];
    assert_mentions(&pgwake.error(&until), &["feed is paused"]);
    pgwake.lines(&["resume", "feed"]);
    pgwake.lines(&until);
    let mut random = fastrand::Rng::with_seed(1);
    Consumer::of(pgwake.topics().records("t"), &mut random).assert_equal(&database, "t");
    assert_mentions(&pgwake.error(&["detach", "capture"]), &["feed, apply"]);
}

#[test]
fn a_stage_that_fills_the_journal_is_named_and_can_be_detached_and_resumed() {
    let database = Database::shared(TABLE);
    let flags = ["--journal-max-size", "1MB", "--listen", "127.0.0.1:0"];
    let mut pgwake = Pgwake::feed(&database, &flags);
    for (stage, ids) in [("feed", 100..400), ("apply", 400..700)] {
        pgwake.expect_repairs(&[]);
        pgwake.lines(&["pause", stage]);
        database.sql(&format!("DELETE FROM t WHERE id < {} - 50", ids.start));
        load(&database, ids.clone());
        eventually("the journal is full", || {
            pgwake.status()["journal_full"]["held_by"] == stage
        });
        let (paused, detach) = (format!("{stage} is paused"), format!("detach {stage}"));
        let parts = ["the journal is full", &paused, &detach];
        eventually("it is logged", || pgwake.log().contains(&detach));
        assert_mentions(&pgwake.lines(&["status"]).join("\n"), &parts);
        assert_mentions(&get(&pgwake, "/readyz"), &parts);
        if stage == "feed" {
            assert_mentions(&pgwake.error(&["verify"]), &parts);
            // The journal would never take its last batch.
            pgwake.lines(&["pause", "capture"]);
            pgwake.lines(&["resume", "capture"]);
        }

        pgwake.lines(&["detach", stage]);
        if stage == "feed" {
            await_store(&pgwake, &database);
        } else {
            pgwake.kill_and_start();
            (pgwake.topics()).wait_for_key("t", "699", "read_committed");
        }
        eventually("the journal is trimmed", || {
            pgwake.status()["journal_bytes"].as_u64() < Some(1_500_000)
        });
        assert_mentions(&get(&pgwake, "/readyz"), &["200 OK"]);
        assert_mentions(&pgwake.error(&["wait"]), &["is detached"]);

        pgwake.expect_repairs(&["public.t"]);
        pgwake.lines(&["resume", stage]);
        pgwake.assert_equal(&database, &["t"]);
        let mut random = fastrand::Rng::with_seed(1);
        Consumer::of(pgwake.topics().records("t"), &mut random).assert_equal(&database, "t");
    }
}

/// Starts `run` with its journal on a filesystem of 32 MiB, which only that process sees.
fn start_on_small_disk(pgwake: &mut Pgwake) {
    let script = pgwake.dir().with_file_name("on-small-disk");
    let text = format!(
        "#!/bin/sh\nexec /usr/bin/unshare --map-root-user --mount /bin/sh -ec \\\n\
         'mount -t tmpfs -o size=32m none pgwake-data; exec \"$0\" \"$@\"' {} \"$@\"\n",
        pgwake.binary.display()
    );
    std::fs::create_dir(pgwake.dir()).unwrap();
    std::fs::write(&script, text).unwrap();
    std::fs::set_permissions(&script, std::fs::Permissions::from_mode(0o700)).unwrap();
    let binary = std::mem::replace(&mut pgwake.binary, script);
    pgwake.start();
    pgwake.binary = binary;
}

#[test]
fn a_disk_that_runs_out_trims_what_is_read_and_makes_capture_wait_for_the_rest() {
    let database = Database::shared(TABLE);
    let mut pgwake = Pgwake::new(&database.url, &["--store", "none"]).with_feed(&brokers());
    start_on_small_disk(&mut pgwake);
    let inside = PathBuf::from(format!("/proc/{}/cwd/pgwake-data", pgwake.pid()));
    eventually("it listens", || inside.join("control.sock").exists());
    let run =
        |words: &[&str]| pgwake.lines(&[words, &["--dir", inside.to_str().unwrap()]].concat());
    let status = || serde_json::from_str::<Value>(&run(&["status", "--json"])[0]).unwrap();
    run(&["wait"]);

    // Each load is more than the disk holds.
    load(&database, 1..1800);
    run(&["wait"]);
    assert_mentions(&pgwake.log(), &["the disk is running out"]);
    assert_eq!(status()["retained"]["has_first_copy"], false);

    run(&["pause", "feed"]);
    load(&database, 1800..3600);
    eventually("capture waits", || {
        status()["journal_full"]["held_by"] == "feed"
    });
    run(&["resume", "feed"]);
    run(&["wait"]);
    assert_eq!(pgwake.topics().count("t"), 3600);
}

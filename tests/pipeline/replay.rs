//! `replay` and `rebuild`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::{
    Database, Pgwake, Record, Topics, assert_mentions, brokers, eventually, position,
};

const TABLES: &str = "CREATE TABLE t (id int PRIMARY KEY, v text); \
                      CREATE TABLE u (id int PRIMARY KEY); INSERT INTO t VALUES (1, 'copied'), \
                      (2, 'copied')";

fn line(topic: &str, record: &Record) -> String {
    format!(
        r#"{{"topic":"{topic}","key":{},"value":{}}}"#,
        record.key.as_deref().unwrap_or("null"),
        record.value.as_deref().unwrap_or("null")
    )
}

/// Each replayed record as its `op` and the `id` of its key.
fn story(pgwake: &Pgwake, flags: &[&str]) -> String {
    let summarize = |line: &Value| {
        format!(
            "{}{}",
            line["value"]["op"].as_str().unwrap_or("-"),
            line["key"]["id"]
        )
    };
    pgwake
        .json(&[&["replay"], flags].concat())
        .iter()
        .map(summarize)
        .collect::<Vec<String>>()
        .join(" ")
}

#[test]
fn a_replay_gives_the_live_feeds_bytes_for_any_range_from_either_journal_with_no_source() {
    for journal in ["local", "kafka"] {
        let database = Database::new(TABLES);
        let mut pgwake = Pgwake::feed(
            &database,
            &[
                "--journal",
                journal,
                "--format",
                "debezium",
                "--journal-max-size",
                "8MB",
            ],
        );
        let early = database.session();
        early.sql(
            "BEGIN; INSERT INTO u VALUES (7); SAVEPOINT s; \
             INSERT INTO u SELECT generate_series(10, 3000)",
        );
        database.sql(
            "UPDATE t SET v = repeat('x', 700000) WHERE id = 2;\nUPDATE t SET v = repeat('y', \
             700000) WHERE id = 2",
        );
        let first = (database.lsn(), database.now());
        let moved = database.transaction("UPDATE t SET id = 3 WHERE id = 1", "COMMIT");
        database.transaction("DELETE FROM t", "ROLLBACK");
        early.sql("ROLLBACK TO s; COMMIT");
        let second = (database.lsn(), database.now());
        database.sql("DELETE FROM t WHERE id = 2");
        pgwake.wait();
        database.cluster().stop("immediate");

        for running in [true, false] {
            let topic = format!("{}.public.t", pgwake.prefix);
            let live: Vec<String> = pgwake
                .topics()
                .topic(&topic)
                .iter()
                .map(|record| line(&topic, record))
                .collect();
            assert!(pgwake.lines(&["replay", "--table", "t"]) == live);
            assert_eq!(
                story(&pgwake, &["--from", "0/0", "--to", &first.0]),
                "r1 r2 u2 u2"
            );
            assert_eq!(
                story(&pgwake, &["--from", &first.0, "--to", &second.0]),
                "d1 -1 c3 c7"
            );
            assert_eq!(
                story(&pgwake, &["--from", &first.1, "--to", &second.1]),
                "d1 -1 c3 c7"
            );
            assert_eq!(story(&pgwake, &["--from", &second.1]), "d2 -2");
            assert_eq!(story(&pgwake, &["--xid", &moved.to_string()]), "d1 -1 c3");
            if running {
                pgwake.kill();
            }
        }
        let commit = pgwake.json(&["replay", "--table", "u"])[0]["value"]["source"]["commit_lsn"]
            .as_u64()
            .unwrap();
        let [at, after] = [commit, commit + 1].map(|lsn| lsn.to_string());
        assert_eq!(
            [
                story(&pgwake, &["--from", &at, "--to", &after]),
                story(&pgwake, &["--from", &at, "--to", &at])
            ],
            ["c7", ""]
        );
        assert!(
            pgwake.json(&["replay", "--format", "debezium-schema"])[0]["value"]["schema"]
                .is_object()
        );

        assert_mentions(
            &pgwake.error(&["replay", "--kafka", &brokers()]),
            &["another --topic-prefix"],
        );
        let again = format!("{}-again", pgwake.prefix);
        pgwake.lines(&["replay", "--kafka", &brokers(), "--topic-prefix", &again]);
        assert_eq!(
            Topics::new(&brokers(), &again).story("t"),
            pgwake.topics().story("t")
        );
    }
}

#[test]
fn follow_waits_for_more_until_its_end() {
    let database = Database::new(TABLES);
    let mut pgwake = Pgwake::follow(&database, &["--journal-max-size", "1MB"]);
    let (from, to) = (
        database.lsn(),
        (position(&database.lsn()) + (20 << 20)).to_string(),
    );
    let mut replay = pgwake
        .command(&["replay", "--follow", "--from", &from, "--to", &to])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(replay.stdout.take().unwrap()).lines();
    for id in 10..16 {
        database.sql(&format!("INSERT INTO t VALUES ({id}, repeat('x', 100000))"));
        assert_mentions(
            &lines.next().unwrap().unwrap(),
            &[&format!(r#""key":{{"id":{id}}}"#)],
        );
        if id == 12 {
            pgwake.kill_and_start();
        }
    }
    database.sql(
        "SELECT pg_switch_wal();\nSELECT pg_current_xact_id();\nSELECT pg_switch_wal();\nINSERT \
         INTO u VALUES (1)",
    );
    assert!(lines.next().is_none() && replay.wait().unwrap().success());
}

#[test]
fn a_start_outside_the_retained_range_is_refused_with_the_range() {
    let database = Database::new(TABLES);
    let mut pgwake = Pgwake::follow(&database, &["--journal-max-size", "600kB"]);
    let (start, retained) = (database.lsn(), |pgwake: &Pgwake| {
        pgwake.status()["retained"].take()
    });
    for outside in ["0/1", "FF/0", "2001-01-01"] {
        assert_mentions(
            &pgwake.error(&["replay", "--from", outside]),
            &["outside", retained(&pgwake)["from"].as_str().unwrap()],
        );
    }
    // Transactions overlap, so each segment starts inside one.
    let sessions = [database.session(), database.session()];
    for round in 0..24 {
        sessions[round % 2].sql(&format!(
            "BEGIN; INSERT INTO t SELECT {round} * 200 + g + 10, repeat('x', \
             400) FROM generate_series(1, 200) g"
        ));
        sessions[(round + 1) % 2].sql("COMMIT");
        pgwake.wait();
    }
    sessions[1].sql("COMMIT");
    pgwake.wait();
    pgwake.stop();
    let (range, all) = (retained(&pgwake), pgwake.json(&["replay"]));
    assert!(
        range["has_first_copy"] == false
            && (200..4000).contains(&all.len())
            && all.len().is_multiple_of(200)
    );
    assert!(
        all.iter()
            .rev()
            .zip((0..=4810).rev())
            .all(|(line, id)| line["key"]["id"] == id)
    );
    assert!(pgwake.json(&["replay", "--from", range["from"].as_str().unwrap()]) == all);
    assert_mentions(
        &pgwake.error(&["replay", "--from", &start]),
        &[
            range["from"].as_str().unwrap(),
            range["to"].as_str().unwrap(),
        ],
    );
    assert_mentions(
        &pgwake.error(&["rebuild", "--into", "copy"]),
        &["no longer reaches back", range["from"].as_str().unwrap()],
    );
}

#[test]
fn the_journal_is_trimmed_by_age() {
    let database = Database::new(TABLES);
    let pgwake = Pgwake::follow(
        &database,
        &["--journal-max-size", "2MB", "--journal-max-age", "1s"],
    );
    database.sql("UPDATE t SET v = repeat('x', 300000) WHERE id = 1");
    pgwake.wait();
    pgwake.wait();
    eventually("the first segment is gone", || {
        pgwake.status()["retained"]["has_first_copy"] == false
    });
}

#[test]
fn a_store_is_rebuilt_as_it_was_before_a_bad_deploy_beside_the_pipeline_or_in_its_place() {
    let database = Database::new(TABLES);
    let mut pgwake = Pgwake::follow(&database, &[]);
    database.sql("UPDATE t SET v = 'good' WHERE id = 1");
    let deploy = database.session();
    deploy.sql("BEGIN; DELETE FROM t; INSERT INTO t SELECT generate_series(10, 3000)");
    pgwake.wait();
    let (lsn, time, good) = (database.lsn(), database.now(), database.rows("t"));
    deploy.sql("COMMIT");
    pgwake.vacuum();
    for (moment, into) in [(&lsn, "by-lsn"), (&time, "by-time")] {
        pgwake.lines(&["rebuild", "--to", moment, "--into", into]);
        assert_eq!(pgwake.json(&["query", "t", "--dir", into]), good);
        assert_eq!(
            pgwake.json(&["status", "--dir", into])[0]["running"],
            json!(false)
        );
        pgwake.lines(&["drop", "--yes", "--dir", into]);
    }
    assert_mentions(
        &pgwake.error(&["rebuild", "--into", "by-lsn"]),
        &["already holds"],
    );
    assert_mentions(&pgwake.error(&["rebuild"]), &["is running", "--into"]);
    pgwake.kill();
    std::fs::write(pgwake.dir().join("store.sqlite"), "damaged").unwrap();
    pgwake.lines(&["rebuild", "--to", &lsn]);
    assert_eq!(pgwake.json(&["query", "t"]), good);
    pgwake.started().assert_equal(&database, &["t", "u"]);
}

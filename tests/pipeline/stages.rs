//! The journal in Kafka, and stages as processes of their own.

use std::time::Duration;

use rdkafka::admin::{NewTopic, TopicReplication};

use crate::support::{BANK, Bank, Broker, Database, Pgwake, assert_mentions, brokers, eventually};

const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (0, 'copied')";

fn lose_directory(pgwake: &mut Pgwake) {
    pgwake.kill();
    std::fs::remove_dir_all(pgwake.dir()).unwrap();
    pgwake.start();
}

/// A process for one more stage of `capture`'s pipeline. It gets no `--source`.
fn stage_beside(capture: &Pgwake, stage: &str, more: &[&str]) -> Pgwake {
    let mut pgwake = capture.beside(
        "",
        &[&["--journal", "kafka", "--stage", stage], more].concat(),
    );
    let at = pgwake
        .arguments
        .iter()
        .position(|word| word == "--source")
        .unwrap();
    pgwake.arguments.drain(at..at + 2);
    pgwake
}

#[test]
fn three_processes_lose_nothing_to_kills_lost_directories_and_a_broker_restart() {
    let (database, mut broker) = (Bank::create(), Broker::new());
    let capture = Pgwake::new(&database.url, &["--journal", "kafka", "--stage", "capture"])
        .with_feed(&broker.address());
    let (feed, apply) = (
        stage_beside(&capture, "feed", &[]),
        stage_beside(&capture, "apply", &[]),
    );
    let mut stages = [feed, apply, capture];
    stages.iter_mut().for_each(Pgwake::start);
    stages.iter().for_each(Pgwake::wait);
    let (mut bank, mut random) = (Bank::start(&database, 25), fastrand::Rng::with_seed(5));
    for round in 0.. {
        std::thread::sleep(Duration::from_millis(random.u64(300..2000)));
        match round {
            3..=5 => lose_directory(&mut stages[round % 3]),
            7 => {
                stages.iter().for_each(|stage| {
                    eventually("it has joined", || {
                        stage.dir().join("manifest.json").exists()
                    })
                });
                broker.kill();
                broker.start();
            }
            _ if round < 11 || bank.is_running() => stages[round % 3].kill_and_start(),
            _ => break,
        }
    }
    let [feed, apply, capture] = &stages;
    apply.assert_equal(&database, &BANK);
    feed.wait();
    feed.topics().assert_bank_once(&database);
    assert!(
        !capture.dir().join("store.sqlite").exists() && !apply.dir().join("feed.json").exists()
    );
    assert!(
        apply.lines(&["replay", "--table", "pgbench_branches"])
            == capture.lines(&["replay", "--table", "pgbench_branches"])
    );
    assert_eq!(database.slots().len(), 1);
}

#[test]
fn one_process_comes_back_from_an_empty_directory_with_its_prepared_rows_and_its_audit() {
    let database = Database::new(TABLE);
    let mut pgwake = Pgwake::feed(&database, &["--journal", "kafka"]);
    let aborted = database.transaction("DELETE FROM t", "ROLLBACK");
    database.sql("INSERT INTO t VALUES (1, repeat('x', 900000))");
    database.transaction("INSERT INTO t VALUES (2)", "PREPARE TRANSACTION 'g'");
    pgwake.wait();
    lose_directory(&mut pgwake);
    database.sql("COMMIT PREPARED 'g'");
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(
        pgwake.topics().story("t"),
        [r#"r{"id":0}"#, r#"c{"id":1}"#, r#"c{"id":2}"#]
    );
    assert_eq!(pgwake.xid_state(aborted), "aborted");

    let mut successor = pgwake.beside(&database.url, &["--journal", "kafka"]);
    successor.start();
    eventually("the successor has taken the journal", || {
        // The first may be fenced, and gone, before the successor asks for its slot.
        ["is in use", "streaming from"]
            .iter()
            .any(|text| successor.log().contains(text))
    });
    database.sql("INSERT INTO t VALUES (3)");
    assert_mentions(&pgwake.halt(), &["fenced"]);
    successor.assert_equal(&database, &["t"]);
    assert_eq!(successor.topics().story("t").len(), 4);

    // After a drop the prefix is free for a new pipeline.
    successor.stop();
    successor.lines(&["drop", "--yes"]);
    successor
        .beside(&database.url, &["--journal", "kafka"])
        .started()
        .assert_equal(&database, &["t"]);
    assert_mentions(
        &pgwake.refusal(),
        &["no longer holds this directory's journal"],
    );
}

#[test]
fn the_topic_is_trimmed_but_never_past_a_stage_that_is_stopped() {
    let database = Database::new(TABLE);
    let small = ["--journal-max-size", "600kB"];
    let capture = Pgwake::feed(
        &database,
        &[&["--journal", "kafka", "--stage", "capture"], &small[..]].concat(),
    );
    let mut feed = stage_beside(&capture, "feed", &small).started();
    let (topic, topics) = (
        format!("_{}-pgwake-journal", capture.prefix),
        capture.topics(),
    );
    feed.stop();
    let write = |round: u32| {
        database.sql(&format!(
            "INSERT INTO t SELECT {round} * 100 + g, repeat('x', 500) FROM generate_series(1, \
             100) g"
        ))
    };
    (0..60).for_each(|round| {
        write(round);
        std::thread::sleep(Duration::from_millis(100));
    });
    capture.wait();
    assert_eq!(capture.status()["retained"]["has_first_copy"], false);
    assert_eq!(topics.first_offset(&topic), 0);
    feed = feed.started();
    eventually("the topic is trimmed", || topics.first_offset(&topic) > 0);
    lose_directory(&mut feed);
    write(60);
    feed.wait();
    assert_eq!(topics.records("t").len(), 6101);

    // A store that joins now asks capture to fill it. So does one whose copy the topic has left.
    capture.expect_repairs(&["the store "]);
    let is_whole = |apply: &Pgwake| {
        let count = database.value("SELECT count(*) FROM t");
        eventually("the store is filled", || {
            apply.wait();
            let rows = apply.output(&["query", "t"]).stdout;
            rows.iter()
                .filter(|byte| **byte == b'\n')
                .count()
                .to_string()
                == count
                && apply.status()["tables"][0]["stale"].is_null()
        });
        apply.assert_equal(&database, &["t"]);
    };
    let mut apply = stage_beside(&capture, "apply", &small).started();
    is_whole(&apply);
    assert_eq!(topics.count("t"), 6101);
    apply.stop();
    let _successor = stage_beside(&capture, "apply", &small).started();
    database.sql("DELETE FROM t WHERE id > 200");
    let end = topics.offsets(&topic).end;
    eventually("the topic is trimmed again", || {
        database.sql("UPDATE t SET v = repeat('y', 1900)");
        capture.wait();
        topics.first_offset(&topic) > end
    });
    assert_mentions(&apply.refusal(), &["delete journal/ and clog/"]);
    for name in ["journal", "clog"] {
        std::fs::remove_dir_all(apply.dir().join(name)).unwrap();
    }
    is_whole(&apply.started());
}

#[test]
fn capture_restores_a_deleted_journal_topic_and_the_stages_resume() {
    let database = Database::shared(TABLE);
    let mut capture = Pgwake::feed(&database, &["--journal", "kafka", "--stage", "capture"]);
    let mut feed = stage_beside(&capture, "feed", &[]).started();
    let topics = capture.topics();
    let journal = format!("_{}-pgwake-journal", capture.prefix);
    // More than a restore commits at once.
    database.sql("INSERT INTO t SELECT g, repeat('x', 500000) FROM generate_series(1, 24) g");
    feed.wait();

    topics.delete(&[&journal]);
    database.sql("INSERT INTO t VALUES (100)");
    assert_mentions(
        &capture.halt(),
        &[&format!("topic {journal} has"), "start capture again"],
    );
    let restoring = capture.arm("journal-restored-part");
    capture.start();
    let restoring = restoring.reached();
    capture.kill();
    drop(restoring);
    capture = capture.started();
    feed.wait();
    database.assert_rows("t", &topics.rows("t"));

    // All that Kafka has of the journal goes, and with the feed's directory the table's topic.
    capture.stop();
    feed.stop();
    let table = format!("{}.public.t", capture.prefix);
    topics.delete(&[&journal, &format!("{journal}-state"), &table]);
    assert_mentions(&feed.refusal(), &["no longer holds", "restart capture"]);
    std::fs::remove_dir_all(feed.dir()).unwrap();
    database.sql("DELETE FROM t WHERE id = 1");
    let capture = capture.started();
    feed.started();
    database.assert_rows("t", &topics.rows("t"));
    stage_beside(&capture, "apply", &[])
        .started()
        .assert_equal(&database, &["t"]);
}

#[test]
fn a_stage_can_stop_at_a_position() {
    let database = Database::new(TABLE);
    let capture = Pgwake::feed(&database, &["--journal", "kafka", "--stage", "capture"]);
    database.sql("UPDATE t SET v = 'good'");
    let (lsn, good) = (database.lsn(), database.rows("t"));
    database.sql("UPDATE t SET v = 'bad'");
    capture.wait();
    let mut apply = stage_beside(&capture, "apply", &["--until", &lsn]);
    apply.start();
    assert_eq!(apply.exit_status(), Some(0));
    assert_eq!(apply.json(&["query", "t"]), good);
    apply.lines(&["run", "--until", "now"]);
    assert_eq!(apply.json(&["query", "t"]), database.rows("t"));
    apply.lines(&["drop", "--yes"]);
    assert_eq!(database.slots().len(), 1);
}

#[test]
fn a_journal_that_could_lose_records_is_refused() {
    let database = Database::shared(TABLE);
    let mut pgwake = Pgwake::new(&database.url, &["--journal", "kafka"]).with_feed(&brokers());
    let name = format!("_{}-pgwake-journal", pgwake.prefix);
    pgwake.topics().admin(async |admin, options| {
        admin
            .create_topics(
                [&NewTopic::new(&name, 1, TopicReplication::Fixed(1))],
                options,
            )
            .await
            .unwrap()
    });
    assert_mentions(&pgwake.refusal(), &["set retention.ms=-1"]);
    assert_mentions(
        &pgwake.error(&["run", "--stage", "feed"]),
        &["--journal kafka"],
    );
    assert_mentions(
        &pgwake.error(&["run", "--journal", "kafka"]),
        &["--kafka HOST"],
    );
}

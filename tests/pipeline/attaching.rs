//! The feed attaches at any time: it is added, moved, or brought back after the journal's trimming.

use std::fs;

use serde_json::{Value, json};

use crate::support::{
    Broker, Consumer, Database, Pgwake, Record, Topics, assert_mentions, brokers, eventually,
    position,
};

const TABLES: &str = "CREATE TABLE t (id int PRIMARY KEY, v text);
    CREATE TABLE keyless (v int); ALTER TABLE keyless REPLICA IDENTITY FULL;
    CREATE TABLE pad (id int PRIMARY KEY, filler text);
    INSERT INTO t SELECT g, 'first' FROM generate_series(1, 30) g;
    INSERT INTO keyless VALUES (1), (1), (2); INSERT INTO pad SELECT generate_series(1, 100)";
const SMALL_JOURNAL: [&str; 2] = ["--journal-max-size", "300kB"];
const FILLS: [&str; 1] = ["the topics "];

fn set(pgwake: &mut Pgwake, flag: &str, value: &str) {
    match pgwake.arguments.iter().position(|word| word == flag) {
        Some(at) => pgwake.arguments[at + 1] = value.into(),
        None => pgwake.add(&[flag, value]),
    }
}

fn restart_with(pgwake: &mut Pgwake, flags: &[(&str, &str)]) {
    pgwake.stop();
    for (flag, value) in flags {
        set(pgwake, flag, value);
    }
    pgwake.start();
    pgwake.wait();
}

/// Writes until the journal has nothing from before the call.
fn trim(pgwake: &Pgwake, database: &Database) {
    let now = position(&database.lsn());
    eventually("the journal is trimmed", || {
        database.sql("UPDATE pad SET filler = repeat('x', 1900)");
        pgwake.wait();
        let status = pgwake.status();
        (status["retained"]["from"].as_str()).is_some_and(|from| position(from) > now)
    });
}

/// Also fails on a record that is doubled or out of order.
#[track_caller]
fn assert_consumed(topics: &Topics, database: &Database, tables: &[&str]) {
    for table in tables {
        topics.changes(table);
        Consumer::of(topics.records(table), &mut fastrand::Rng::new())
            .assert_equal(database, table);
    }
}

fn ids(topics: &Topics, table: &str, op: &str) -> Vec<i64> {
    let id = |record: &Record| {
        let value = record.json();
        let value = value.get("payload").unwrap_or(&value);
        let row = &value[if op == "d" { "before" } else { "after" }];
        (value["op"] == op).then(|| row["id"].as_i64().unwrap())
    };
    let mut ids = Vec::from_iter(topics.records(table).iter().filter_map(id));
    ids.sort_unstable();
    ids
}

fn last_state(topics: &Topics, prefix: &str, topic: &str) -> Value {
    let records = topics.topic(&format!("_{prefix}-pgwake-{topic}"));
    records.last().unwrap().json()
}

#[test]
fn a_feed_that_is_added_paused_for_a_day_and_moved_leaves_no_hole() {
    let database = Database::shared(&format!(
        "{TABLES}; CREATE TABLE gone (id int PRIMARY KEY); CREATE TABLE old (id int PRIMARY KEY);
         CREATE TABLE mate (name text PRIMARY KEY); INSERT INTO mate VALUES ('a'), ('b');
         CREATE TABLE priced (id numeric(4, 1) PRIMARY KEY); INSERT INTO priced VALUES (1.5);
         INSERT INTO gone VALUES (1), (2); INSERT INTO old VALUES (3)"
    ));
    let flags = ["--store", "none", "--topic-partitions", "3"];
    let shared = ["--topic-name", "public.mate=public.old"];
    let flags = [&flags[..], &shared, &SMALL_JOURNAL].concat();
    let mut pgwake = Pgwake::follow(&database, &flags).expecting_repairs(&FILLS);
    trim(&pgwake, &database);
    pgwake.stop();

    // It is added. Rows stream in before the fill, which is then killed.
    let mut pgwake = pgwake.with_feed(&brokers());
    let (a, topics) = (pgwake.prefix.clone(), pgwake.topics());
    let filling = pgwake.arm("backfill-batch-prepared");
    pgwake.start();
    let filling = filling.reached();
    database.sql("INSERT INTO keyless VALUES (3); INSERT INTO t VALUES (31, 'streamed')");
    eventually("it streams", || ids(&topics, "t", "c") == [31]);
    let pending =
        json!({"reason": "the topics are new", "tables_to_fill": 7, "topics_to_sweep": []});
    assert_eq!(pgwake.status()["feed_fill"], pending);
    pgwake.kill();
    drop(filling);
    let mut pgwake = pgwake.started();
    assert_consumed(&topics, &database, &["t", "keyless", "gone"]);
    assert_eq!(topics.story("keyless"), ["r"; 4]);
    assert_eq!(pgwake.status()["feed_fill"], Value::Null);

    // It is off while rows and tables go.
    restart_with(&mut pgwake, &[("--kafka", "none")]);
    let refusal = pgwake.error(&["replay", "--kafka", &brokers()]);
    assert_mentions(&refusal, &["the live feed has the prefix"]);
    pgwake.expect_repairs(&[FILLS[0], "public.new"]);
    database.sql(
        "DELETE FROM t WHERE id <= 10; UPDATE t SET v = 'missed' WHERE id = 11; DROP TABLE gone;
         ALTER TABLE old RENAME TO new; DELETE FROM keyless WHERE v = 2;
         DELETE FROM mate WHERE name = 'a'",
    );
    trim(&pgwake, &database);
    pgwake.stop();
    set(&mut pgwake, "--kafka", &brokers());
    let joined = pgwake.arm("feed-joined");
    pgwake.start();
    let joined = joined.reached();
    pgwake.kill();
    drop(joined);
    assert_mentions(&pgwake.log(), &["have missed the commits from"]);
    // The dropped table's topic waits for no fill, so it may be swept first.
    let mut searched = pgwake.arm("sweep-searched");
    pgwake.start();
    searched = searched.reached();
    eventually("every table is filled", || {
        pgwake.status()["feed_fill"]["tables_to_fill"] == 0
    });
    assert_mentions(&pgwake.error(&["wait", "--timeout", "1s"]), &["timed out"]);
    pgwake.kill();
    drop(searched);

    // A row comes back while the sweep has its delete in hand, and the deletes' commit is killed.
    let searched = pgwake.arm("sweep-searched");
    pgwake.start();
    let searched = searched.reached();
    database.sql("INSERT INTO t VALUES (5, 'again')");
    eventually("the feed streams meanwhile", || {
        ids(&topics, "t", "c") == [5, 31]
    });
    let committed = pgwake.arm("feed-committed");
    drop(searched);
    let committed = committed.reached();
    pgwake.kill();
    drop(committed);
    let mut pgwake = pgwake.started();
    assert_consumed(&topics, &database, &["t", "keyless", "new"]);
    assert_eq!(ids(&topics, "t", "d"), [1, 2, 3, 4, 6, 7, 8, 9, 10]);
    assert_eq!(ids(&topics, "gone", "d"), [1, 2]);
    assert_eq!(topics.records("gone").len(), 6);
    let deleted = topics.story("old").into_iter();
    let mut deleted = Vec::from_iter(deleted.filter(|line| line.starts_with('d')));
    deleted.sort();
    assert_eq!(deleted, [r#"d{"id":3}"#, r#"d{"name":"a"}"#]);

    // The format changes, and the warning's remedy is followed, with a kill in the move.
    restart_with(&mut pgwake, &[("--format", "debezium-schema")]);
    assert_mentions(
        &pgwake.log(),
        &["written with --format json", "another --topic-prefix"],
    );
    pgwake.stop();
    let b = format!("{a}_b");
    set(&mut pgwake, "--topic-prefix", &b);
    let switched = pgwake.arm("destination-switched");
    pgwake.start();
    let switched = switched.reached();
    pgwake.kill();
    drop(switched);
    let mut pgwake = pgwake.started();
    let topics_b = Topics::new(&brokers(), &b);
    let wanted = Vec::from_iter([5].into_iter().chain(11..=31));
    assert_eq!(ids(&topics_b, "t", "r"), wanted);
    assert_eq!(pgwake.log().matches("written with --format").count(), 1);

    // Back again. No row that lives is deleted under its key in the former format.
    database.sql("DELETE FROM t WHERE id = 12");
    trim(&pgwake, &database);
    restart_with(&mut pgwake, &[("--topic-prefix", &a)]);
    assert_eq!(ids(&topics, "t", "d"), [1, 2, 3, 4, 6, 7, 8, 9, 10, 12]);
    assert!(topics.records("priced").iter().all(|it| it.value.is_some()));
    assert_mentions(&pgwake.log(), &["may have their keys in another encoding"]);
    // With no trimming between, each goes on from its own checkpoint.
    restart_with(
        &mut pgwake,
        &[("--topic-prefix", &b), ("--journal-max-size", "1GB")],
    );
    let fills = pgwake.job_steps().len();
    database.sql("INSERT INTO t VALUES (40)");
    pgwake.wait();
    restart_with(&mut pgwake, &[("--topic-prefix", &a)]);
    assert_eq!(ids(&topics, "t", "c"), [5, 31, 40]);
    assert_eq!(ids(&topics_b, "t", "c"), [40]);
    assert_eq!(pgwake.job_steps().len(), fills);

    restart_with(&mut pgwake, &[("--kafka", "none")]);
    pgwake.lines(&["drop", "--yes"]);
    for prefix in [a, b] {
        assert_eq!(last_state(&topics, &prefix, "owner")["is_released"], true);
    }
}

#[test]
fn another_cluster_is_filled_and_the_first_is_known_again_at_a_new_address() {
    let (database, broker) = (Database::new(TABLES), Broker::new());
    let flags = [&["--full-rows", "--aborts-topic"], &SMALL_JOURNAL[..]].concat();
    let mut pgwake = Pgwake::feed(&database, &flags).expecting_repairs(&FILLS);
    let first = pgwake.topics();
    trim(&pgwake, &database);
    restart_with(&mut pgwake, &[("--kafka", &broker.address())]);
    let second = pgwake.topics();
    let aborted = database.transaction("DELETE FROM t", "ROLLBACK");
    database.sql("DELETE FROM t WHERE id = 1");
    pgwake.wait();
    assert_consumed(&second, &database, &["t", "keyless"]);
    assert_eq!(pgwake.status()["topic_gaps"], json!([]));
    let delete = second.changes("t").pop().unwrap().json();
    assert_eq!(delete["before"], json!({"id": 1, "v": "first"}));
    let aborts = second.topic(&format!("{}.aborts", pgwake.prefix));
    assert_eq!(aborts.last().unwrap().json()["xid"], aborted);

    trim(&pgwake, &database);
    let new_address = brokers().replace("127.0.0.1", "localhost");
    restart_with(&mut pgwake, &[("--kafka", &new_address)]);
    assert_consumed(&first, &database, &["t", "keyless"]);
    assert_mentions(&pgwake.log(), &["have missed the commits from"]);

    // A detached feed holds nothing back, and comes back in the same process.
    pgwake.lines(&["detach", "feed"]);
    database.sql("DELETE FROM t WHERE id = 2");
    let now = position(&database.lsn());
    eventually("the journal is trimmed", || {
        database.sql("UPDATE pad SET filler = repeat('y', 1900)");
        (pgwake.status()["retained"]["from"].as_str()).is_some_and(|from| position(from) > now)
    });
    pgwake.lines(&["resume", "feed"]);
    pgwake.wait();
    assert_consumed(&first, &database, &["t", "keyless"]);
    assert_eq!(ids(&first, "t", "d"), [1, 2]);

    pgwake.lines(&["drop", "--yes"]);
    for topics in [first, second] {
        let lease = last_state(&topics, &pgwake.prefix, "owner");
        assert_eq!(lease["is_released"], true);
    }
}

#[test]
fn a_start_with_no_copy_gets_no_fill_and_a_gap_without_a_store_is_swept() {
    let database = Database::shared(TABLES);
    let flags = [
        "--first-copy=false",
        "--store=none",
        "--delivery=at-least-once",
    ];
    let mut pgwake = Pgwake::feed(&database, &flags);
    let (a, topics) = (pgwake.prefix.clone(), pgwake.topics());
    database.sql("INSERT INTO t VALUES (31)");
    pgwake.wait();
    assert_eq!(topics.story("t"), [r#"c{"id":31}"#]);
    let b = format!("{a}_b");
    restart_with(&mut pgwake, &[("--topic-prefix", &b)]);
    database.sql("INSERT INTO t VALUES (32)");
    pgwake.wait();
    let topics = Topics::new(&brokers(), &b);
    assert_eq!(topics.story("t"), [r#"c{"id":32}"#]);
    let remedy = ["backfill", "--all", "--to", "feed"];
    assert_mentions(&pgwake.log(), &[&remedy.join(" ")]);
    pgwake.lines(&remedy);
    pgwake.wait();
    assert_consumed(&topics, &database, &["t", "keyless"]);

    // A clean stop leaves Kafka the checkpoint, though nothing was sent since the last one.
    database.sql("SELECT pg_logical_emit_message(true, 'other', '')");
    pgwake.wait();
    let idle = position(pgwake.status()["position"].as_str().unwrap());
    pgwake.stop();
    let left = last_state(&topics, &b, "state");
    assert!(position(left["position"].as_str().unwrap()) >= idle);

    database.drop_slot();
    database.sql("DELETE FROM t WHERE id IN (3, 32)");
    pgwake.arguments[0] = "--first-copy=true".into();
    pgwake.add(&["--resync"]);
    let mut pgwake = pgwake.started();
    assert_consumed(&topics, &database, &["t", "keyless"]);
    assert_eq!(ids(&topics, "t", "d"), [3, 32]);
    assert_eq!(pgwake.status()["feed_fill"], Value::Null);
    pgwake.arguments.pop();

    // Kafka loses one of the sweep's deletes, and the change that followed.
    database.sql("INSERT INTO t VALUES (33)");
    pgwake.wait();
    pgwake.stop();
    let (topic, records) = (format!("{b}.public.t"), topics.records("t"));
    topics.delete(&[&topic]);
    topics.create(&topic, 1, &[]);
    topics.produce(&topic, &records[..records.len() - 3]);
    let pgwake = pgwake.started();
    assert_consumed(&topics, &database, &["t"]);
    assert_eq!(topics.records("t").len(), records.len());
    assert_eq!(pgwake.status()["topic_gaps"], json!([]));
}

#[test]
fn a_feed_in_its_own_directory_joins_late_and_loses_that_during_its_fill() {
    let database = Database::shared(TABLES);
    let flags = [
        &["--journal", "kafka", "--stage", "capture"],
        &SMALL_JOURNAL[..],
    ]
    .concat();
    let capture = Pgwake::feed(&database, &flags).expecting_repairs(&FILLS);
    let topics = capture.topics();
    let journal = format!("_{}-pgwake-journal", capture.prefix);
    // Past the first frames, which are those of the first copy.
    eventually("the topic is trimmed", || {
        trim(&capture, &database);
        topics.first_offset(&journal) > 10
    });
    let flags = ["--journal", "kafka", "--stage", "feed"];
    let mut feed = capture.beside(&database.url, &flags);
    let filling = capture.arm("backfill-batch-written");
    feed.start();
    let filling = filling.reached();
    database.sql("INSERT INTO t VALUES (31)");
    eventually("it streams", || ids(&topics, "t", "c") == [31]);
    feed.kill();
    fs::remove_dir_all(feed.dir()).unwrap();
    drop(filling);
    database.sql("INSERT INTO keyless VALUES (3); DELETE FROM t WHERE id = 31");
    let mut feed = feed.started();
    assert_consumed(&topics, &database, &["t", "keyless"]);
    assert_eq!(feed.status()["feed_fill"], Value::Null);

    // The other remedy for a change of format is new names.
    let flags = [
        ("--format", "debezium"),
        ("--topic-name", "public.t=public.t2"),
    ];
    restart_with(&mut feed, &flags);
    assert_mentions(&feed.log(), &["a new --topic-name for each table"]);
    capture.lines(&["backfill", "--all", "--to", "feed"]);
    feed.wait();
    assert_eq!(ids(&topics, "t2", "r"), Vec::from_iter(1..=30));
}

#[test]
fn what_a_later_mask_hides_reaches_no_new_topic_and_no_delete() {
    let database = Database::shared(TABLES);
    let mut pgwake = Pgwake::feed(&database, &[]).expecting_repairs(&[FILLS[0], "public.t:"]);
    let (a, topics) = (pgwake.prefix.clone(), pgwake.topics());
    restart_with(
        &mut pgwake,
        &[("--kafka", "none"), ("--redact-column", "public.t.v")],
    );
    let b = format!("{a}_b");
    restart_with(
        &mut pgwake,
        &[("--kafka", &brokers()), ("--topic-prefix", &b)],
    );
    let records = Topics::new(&brokers(), &b).records("t");
    assert_eq!(records.len(), 30);
    assert!(!format!("{records:?}").contains("first"));

    restart_with(&mut pgwake, &[("--journal-max-size", SMALL_JOURNAL[1])]);
    database.sql("DELETE FROM t WHERE id = 1");
    trim(&pgwake, &database);
    restart_with(&mut pgwake, &[("--topic-prefix", &a)]);
    let delete = topics.changes("t").pop().unwrap().json();
    assert_eq!(
        [&delete["op"], &delete["before"]],
        [&json!("d"), &json!({"id": 1})]
    );
}

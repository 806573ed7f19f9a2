//! Kafka has lost a topic, a partition's end, the checkpoint or everything.

use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use rdkafka::admin::{NewPartitions, ResourceSpecifier};
use rdkafka::{Offset, TopicPartitionList};
use serde_json::{Value, json};

use crate::support::{
    Broker, Database, Pgwake, Record, assert_mentions, eventually, position, variable,
};

const TABLES: &str =
    "CREATE TABLE t (id int PRIMARY KEY, v text); CREATE TABLE u (id int PRIMARY KEY);
    INSERT INTO t SELECT generate_series(1, 100); INSERT INTO u VALUES (1)";
const EVERY_TOPIC: [&str; 4] = [
    "--topic-partitions",
    "3",
    "--transaction-topic",
    "--aborts-topic",
];

fn topic(pgwake: &Pgwake, name: &str) -> String {
    format!("{}.{name}", pgwake.prefix)
}

fn state_topic(pgwake: &Pgwake) -> String {
    format!("_{}-pgwake-state", pgwake.prefix)
}

/// Inserts, updates and deletes in `t`, from this id on, and an abort. Returns the aborted xid.
fn write(database: &Database, first: u32) -> u64 {
    let aborted = database.transaction("DELETE FROM t", "ROLLBACK");
    database.sql(&format!(
        "BEGIN; INSERT INTO t SELECT generate_series({first}, {first} + 29);\
         INSERT INTO u VALUES ({first});
         UPDATE t SET v = 'new' WHERE id >= {first};\
         DELETE FROM t WHERE id >= {first} + 20; COMMIT"
    ));
    aborted
}

/// Each topic has the very records that a replay of the journal gives, and each of them once.
#[track_caller]
fn assert_whole(pgwake: &Pgwake, names: &[&str]) {
    let replayed = pgwake.lines(&["replay"]);
    for name in names {
        let topic = topic(pgwake, name);
        let opening = format!(r#"{{"topic":"{topic}","#);
        let line = |Record { key, value, .. }| {
            let [key, value] =
                [key, value].map(|part: Option<String>| part.unwrap_or("null".into()));
            format!(r#"{opening}"key":{key},"value":{value}}}"#)
        };
        let mut found: Vec<String> = pgwake
            .topics()
            .topic(&topic)
            .into_iter()
            .map(line)
            .collect();
        let mut wanted = Vec::from_iter(
            replayed
                .iter()
                .filter(|line| line.starts_with(&opening))
                .cloned(),
        );
        found.sort();
        wanted.sort();
        let lacking = wanted.iter().find(|line| !found.contains(line));
        assert_eq!(
            found.len(),
            wanted.len(),
            "records in {topic}; it lacks {lacking:.500?}"
        );
        assert!(
            !found.is_empty() && found == wanted,
            "{topic} has other records than a replay"
        );
    }
    assert_eq!(pgwake.status()["topic_gaps"], json!([]));
}

#[track_caller]
fn assert_aborts(pgwake: &Pgwake, wanted: &[u64]) {
    let records = pgwake.topics().topic(&topic(pgwake, "aborts"));
    let mut xids: Vec<u64> = records
        .iter()
        .map(|record| record.json()["xid"].as_u64().unwrap())
        .collect();
    xids.sort_unstable();
    assert_eq!(xids, wanted);
}

fn resends(pgwake: &Pgwake) -> usize {
    pgwake.log().matches("that Kafka lacked").count()
}

/// Kills the feed after Kafka has committed what `work` writes, and before the directory knows.
fn kill_after_commit<T>(pgwake: &mut Pgwake, work: impl FnOnce() -> T) -> T {
    pgwake.stop();
    let result = work();
    // With the feed off for a run, all of the work is in the journal for its next commit.
    let without_feed = ["run", "--kafka", "none", "--until", "now"];
    pgwake.lines(&without_feed);
    let committed = pgwake.arm("feed-committed");
    pgwake.start();
    let _committed = committed.reached();
    pgwake.kill();
    result
}

#[test]
fn topics_that_were_deleted_with_the_checkpoint_are_sent_again() {
    let database = Database::new(TABLES);
    let mut pgwake = Pgwake::feed(&database, &EVERY_TOPIC);
    let first = write(&database, 1000);
    pgwake.wait();
    pgwake.stop();
    let [t, transactions, aborts] =
        ["public.t", "transaction", "aborts"].map(|name| topic(&pgwake, name));
    pgwake
        .topics()
        .delete(&[&t, &transactions, &aborts, &state_topic(&pgwake)]);
    let second = write(&database, 2000);
    let pgwake = pgwake.started();
    assert_mentions(
        &pgwake.log(),
        &[&format!("Kafka has lost all records of topic {t}")],
    );
    assert_whole(&pgwake, &["public.t", "public.u", "transaction"]);
    assert_aborts(&pgwake, &[first, second]);
    database.assert_rows("t", &pgwake.topics().rows("t"));
}

#[test]
fn a_checkpoint_that_is_lost_after_a_kill_doubles_nothing() {
    for format in ["json", "debezium-schema"] {
        let database = Database::new(TABLES);
        let mut pgwake = Pgwake::feed(
            &database,
            &[&EVERY_TOPIC[..], &["--format", format]].concat(),
        );
        // The directory has no receipt at all for a topic that is begun in the last commit.
        let aborted = kill_after_commit(&mut pgwake, || {
            [write(&database, 1000), write(&database, 2000)]
        });
        pgwake.topics().delete(&[&state_topic(&pgwake)]);
        let last = write(&database, 3000);
        let pgwake = pgwake.started();
        assert_whole(&pgwake, &["public.t", "public.u", "transaction"]);
        assert_aborts(&pgwake, &[&aborted[..], &[last]].concat());
    }
}

#[test]
fn a_resend_that_is_killed_goes_on_where_it_was() {
    let database = Database::shared(TABLES);
    let mut pgwake = Pgwake::feed(&database, &["--topic-partitions", "2", "--store", "none"]);
    // More than one Kafka transaction takes.
    database.sql("INSERT INTO t SELECT g, repeat('x', 450000) FROM generate_series(101, 180) g");
    pgwake.wait();
    pgwake.stop();
    pgwake.topics().delete(&[&topic(&pgwake, "public.t")]);
    let resent = pgwake.arm("feed-resent-part");
    pgwake.start();
    let resent = resent.reached();
    pgwake.kill();
    drop(resent);
    assert!((1..180).contains(&pgwake.topics().count("t")));
    let pgwake = pgwake.started();
    assert_eq!(pgwake.topics().changes("t").len(), 180);
    assert_eq!(pgwake.topics().changes("u").len(), 1);
}

#[test]
fn a_topic_that_is_deleted_or_recreated_under_a_running_feed_is_sent_again() {
    for delivery in ["exactly-once", "at-least-once"] {
        let database = Database::shared(TABLES);
        let pgwake = Pgwake::feed(&database, &["--delivery", delivery]);
        let topics = pgwake.topics();
        let t = topic(&pgwake, "public.t");
        // With nothing to send, only the monitor can notice.
        topics.delete(&[&t]);
        eventually("the feed sends it again", || resends(&pgwake) == 1);
        assert_whole(&pgwake, &["public.t", "public.u"]);

        let committed = pgwake.arm("feed-committed");
        database.sql("INSERT INTO t VALUES (101)");
        let committed = committed.reached();
        topics.delete(&[&t]);
        topics.create(&t, 1, &[]);
        // Enough to take the new topic past the old one's end before the monitor looks.
        database.sql("INSERT INTO t SELECT generate_series(102, 400)");
        drop(committed);
        eventually("the feed sends it again", || resends(&pgwake) == 2);
        pgwake.wait();
        if delivery == "exactly-once" {
            assert_whole(&pgwake, &["public.t", "public.u"]);
            database.assert_rows("t", &topics.rows("t"));
        } else {
            // The newest may also stand before the rest.
            let story = topics.story("t");
            let told = |id| format!("{}{{\"id\":{id}}}", if id <= 100 { "r" } else { "c" });
            assert!(
                story.ends_with(&(1..=400).map(told).collect::<Vec<_>>()),
                "{story:?}"
            );
        }
    }
}

#[test]
fn a_topic_that_somebody_else_has_recreated_gets_what_it_lacks() {
    let database = Database::shared(TABLES);
    let mut pgwake = Pgwake::feed(&database, &["--topic-partitions", "3"]);
    write(&database, 1000);
    pgwake.wait();
    pgwake.stop();
    let topics = pgwake.topics();
    let [t, u] = ["public.t", "public.u"].map(|name| topic(&pgwake, name));
    let records = topics.records("t");
    topics.delete(&[&t, &u]);
    // One is an unfinished mirror, and one is longer than ours was, with other records and
    // partitions.
    topics.create(&t, 3, &[]);
    for (partition, left_out) in [(0, 0), (1, 1), (2, 30)] {
        let copy = Vec::from_iter(
            records
                .iter()
                .filter(|record| record.partition == partition)
                .cloned(),
        );
        topics.produce(&t, &copy[..copy.len() - left_out]);
    }
    topics.create(&u, 4, &[]);
    let stranger = |nth| Record {
        partition: nth % 4,
        key: None,
        value: Some("[]".into()),
        headers: vec![],
    };
    topics.produce(&u, &Vec::from_iter((0..40).map(stranger)));
    let pgwake = pgwake.started();
    assert_whole(&pgwake, &["public.t"]);
    database.assert_rows("t", &topics.rows("t"));
    let mut keys: Vec<String> = topics
        .records("u")
        .into_iter()
        .filter_map(|record| record.key)
        .collect();
    keys.sort();
    assert_eq!(keys, [r#"{"id":1000}"#, r#"{"id":1}"#]);
}

fn metrics(pgwake: &Pgwake) -> String {
    let console = pgwake.lines(&["console"]).remove(0);
    let mut socket = std::net::TcpStream::connect(console.split('/').nth(2).unwrap()).unwrap();
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn what_the_journal_no_longer_has_is_shown_as_missing_until_a_backfill() {
    let database = Database::new(TABLES);
    let flags = [
        "--journal-max-size",
        "600kB",
        "--listen",
        "127.0.0.1:0",
        "--transaction-topic",
    ];
    let mut pgwake = Pgwake::feed(&database, &flags);
    let first_copy = pgwake.status()["retained"]["from"].take();
    eventually("the first copy is trimmed", || {
        database.sql("UPDATE t SET v = repeat('x', 1000) WHERE id > 10");
        pgwake.wait();
        let retained = pgwake.status()["retained"].take();
        let first_update = &pgwake.topics().records("t")[100];
        position(retained["from"].as_str().unwrap()) > first_update.identity().unwrap().0
    });
    pgwake.stop();
    let [t, transactions] = ["public.t", "transaction"].map(|name| topic(&pgwake, name));
    pgwake.topics().delete(&[&t, &transactions]);
    pgwake = pgwake.started();

    let status = pgwake.status();
    let to = status["topic_gaps"][0]["to"].as_str().unwrap();
    let gap = json!({"topic": t, "tables": ["public.t"], "from": first_copy, "to": to});
    assert_eq!(status["topic_gaps"][0], gap);
    assert_eq!(status["topic_gaps"][1]["topic"], transactions);
    assert!(
        pgwake
            .topics()
            .changes("t")
            .iter()
            .all(|record| record.identity().unwrap().0 >= position(to))
    );
    let behind =
        |status: &Value| json!([status["tables"][0]["behind"], status["tables"][1]["behind"]]);
    assert_eq!(behind(&status), json!([true, false]));
    let told = format!(
        "topic {t} is behind: Kafka has lost its records from {} up to {to}",
        first_copy.as_str().unwrap()
    );
    assert_mentions(&pgwake.log(), &[&told, "pgwake backfill 'public.t'"]);
    assert_mentions(
        &pgwake.lines(&["status"]).join("\n"),
        &[&told, "public.t  BEHIND"],
    );
    let series = format!(r#"pgwake_table_behind{{table="public.t",topic="{t}"}} 1"#);
    assert_mentions(&metrics(&pgwake), &["pgwake_topics_behind 2", &series]);

    // Neither a restart, a repair nor another table's backfill makes up for it.
    pgwake.kill();
    pgwake = pgwake.started();
    pgwake.lines(&["verify", "--repair"]);
    pgwake.lines(&["backfill", "u"]);
    pgwake.wait();
    assert_eq!(pgwake.status()["topic_gaps"], json!([gap]));
    pgwake.lines(&["backfill", "public.t"]);
    pgwake.wait();
    database.assert_rows("t", &pgwake.topics().upserted("t"));
    assert_eq!(pgwake.status()["topic_gaps"], json!([]));
    assert_eq!(behind(&pgwake.status()), json!([false, false]));
    assert_mentions(&metrics(&pgwake), &["pgwake_topics_behind 0"]);
}

#[test]
fn retention_more_partitions_and_deleting_a_topic_that_is_out_of_use_are_no_loss() {
    let setup = format!(
        "{TABLES}; CREATE TABLE gone AS TABLE u; CREATE TABLE old AS TABLE u;
        ALTER TABLE gone ADD PRIMARY KEY (id); ALTER TABLE old ADD PRIMARY KEY (id)"
    );
    let database = Database::shared(&setup);
    let mut pgwake = Pgwake::feed(&database, &[]);
    database.sql("DROP TABLE gone; ALTER TABLE old RENAME TO new");
    pgwake.wait();
    kill_after_commit(&mut pgwake, || write(&database, 1000));
    let topics = pgwake.topics();
    let [t, u, gone, old] =
        ["t", "u", "gone", "old"].map(|name| topic(&pgwake, &format!("public.{name}")));
    topics.delete(&[&gone, &old]);
    let mut everything = TopicPartitionList::new();
    everything.add_partition_offset(&u, 0, Offset::End).unwrap();
    topics.admin(async |admin, options| {
        admin.delete_records(&everything, options).await.unwrap();
        admin
            .create_partitions([&NewPartitions::new(&t, 3)], options)
            .await
            .unwrap()
            .remove(0)
            .unwrap();
    });
    database.sql("INSERT INTO u VALUES (2)");
    let pgwake = pgwake.started();
    assert_eq!(topics.story("u"), [r#"c{"id":2}"#]);
    assert_whole(&pgwake, &["public.t", "public.new"]);
    assert_eq!([topics.count("gone"), topics.count("old")], [0, 0]);
    assert!(!pgwake.log().contains("has lost"));
}

#[test]
fn a_feed_that_has_kept_no_receipts_goes_on_without_doubles_and_then_watches_its_idle_topics() {
    let database = Database::shared(TABLES);
    let mut pgwake = Pgwake::feed(&database, &["--topic-partitions", "3"]);
    kill_after_commit(&mut pgwake, || write(&database, 1000));
    // What is left is what the first release stored.
    fs::remove_file(pgwake.dir().join("receipts.json")).unwrap();
    pgwake
        .topics()
        .delete(&[&format!("_{}-pgwake-owner", pgwake.prefix)]);
    pgwake = pgwake.started();
    assert_whole(&pgwake, &["public.t", "public.u"]);
    pgwake.stop();
    pgwake.topics().delete(&[&topic(&pgwake, "public.u")]);
    pgwake = pgwake.started();
    assert_whole(&pgwake, &["public.t", "public.u"]);

    pgwake.stop();
    fs::write(pgwake.dir().join("receipts.json"), r#"{"version":2}"#).unwrap();
    assert_mentions(&pgwake.refusal(), &["receipts.json has format version 2"]);
}

/// The only segment of a partition.
fn segment(broker: &Broker, topic: &str, partition: u32) -> PathBuf {
    broker.home().join(format!(
        "kafka/{topic}-{partition}/00000000000000000000.log"
    ))
}

/// Returns what takes the partition back to its present end, while the broker is down.
fn rollback(broker: &Broker, topic: &str, partition: u32) -> impl FnOnce() + use<> {
    let file = fs::File::options()
        .write(true)
        .open(segment(broker, topic, partition))
        .unwrap();
    let length = file.metadata().unwrap().len();
    move || {
        assert!(file.metadata().unwrap().len() > length);
        file.set_len(length).unwrap();
    }
}

#[test]
fn the_end_of_a_partition_and_a_whole_cluster_are_sent_again() {
    let database = Database::new(TABLES);
    let mut broker = Broker::new();
    let mut pgwake = Pgwake::new(&database.url, &EVERY_TOPIC)
        .with_feed(&broker.address())
        .started();
    let mut aborted = vec![write(&database, 1000)];
    pgwake.wait();
    // A start waits for the markers of the last commit.
    pgwake.kill();
    pgwake = pgwake.started();
    let [t, u] = ["public.t", "public.u"].map(|name| topic(&pgwake, name));
    let with_receipt = [
        rollback(&broker, &t, 1),
        rollback(&broker, &state_topic(&pgwake), 0),
    ];
    aborted.push(write(&database, 2000));
    pgwake.wait();
    pgwake.kill();
    pgwake = pgwake.started();
    let without_receipt = rollback(&broker, &t, 2);
    aborted.push(kill_after_commit(&mut pgwake, || write(&database, 3000)));
    eventually("the commit is settled", || {
        pgwake.topics().records("u").len() == 4
    });
    broker.kill();
    with_receipt.into_iter().for_each(|roll_back| roll_back());
    without_receipt();
    broker.start();
    pgwake = pgwake.started();
    assert_mentions(
        &pgwake.log(),
        &[&format!("lost records of topic {t}, in partitions {{1}}")],
    );
    assert_whole(&pgwake, &["public.t", "public.u", "transaction"]);
    assert_aborts(&pgwake, &aborted);

    broker.replace();
    aborted.push(write(&database, 4000));
    pgwake.wait();
    assert_mentions(
        &pgwake.log(),
        &[
            "and this is cluster",
            &format!("lost all records of topic {u}"),
        ],
    );
    assert_whole(&pgwake, &["public.t", "public.u", "transaction"]);
    assert_aborts(&pgwake, &aborted);
    database.assert_rows("t", &pgwake.topics().rows("t"));
}

fn install_policy(home: &Path) -> String {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("services/kafka/ManagedPolicy.java");
    let jars = format!("{}/*", variable("PGWAKE_TEST_KAFKA_JARS"));
    let mut javac = Command::new("javac");
    let compiled = javac
        .args(["-proc:none", "-cp", &jars, "-d"])
        .arg(home)
        .arg(source)
        .output()
        .unwrap();
    assert!(compiled.status.success(), "{compiled:?}");
    "create.topic.policy.class.name=ManagedPolicy\n".into()
}

#[test]
fn a_broker_that_refuses_small_segments_or_any_choice_of_them_is_fed() {
    let broker = Broker::with(|home, _, _| install_policy(home), &[]);
    for (prefix, journal, bytes) in [
        ("cloud", "local", "52428800"),
        ("serverless", "kafka", "1073741824"),
    ] {
        let database = Database::shared(TABLES);
        let mut pgwake = Pgwake::new(&database.url, &["--journal", journal]);
        pgwake.prefix = prefix.into();
        let pgwake = pgwake.with_feed(&broker.address()).started();
        database.assert_rows("t", &pgwake.topics().rows("t"));
        let name = state_topic(&pgwake);
        let state = ResourceSpecifier::Topic(&name);
        let mut found = pgwake
            .topics()
            .admin(async |admin, options| admin.describe_configs([&state], options).await.unwrap());
        let settings = found.remove(0).unwrap();
        let value = |name| settings.get(name).unwrap().value.clone().unwrap();
        assert_eq!(
            [value("segment.bytes"), value("cleanup.policy")],
            [bytes, "compact"]
        );
    }
}

//! Getting records to Kafka: exactly once, securely, and when they do not fit.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rdkafka::admin::{AlterConfig, ResourceSpecifier};
use serde_json::{Value, json};

use crate::support::{
    Bank, Broker, Database, Pgwake, assert_mentions, brokers, eventually, free_port, position,
};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text)";

#[test]
fn each_committed_change_arrives_once_across_kills_and_a_broker_restart() {
    let (database, mut broker) = (Bank::create(), Broker::new());
    let mut pgwake = Pgwake::new(
        &database.url,
        &["--store", "none", "--topic-partitions", "3"],
    )
    .with_feed(&broker.address())
    .started();
    let (mut bank, mut random) = (Bank::start(&database, 30), fastrand::Rng::with_seed(3));
    for round in 0.. {
        std::thread::sleep(Duration::from_millis(random.u64(50..2000)));
        match round {
            6 => broker.kill(),
            8 => broker.start(),
            _ if round < 10 || bank.is_running() => pgwake.kill_and_start(),
            _ => break,
        }
    }
    pgwake.wait();
    pgwake.topics().assert_bank_once(&database);
}

#[test]
fn while_the_broker_is_down_the_journal_takes_the_changes_and_a_huge_transaction_is_split() {
    let (database, mut broker) = (Database::new(TABLE), Broker::new());
    let mut pgwake = Pgwake::new(&database.url, &["--store", "none"])
        .with_feed(&broker.address())
        .started();
    database.sql("INSERT INTO t VALUES (0)");
    pgwake.wait();
    broker.kill();
    database.sql("INSERT INTO t SELECT g, repeat('x', 1000) FROM generate_series(1, 200000) g");
    let end = position(&database.lsn());
    database.sql("SELECT pg_switch_wal()");
    eventually("capture passes the commit", || {
        position(pgwake.status()["position"].as_str().unwrap()) >= end
    });
    assert!(pgwake.status()["journal_bytes"].as_u64().unwrap() > 2 * pgwake.peak_memory_bytes());
    broker.start();
    let is_split = || {
        std::fs::read_to_string(pgwake.dir().join("feed.json"))
            .is_ok_and(|text| !text.contains("\"changes_done\":0"))
    };
    eventually("a part of the transaction is committed", is_split);
    pgwake.kill_and_start();
    pgwake.wait();
    let records = pgwake.topics().records("t");
    assert_eq!(records.len(), 200_001);
    assert!(
        records
            .iter()
            .enumerate()
            .all(|(id, record)| record.key == Some(format!("{{\"id\":{id}}}")))
    );
    assert_eq!(records[200_000].identity().unwrap().1, 199_999);
}

#[test]
fn at_least_once_loses_nothing_and_needs_no_state_in_kafka() {
    let database = Database::shared(TABLE);
    let mut pgwake = Pgwake::feed(&database, &["--delivery", "at-least-once"]);
    for round in 0..5 {
        database.sql(&format!(
            "INSERT INTO t SELECT {round} * 5000 + g FROM generate_series(1, 5000) g"
        ));
        std::thread::sleep(Duration::from_millis(round * 120));
        pgwake.kill_and_start();
    }
    pgwake.wait();
    database.assert_rows("t", &pgwake.topics().rows_deduplicated("t"));
    assert_eq!(
        pgwake
            .topics()
            .topic(&format!("_{}-pgwake-state", pgwake.prefix)),
        []
    );
}

fn write_too_large(database: &Database) {
    database.sql(
        "INSERT INTO t VALUES (1, repeat('x', 600000));\nUPDATE t SET v = v || 'y';\nINSERT \
         INTO t VALUES (2, 'small')",
    );
}

#[test]
fn a_record_that_is_too_large_halts_the_feed_until_the_topic_takes_it() {
    let database = Database::shared(&format!("{TABLE}; ALTER TABLE t REPLICA IDENTITY FULL"));
    let mut pgwake = Pgwake::feed(&database, &[]);
    write_too_large(&database);
    assert_mentions(
        &pgwake.halt(),
        &[
            "public.t",
            r#"{"id":1}"#,
            "too large",
            "max.message.bytes",
            "--dead-letter",
        ],
    );
    assert_eq!(
        (database.slots().len(), &pgwake.status()["state"]),
        (1, &json!("halted"))
    );
    let topic = format!("{}.public.t", pgwake.prefix);
    let larger =
        AlterConfig::new(ResourceSpecifier::Topic(&topic)).set("max.message.bytes", "5000000");
    pgwake.topics().admin(async |admin, options| {
        admin
            .alter_configs([&larger], options)
            .await
            .unwrap()
            .pop()
            .unwrap()
            .unwrap()
    });
    // The change takes a moment to reach the topic.
    eventually("the feed resumes", || {
        pgwake.output(&["run", "--until", "now"]).status.success()
    });
    assert_eq!(
        pgwake.topics().story("t"),
        [r#"c{"id":1}"#, r#"u{"id":1}"#, r#"c{"id":2}"#]
    );
}

#[test]
fn a_record_that_is_too_large_can_go_to_the_dead_letter_file() {
    let database = Database::shared(&format!("{TABLE}; ALTER TABLE t REPLICA IDENTITY FULL"));
    let pgwake = Pgwake::feed(&database, &["--dead-letter", "dead.jsonl"]);
    write_too_large(&database);
    pgwake.wait();
    assert_eq!(pgwake.topics().story("t"), [r#"c{"id":1}"#, r#"c{"id":2}"#]);
    let letter: Value =
        serde_json::from_slice(&std::fs::read(pgwake.dir().with_file_name("dead.jsonl")).unwrap())
            .unwrap();
    assert_eq!(
        (
            &letter["key"],
            letter["value"]["after"]["v"].as_str().unwrap().len()
        ),
        (&json!({"id": 1}), 600_001)
    );
}

#[test]
fn tables_that_would_share_a_topic_are_refused_until_one_is_given_another() {
    let database = Database::new(concat!(
        r#"CREATE TABLE "ä" (id int PRIMARY KEY); CREATE TABLE "ö" (id int PRIMARY KEY); "#,
        "CREATE PUBLICATION everything FOR ALL TABLES",
    ));
    let mut pgwake =
        Pgwake::new(&database.url, &["--publication", "everything"]).with_feed(&brokers());
    assert_mentions(
        &pgwake.refusal(),
        &["public.ä and public.ö would collide", "--topic-name"],
    );
    assert_eq!(database.slots().len(), 0);
    pgwake.add(&["--topic-name", "ö=public.oe"]);
    pgwake = pgwake.started();
    pgwake.stop();
    pgwake.expect_repairs(&["public.ü: it joined"]);
    database.sql(concat!(
        r#"CREATE TABLE "ü" (id int PRIMARY KEY); INSERT INTO "ü" VALUES (3); "#,
        r#"INSERT INTO "ö" VALUES (2); INSERT INTO "ä" VALUES (1)"#,
    ));
    assert_mentions(&pgwake.refusal(), &["public.ä and public.ü would collide"]);
    pgwake.add(&["--topic-name", "ü=public.ue"]);
    let topics = pgwake.started().topics();
    assert_eq!(
        ["_", "oe", "ue"].map(|name| topics.story(name).concat()),
        [1, 2, 3].map(|id| format!("c{{\"id\":{id}}}"))
    );
}

#[test]
fn more_replicas_than_brokers_and_unknown_properties_are_refused() {
    let database = Database::shared(TABLE);
    for (flag, value, cause) in [
        ("--kafka-property", "no.such=1", "no.such"),
        ("--kafka-property", "transactional.id=x", "itself"),
        ("--topic-replication", "3", "lower --topic-replication"),
    ] {
        assert_mentions(
            &Pgwake::new(&database.url, &[flag, value])
                .with_feed(&brokers())
                .refusal(),
            &[cause],
        );
        assert_eq!(database.slots().len(), 0);
    }
}

const PASSWORD: &str = "kafka-s3cret";

fn secure_listener(home: &Path, [plain, controller, secure]: [u16; 3]) -> String {
    for name in ["broker", "stranger"] {
        let words = format!(
            "req -x509 -nodes -days 2 -newkey rsa:2048 -subj /CN={name} -addext \
             subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.crt"
        );
        assert!(
            Command::new("openssl")
                .args(words.split(' '))
                .current_dir(home)
                .output()
                .unwrap()
                .status
                .success()
        );
    }
    std::fs::write(
        home.join("broker.pem"),
        ["broker.key", "broker.crt"]
            .map(|name| std::fs::read(home.join(name)).unwrap())
            .concat(),
    )
    .unwrap();
    let listeners = format!("PLAINTEXT://127.0.0.1:{plain},SASL_SSL://127.0.0.1:{secure}");
    let prefix = "listener.name.sasl_ssl";
    let modules = "org.apache.kafka.common.security";
    format!(
        "listeners={listeners},CONTROLLER://127.0.0.1:{controller}\n\
         advertised.listeners={listeners}\n\
         listener.security.protocol.map=\
         PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL\n\
         ssl.keystore.type=PEM\n\
         ssl.keystore.location=broker.pem\n\
         sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512\n\
         {prefix}.plain.sasl.jaas.config={modules}.plain.PlainLoginModule required \
         user_app=\"{PASSWORD}\";\n\
         {prefix}.scram-sha-256.sasl.jaas.config={modules}.scram.ScramLoginModule required;\n\
         {prefix}.scram-sha-512.sasl.jaas.config={modules}.scram.ScramLoginModule required;"
    )
}

#[test]
fn tls_and_sasl_work_are_checked_and_leave_no_password_behind() {
    let (database, port) = (
        Database::shared(&format!("{TABLE}; INSERT INTO t VALUES (1)")),
        free_port(),
    );
    let users = [256, 512]
        .map(|bits| format!("--add-scram=SCRAM-SHA-{bits}=[name=app,password={PASSWORD}]"));
    let broker = Broker::with(
        |home, plain, controller| secure_listener(home, [plain, controller, port]),
        &[&users[0], &users[1]],
    );
    let secured = |mechanism: &str, authority: &str, secret: [&str; 2]| {
        let mut pgwake =
            Pgwake::new(&database.url, &secret).with_feed(&format!("127.0.0.1:{port}"));
        let authority = format!(
            "ssl.ca.location={}",
            broker.home().join(authority).display()
        );
        for property in [
            "security.protocol=SASL_SSL",
            "sasl.username=app",
            &format!("sasl.mechanism={mechanism}"),
            &authority,
        ] {
            pgwake.add(&["--kafka-property", property]);
        }
        pgwake
    };
    let property = format!("sasl.password={PASSWORD}");
    for (mechanism, secret) in [
        ("PLAIN", ["--kafka-password", PASSWORD]),
        ("SCRAM-SHA-256", ["--kafka-property", &property]),
        ("SCRAM-SHA-512", ["--kafka-password", PASSWORD]),
    ] {
        let mut pgwake = secured(mechanism, "broker.crt", secret);
        pgwake.add(&["--log", "debug"]);
        let pgwake = pgwake.started();
        assert_eq!(broker.topics(&pgwake.prefix).story("t"), [r#"r{"id":1}"#]);
        pgwake.lines(&["drop", "--yes"]);
        assert_eq!(pgwake.files_with(PASSWORD), [""; 0].map(Path::new));
    }
    assert_mentions(
        &secured("SCRAM-SHA-256", "broker.crt", ["--kafka-password", "wrong"]).refusal(),
        &["uthentication", "remedy"],
    );
    assert_mentions(
        &secured("PLAIN", "stranger.crt", ["--kafka-password", PASSWORD]).refusal(),
        &["certificate verify failed", "remedy"],
    );
}

#[test]
fn full_rows_come_from_the_store_and_the_feed_holds_the_horizon_for_them() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, n numeric(4, 1), big text); \
                        ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
         INSERT INTO t SELECT g, 0, repeat(g::text, 2500) FROM generate_series(1, 2) g",
    );
    let mut pgwake = Pgwake::feed(&database, &["--full-rows"]);
    pgwake.stop();
    let live = std::mem::take(&mut pgwake.arguments);
    pgwake.add(&["--kafka", &format!("127.0.0.1:{}", free_port())]);
    pgwake.start();
    let (from, mut states) = (database.lsn(), vec![database.rows("t")[0].clone()]);
    for change in [
        "UPDATE t SET n = 1 WHERE id = 1",
        "BEGIN; INSERT INTO t SELECT g FROM generate_series(10, 3000) g; \
         UPDATE t SET n = 2 WHERE id = 1; SAVEPOINT s;
         UPDATE t SET n = 9; ROLLBACK TO s; DELETE FROM t WHERE id > 9; COMMIT",
        "UPDATE t SET id = 0 WHERE id = 1",
    ] {
        database.sql(change);
        states.push(database.rows("t")[0].clone());
    }
    assert_eq!(pgwake.vacuum(), [0; 4]);
    assert_eq!(
        pgwake.status()["horizon_holder"],
        json!({"kind": "stage", "stage": "feed"})
    );
    pgwake.kill();
    pgwake.arguments = live;
    pgwake = pgwake.started();
    let events = pgwake
        .topics()
        .records("t")
        .into_iter()
        .map(|record| record.json())
        .filter(|event| event["op"] != "r");
    let images: Vec<Value> = events
        .filter(|event| event["before"]["big"].is_string() || event["after"]["big"].is_string())
        .map(|event| json!([event["before"], event["after"]]))
        .collect();
    assert!(
        images
            == [
                json!([states[0], states[1]]),
                json!([states[1], states[2]]),
                json!([states[2], null]),
                json!([null, states[3]])
            ]
    );
    assert_eq!(
        pgwake
            .json(&["replay", "--from", &from])
            .iter()
            .filter(|line| line["value"]["before"]["big"] == states[0]["big"])
            .count(),
        3
    );
    eventually("the feed releases the horizon", || pgwake.vacuum()[1] > 0);
    assert_mentions(
        &pgwake.error(&["replay", "--from", &from]),
        &["--full-rows=false"],
    );
}

#[test]
fn an_old_row_is_not_read_as_a_type_that_it_never_had() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, c text); INSERT INTO t VALUES (1, 'hello')",
    );
    let pgwake = Pgwake::feed(&database, &["--full-rows"]);
    pgwake.expect_repairs(&["it was rewritten"]);
    database.sql("ALTER TABLE t ALTER c TYPE int USING length(c); UPDATE t SET c = c + 1");
    pgwake.wait();
    let update = pgwake.topics().records("t")[1].json();
    assert_eq!(
        (&update["before"], &update["after"]),
        (&Value::Null, &json!({"id": 1, "c": 6}))
    );
}

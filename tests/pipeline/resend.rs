//! What consumers get after a change that the stream does not carry: nothing, deletes, or every row
//! again. They are judged by a consumer that keeps each key's last record, and ignores truncates.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

use crate::support::{
    Database, Pgwake, Record, Search, Session, assert_mentions, brokers, eventually, free_port,
    sorted,
};

/// Only `wait` and the stream's sightings make it poll.
const SIX_PARTITIONS: [&str; 4] = ["--topic-partitions", "6", "--schema-poll", "1h"];

fn op(record: &Record) -> String {
    record.json()["op"].as_str().unwrap_or("-").into()
}

/// The last record of each key that is not a tombstone.
fn kept(records: &[Record]) -> Vec<Value> {
    let keyed = records.iter().filter(|record| record.key.is_some());
    let last: BTreeMap<_, _> = keyed.map(|record| (&record.key, record)).collect();
    let rows = last.into_values().filter(|record| record.value.is_some());
    rows.map(|record| record.json()["after"].take()).collect()
}

/// Reads topics, and knows what it has read before.
struct Consumer<'a> {
    source: &'a Session,
    counted: BTreeMap<String, BTreeMap<String, usize>>,
}

impl<'a> Consumer<'a> {
    fn new(source: &'a Session) -> Self {
        Self {
            source,
            counted: BTreeMap::new(),
        }
    }

    /// How many records of each `op` are new, like `d2 r10`. Each delete must have its tombstone.
    #[track_caller]
    fn count(&mut self, topic: &str, records: &[Record]) -> String {
        let mut counts = BTreeMap::new();
        for record in records {
            *counts.entry(op(record)).or_default() += 1;
        }
        assert_eq!(counts.remove("-").as_ref(), counts.get("d"), "{topic}");
        let before = self.counted.insert(topic.into(), counts.clone());
        let before = before.unwrap_or_default();
        let new = counts.iter().filter_map(|(op, count)| {
            let new = count - before.get(op).unwrap_or(&0);
            (new > 0).then(|| format!("{op}{new}"))
        });
        new.collect::<Vec<_>>().join(" ")
    }

    /// After a wait, the topic's new records, whatever rows they leave.
    #[track_caller]
    fn news(&mut self, pgwake: &Pgwake, topic: &str) -> String {
        pgwake.wait();
        self.count(topic, &pgwake.topics().records(topic))
    }

    /// The same, and its rows must be those of `table`, or none if there is no such table. It takes
    /// a missing field for NULL, and ignores one that the table no longer has.
    #[track_caller]
    fn check_as(&mut self, pgwake: &Pgwake, topic: &str, table: &str) -> String {
        pgwake.wait();
        let records = pgwake.topics().records(topic);
        let columns = self.source.column(&format!(
            "SELECT attname FROM pg_attribute
             WHERE attrelid = to_regclass('{table}') AND attnum > 0 AND NOT attisdropped"
        ));
        let fitted = |row: Value| -> Value {
            let field = |name: &String| (name.clone(), row[name].clone());
            Map::from_iter(columns.iter().map(field)).into()
        };
        let expected = match columns.is_empty() {
            true => Vec::new(),
            false => self.source.rows(table),
        };
        let rows = sorted(kept(&records).into_iter().map(fitted).collect());
        let first = |of: &[Value], not: &[Value]| of.iter().find(|row| !not.contains(row)).cloned();
        assert!(
            rows == expected,
            "{topic}: extra {:?}, missing {:?}",
            first(&rows, &expected),
            first(&expected, &rows)
        );
        self.count(topic, &records)
    }

    #[track_caller]
    fn check(&mut self, pgwake: &Pgwake, table: &str) -> String {
        self.check_as(pgwake, table, table)
    }
}

/// `name (id int PRIMARY KEY, v text)`, with these ids.
fn table(name: &str, first: u32, last: u32) -> String {
    format!(
        "CREATE TABLE {name} (id int PRIMARY KEY, v text);
         INSERT INTO {name} SELECT g, '{name}' FROM generate_series({first}, {last}) g;\n"
    )
}

#[test]
fn consumers_get_only_what_they_need_and_the_source_is_not_read() {
    let database = Database::shared(
        &[
            "CREATE TYPE mood AS ENUM ('sad', 'ok');
             CREATE TABLE t (id int PRIMARY KEY, tenant int NOT NULL, v varchar(9), m mood, x int);
             INSERT INTO t SELECT g, g % 3, 'v', 'sad', 1 FROM generate_series(1, 50) g;\n",
            &table("a", 1, 30),
            &table("b", 21, 60),
            &table("kept", 1, 5),
        ]
        .concat(),
    );
    let flags = [&SIX_PARTITIONS[..], &["--topic-name", "moved=public.kept"]].concat();
    let mut pgwake = Pgwake::feed(&database, &flags);
    let mut consumer = Consumer::new(&database);
    for table in ["t", "a", "b", "kept"] {
        consumer.check(&pgwake, table);
    }
    for (statements, expected) in [
        (
            "ALTER TABLE t ADD n int, DROP x, ALTER v TYPE varchar(20);
             ALTER TYPE mood ADD VALUE 'glad'",
            &[("t", "")][..],
        ),
        ("ALTER TABLE t ADD d jsonb DEFAULT '[1]'", &[("t", "r50")]),
        ("ALTER TABLE t RENAME v TO w", &[("t", "r50")]),
        (
            "ALTER TYPE mood RENAME VALUE 'sad' TO 'low'",
            &[("t", "r50")],
        ),
        (
            "BEGIN; ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (tenant, id);
             UPDATE t SET w = 'new' WHERE id <= 10; DELETE FROM t WHERE id > 40; COMMIT",
            &[("t", "d60 r40 u10")],
        ),
        ("ALTER TABLE t RENAME id TO k", &[("t", "d40 r40")]),
        (
            "BEGIN; INSERT INTO t VALUES (99, 0); TRUNCATE t;
             INSERT INTO t SELECT g, g % 3 FROM generate_series(31, 45) g; COMMIT",
            &[("t", "c16 d31 t1")],
        ),
        ("ALTER TABLE t RENAME TO u", &[("t", "d15"), ("u", "r15")]),
        (
            "BEGIN; ALTER TABLE a RENAME TO c; ALTER TABLE b RENAME TO a;
             ALTER TABLE c RENAME TO b; COMMIT",
            &[("a", "d20 r40"), ("b", "d30 r30")],
        ),
    ] {
        database.sql(statements);
        for (table, sent) in expected {
            assert_eq!(consumer.check(&pgwake, table), *sent, "{statements}");
        }
    }
    database.sql("ALTER TABLE kept RENAME TO moved");
    assert_eq!(consumer.check_as(&pgwake, "kept", "moved"), "r5");
    assert_eq!(pgwake.job_steps(), [""; 0]);
    assert_eq!(pgwake.notes("resends-from-source"), [""; 0]);

    // The new table's rows are not in the store until its job is done.
    pgwake.stop();
    pgwake.expect_repairs(&["public.a: it joined"]);
    database.sql(&format!(
        "TRUNCATE u;\nDROP TABLE u, a;\n{}",
        table("a", 51, 70)
    ));
    pgwake.start();
    assert_eq!(consumer.check(&pgwake, "u"), "d15 t1");
    assert_eq!(consumer.check(&pgwake, "a"), "d30 r20");
    pgwake.assert_equal(&database, &["a", "b", "moved"]);
    pgwake.lines(&["verify"]);
    assert_mentions(&pgwake.error(&["backfill", "u"]), &["does not exist"]);
    let status = pgwake.status();
    for list in ["resends", "topics_behind", "topic_gaps", "warnings"] {
        assert_eq!(status[list], json!([]), "{list}");
    }
}

#[test]
fn deletes_and_resends_lose_no_race_with_writes_vacuum_or_a_kill() {
    let database = Database::new(&table("t", 1, 300));
    let flags = [&SIX_PARTITIONS[..], &["--backfill-rate", "200"]].concat();
    let mut pgwake = Pgwake::new(&database.url, &flags).with_feed(&brokers());
    let topic = format!("{}.public.t", pgwake.prefix);
    (pgwake.topics()).create(&topic, 6, &[("cleanup.policy", "compact")]);
    pgwake = pgwake.started();
    let mut consumer = Consumer::new(&database);
    consumer.check(&pgwake, "t");
    let poll = |pgwake: &Pgwake| drop(pgwake.output(&["wait", "--timeout", "1s"]));

    // Keys come back before the store is read, before a batch is, and after it is.
    let gathered = pgwake.arm("deletes-gathered");
    database.sql("BEGIN; TRUNCATE t; INSERT INTO t VALUES (1); COMMIT");
    poll(&pgwake);
    let gathered = gathered.reached();
    database.sql("INSERT INTO t VALUES (2), (299)");
    let prepared = pgwake.arm("deletes-prepared");
    drop(gathered);
    let prepared = prepared.reached();
    database.sql("INSERT INTO t VALUES (3), (300)");
    drop(prepared);
    assert_eq!(consumer.check(&pgwake, "t"), "c5 d295");
    assert_mentions(&pgwake.log(), &["is compacted, and gets no truncate"]);

    // A resend goes on after its last chunk, and overwrites no newer change.
    database.sql("INSERT INTO t SELECT generate_series(4, 298)");
    consumer.check(&pgwake, "t");
    let prepared = pgwake.arm("backfill-batch-prepared");
    database.sql("ALTER TABLE t ADD d int DEFAULT 7");
    poll(&pgwake);
    let prepared = prepared.reached();
    database.sql("UPDATE t SET v = 'new' WHERE id IN (1, 300); DELETE FROM t WHERE id IN (2, 299)");
    let status = pgwake.status();
    assert_eq!(status["resends"][0]["table"], "public.t");
    assert_eq!(status["backfills"], json!([]));
    assert_eq!(status["tables"][0]["stale"], Value::Null);
    assert_mentions(&pgwake.lines(&["status"]).concat(), &["resend    public.t"]);
    let written = pgwake.arm("resend-written");
    drop(prepared);
    let written = written.reached();
    database.transaction(
        "DELETE FROM t WHERE id > 290; INSERT INTO t VALUES (999)",
        "PREPARE TRANSACTION 'g'",
    );
    eventually("it is staged", || pgwake.status()["hidden"] != json!([]));
    eventually("the first chunk is sent", || {
        let records = pgwake.topics().records("t");
        records.iter().filter(|record| op(record) == "r").count() > 300
    });
    pgwake.kill();
    drop(written);
    assert_eq!(
        consumer.count("t", &pgwake.topics().records("t")),
        "d2 r199 u2"
    );
    pgwake.start();
    assert_eq!(consumer.check(&pgwake, "t"), "r99");
    database.sql("ROLLBACK PREPARED 'g'");

    // Vacuum keeps the rows that the deletes are made from, also while nothing runs.
    let gathered = pgwake.arm("deletes-gathered");
    database.sql(
        "DELETE FROM t WHERE id > 100;
         BEGIN; INSERT INTO t SELECT g, repeat('x', 1000) FROM generate_series(501, 600) g;
         TRUNCATE t; COMMIT",
    );
    poll(&pgwake);
    let gathered = gathered.reached();
    pgwake.vacuum();
    assert_eq!(pgwake.status()["horizon_holder"]["stage"], "backfill");
    pgwake.kill();
    drop(gathered);
    pgwake.vacuum();
    pgwake.start();
    consumer.check(&pgwake, "t");
    pgwake.vacuum();
    assert_eq!(pgwake.status()["tables"][0]["dead"], 0);
}

#[test]
fn over_the_limit_nothing_is_sent_until_a_backfill() {
    let database = Database::shared(
        &[
            table("small", 1, 10),
            table("t", 1, 11),
            table("old", 1, 11),
            table("gone", 1, 11),
            table("late", 1, 11),
        ]
        .concat(),
    );
    let address = format!("127.0.0.1:{}", free_port());
    let flags = ["--resend-limit", "10", "--listen", &address];
    let mut pgwake = Pgwake::feed(&database, &[&SIX_PARTITIONS[..], &flags].concat());
    let mut consumer = Consumer::new(&database);
    for table in ["small", "t", "old", "gone", "late"] {
        consumer.check(&pgwake, table);
    }
    database.sql(
        "ALTER TABLE small ADD d int DEFAULT 1; ALTER TABLE t ADD d int DEFAULT 1;
         ALTER TABLE old RENAME TO new; DROP TABLE gone; TRUNCATE late",
    );
    assert_eq!(consumer.check(&pgwake, "small"), "r10");
    for (table, sent) in [("t", ""), ("old", ""), ("gone", ""), ("late", "t1")] {
        assert_eq!(consumer.news(&pgwake, table), sent, "{table}");
    }
    let behind = |pgwake: &Pgwake| -> Vec<String> {
        let status = pgwake.status();
        let topics = status["topics_behind"].as_array().unwrap().iter();
        let topics = topics.map(|each| each["topic"].as_str().unwrap().replace(&pgwake.prefix, ""));
        let mut topics: Vec<String> = topics.map(|topic| topic.replace(".public.", "")).collect();
        topics.sort();
        topics
    };
    let all = ["gone", "late", "new", "old", "t"];
    assert_eq!(behind(&pgwake), all);
    let (_, metrics) = (Search::new(&format!("http://{address}")))
        .raw("GET", "metrics", &[])
        .unwrap();
    assert_mentions(
        &String::from_utf8_lossy(&metrics),
        &[
            "pgwake_topics_behind 5",
            "table_behind{table=\"public.gone\"",
        ],
    );
    assert_mentions(
        &pgwake.lines(&["status"]).concat(),
        &[
            "--resend-limit",
            "backfill 'public.new'",
            "public.t  BEHIND",
        ],
    );
    pgwake.stop();
    assert_eq!(behind(&pgwake), all);
    pgwake = pgwake.started();
    pgwake.assert_equal(&database, &["small", "t", "new", "late"]);
    pgwake.lines(&["verify"]);
    assert_eq!(pgwake.log().matches(" is behind: ").count(), 4);

    for table in ["t", "new", "gone"] {
        pgwake.lines(&["backfill", table]);
    }
    for (table, sent) in [
        ("t", "r11"),
        ("new", "r11"),
        ("old", "d11"),
        ("gone", "d11"),
    ] {
        assert_eq!(consumer.check(&pgwake, table), sent, "{table}");
    }
    // A topic that is behind does not hold the horizon.
    assert!(!pgwake.log().contains("may keep rows"));
    pgwake.vacuum();
    pgwake.lines(&["backfill", "late"]);
    assert_mentions(&pgwake.log(), &["consumers of public.late may keep rows"]);
    assert_eq!(behind(&pgwake), [""; 0]);
}

#[test]
fn in_a_debezium_format_a_resent_row_is_what_the_source_gave() {
    let columns = "id int PRIMARY KEY, jb jsonb, j json, f float8, a text[], p pair, n numeric";
    let database = Database::shared(&format!(
        r#"CREATE TYPE pair AS (a text, at timestamptz);
        CREATE TABLE plain ({columns}); CREATE TABLE odd ({columns}) WITH (fillfactor = 10);
        INSERT INTO plain VALUES (1, NULL, NULL, NULL, NULL, NULL, NULL),
            (2, '{{"a": null}}', '[1]', 1e300, '{{{{a}},{{"b c"}}}}', ('x"', now()), 1.50);
        INSERT INTO odd VALUES (1, 'null'), (2, NULL);
        INSERT INTO odd VALUES (3, NULL, '{{"b": 1, "a": 1e2}}', '-0', '[0:0][1:1]={{{{a}}}}');
        INSERT INTO odd SELECT generate_series(4, 200);
        CREATE TABLE scaled (id numeric PRIMARY KEY); INSERT INTO scaled VALUES (1.0), (2.0);
        CREATE TABLE bag (n int); ALTER TABLE bag REPLICA IDENTITY FULL;
        INSERT INTO bag VALUES (1), (1), (2)"#
    ));
    let start = |flags: &[&str]| {
        let usual = ["--format", "debezium", "--schema-poll", "1h"];
        Pgwake::feed(&database, &[&usual[..], flags].concat())
    };
    let bare = start(&[
        "--slot",
        &format!("{}_a", database.name),
        "--backfill-rate",
        "200",
    ]);
    let slot = format!("{}_b", database.name);
    let full = start(&["--slot", &slot, "--full-rows", "--truncate-events"]);
    database.sql(
        "ALTER TABLE plain ADD d jsonb DEFAULT 'null'; ALTER TABLE odd ADD d jsonb DEFAULT 'null';
         ALTER TABLE bag ADD d int DEFAULT 1;
         BEGIN; TRUNCATE scaled; INSERT INTO scaled VALUES (1.00); COMMIT",
    );
    for (pgwake, read) in [(&bare, &["public.odd"][..]), (&full, &[])] {
        pgwake.wait();
        for table in ["plain", "odd"] {
            let records = pgwake.topics().records(table);
            let is_resent = |record: &&Record| record.json()["source"]["snapshot"] == "incremental";
            let (resent, copied): (Vec<_>, Vec<_>) = records.iter().partition(is_resent);
            let content = |record: &Record| {
                let mut value = record.json();
                value["after"]["d"] = "null".into();
                format!("{} {}", value["after"], value["source"]["unfit"])
            };
            assert!(resent.iter().all(|row| row.json()["after"]["d"] == "null"));
            assert_eq!(
                BTreeSet::from_iter(resent.into_iter().map(content)),
                BTreeSet::from_iter(copied.into_iter().map(content))
            );
        }
        let mut from_source = pgwake.notes("resends-from-source");
        from_source.dedup();
        assert_eq!(from_source, read);
        assert_eq!(pgwake.job_steps(), [""; 0]);
        assert_eq!(kept(&pgwake.topics().records("scaled")).len(), 1);
    }

    // A keyless table is sent again only after a truncate.
    assert_eq!(full.topics().story("bag").concat(), "rrrtrrr");
    assert_eq!(bare.topics().story("bag").concat(), "rrr");
    let reason = &bare.status()["topics_behind"][0]["reason"];
    assert_mentions(reason.as_str().unwrap(), &["--truncate-events"]);
    bare.lines(&["backfill", "bag"]);
    bare.wait();
    assert_eq!(bare.topics().story("bag").concat(), "rrrtrrr");
    assert_eq!(bare.status()["topics_behind"], json!([]));
    database.assert_rows("bag", &bare.topics().upserted("bag"));

    // Nor do records with a key replace those without.
    database.sql("DELETE FROM bag WHERE n = 1");
    bare.wait();
    database.sql("ALTER TABLE bag ADD PRIMARY KEY (n)");
    bare.wait();
    assert_eq!(bare.topics().story("bag").concat(), "rrrtrrrd-d-");
    assert_eq!(bare.status()["topics_behind"][0]["table"], "public.bag");
}

#[test]
fn a_keyless_table_on_a_compacted_topic_halts_and_loses_nothing() {
    let database =
        Database::shared("CREATE TABLE bag (n int); ALTER TABLE bag REPLICA IDENTITY FULL");
    let mut pgwake = Pgwake::new(&database.url, &[]).with_feed(&brokers());
    let topic = format!("{}.public.bag", pgwake.prefix);
    (pgwake.topics()).create(&topic, 1, &[("cleanup.policy", "compact")]);
    pgwake = pgwake.started();
    database.sql("INSERT INTO bag VALUES (1)");
    assert_mentions(&pgwake.halt(), &[&topic, "cleanup.policy=delete"]);
}

#[test]
fn without_a_store_old_keys_come_from_the_source_and_the_journal() {
    let database = Database::shared(
        &[
            table("t", 1, 20),
            table("old", 1, 20),
            table("lost", 1, 20),
            table("big", 1, 31),
        ]
        .concat(),
    );
    let flags = ["--store", "none", "--resend-limit", "30"];
    let pgwake = Pgwake::feed(&database, &[&SIX_PARTITIONS[..], &flags].concat());
    pgwake.expect_repairs(&["t: its key changed", "new: it was renamed"]);
    let mut consumer = Consumer::new(&database);
    for table in ["t", "old", "lost", "big"] {
        consumer.check(&pgwake, table);
    }
    database.sql(
        "BEGIN; ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (v, id);
         DELETE FROM t WHERE id > 15; ALTER TABLE old RENAME TO new;
         UPDATE new SET id = -id WHERE id = 1; ALTER TABLE big ADD d int DEFAULT 1;
         UPDATE lost SET v = id; ALTER TABLE lost DROP id, ADD PRIMARY KEY (v); COMMIT",
    );
    assert_eq!(consumer.check(&pgwake, "t"), "d25 r15");
    consumer.check(&pgwake, "old");
    consumer.check(&pgwake, "new");
    assert_eq!(consumer.news(&pgwake, "big"), "");
    assert_eq!(consumer.news(&pgwake, "lost"), "r20 u20");
    assert_mentions(
        &pgwake.status()["warnings"].to_string(),
        &["lost is behind: without a store", "big is behind: a column"],
    );
}

#[test]
fn many_new_tables_cost_few_polls() {
    const TABLES: usize = 50;
    let database = Database::shared(&table("t", 1, 1));
    let pgwake = Pgwake::follow(&database, &["--schema-poll", "1h"]);
    pgwake.expect_repairs(&["it joined"]);
    let before = pgwake.notes("polls").len();
    let create = |nth| format!("CREATE TABLE t{nth} (id int PRIMARY KEY); ");
    database.sql(&(0..TABLES).map(create).collect::<String>());
    pgwake.lines(&["wait", "--timeout", "2min"]);
    let polls = pgwake.notes("polls").len() - before;
    assert!(polls <= 8, "{polls} polls");
    let status = pgwake.status();
    assert_eq!(status["tables"].as_array().unwrap().len(), TABLES + 1);
    assert_eq!(status["backfills"], json!([]));
}

//! The Debezium formats, against real Debezium reading the same SQL.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::{Database, Debezium, Pgwake, assert_mentions, brokers};

/// From values.txt: the SQL before the start, and the SQL after it.
fn typed_tables(has_xml: bool) -> (String, String) {
    let lines = include_str!("../fixtures/debezium/values.txt")
        .lines()
        .skip(1)
        .filter(|line| has_xml || !line.starts_with("xml"));
    let types: Vec<Vec<&str>> = lines
        .map(|line| line.split('|').map(str::trim).collect())
        .collect();
    let list = |each: &dyn Fn(&[&str]) -> Option<String>| {
        types
            .iter()
            .filter_map(|words| each(words))
            .map(|part| format!(", {part}"))
            .collect::<String>()
    };
    let column = |words: &[&str], more: &str| {
        Some(format!(
            "\"{}\" {}{more}",
            words[0].replace('"', "'"),
            words[0]
        ))
    };
    let create = [
        ("scalars", list(&|words| column(words, ""))),
        (
            "arrays",
            list(&|words| column(words, "[]").filter(|_| words[1] == "[]")),
        ),
        ("required", list(&|words| column(words, " NOT NULL"))),
        (
            "defaults",
            list(&|words| column(words, &format!(" DEFAULT '{}'", words[2]))),
        ),
    ];
    let insert = |base: usize| {
        let value = |words: &[&str], nth: usize| {
            Some(
                words
                    .get(nth)
                    .map_or("NULL".into(), |value| format!("'{value}'")),
            )
        };
        let scalars = (2..20).map(|nth| {
            format!(
                "INSERT INTO scalars VALUES ({}{});\n",
                base + nth,
                list(&|words| value(words, nth))
            )
        });
        // Debezium fails on a NULL in some arrays.
        let array = |words: &[&str]| {
            (words[1] == "[]").then(|| format!("ARRAY['{1}'::{0}, '{1}']", words[0], words[2]))
        };
        scalars.collect::<String>()
            + &format!("INSERT INTO arrays VALUES ({base}{});\n", list(&array))
            + &format!(
                "INSERT INTO arrays (id, int4, text) VALUES ({base} + 1, '{{1,NULL}}', '{{}}');\n"
            )
            + &format!(
                "INSERT INTO required VALUES ({base}{});\n",
                list(&|words| value(words, 2))
            )
            + &format!("INSERT INTO defaults VALUES ({base});\n")
    };
    let create: String = create
        .iter()
        .map(|(name, columns)| format!("CREATE TABLE {name} (id int PRIMARY KEY{columns});\n"))
        .collect();
    (
        create + &insert(0),
        insert(100) + "DELETE FROM required WHERE id = 0",
    )
}

/// Takes out clocks, versions, and what only pgwake adds.
fn comparable(value: Option<&str>) -> Value {
    let mut whole: Value = serde_json::from_str(value.unwrap_or("null")).unwrap();
    let ours = ["xid64", "commit_lsn", "ordinal", "unfit"];
    for field in whole
        .pointer_mut("/schema/fields")
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten()
        .filter(|field| field["field"] == "source")
    {
        field["fields"]
            .as_array_mut()
            .unwrap()
            .retain(|field| !ours.contains(&field["field"].as_str().unwrap()));
    }
    let event = if whole.get("payload").is_some() {
        &mut whole["payload"]
    } else {
        &mut whole
    };
    if let Some(counts) = event
        .get_mut("data_collections")
        .and_then(Value::as_array_mut)
    {
        // Debezium names the messages' collection after a Java object's address, and orders them
        // all by hash.
        for count in counts
            .iter_mut()
            .filter(|count| count.to_string().contains("LogicalDecodingMessage"))
        {
            count["data_collection"] = "message".into();
        }
        counts.sort_by_key(Value::to_string);
    }
    let Some(event) = event
        .as_object_mut()
        .filter(|event| event.contains_key("source"))
    else {
        return whole;
    };
    let times = ["ts_ms", "ts_us", "ts_ns"];
    event
        .iter_mut()
        .filter(|(name, _)| times.contains(&&***name))
        .for_each(|(_, time)| *time = time.is_i64().into());
    let source = event["source"].as_object_mut().unwrap();
    source.retain(|name, _| name != "version" && !ours[..3].contains(&&**name));
    // With its default settings, the converter prints this null as the schema's default.
    if source["snapshot"].is_null() {
        source["snapshot"] = "false".into();
    }
    // Each first copy has its own moment, and a message outside a transaction has no commit to take
    // a time from.
    if source["snapshot"] != "false" || source["txId"].is_null() {
        source.retain(|name, _| !times.contains(&&**name));
    }
    if source["snapshot"] != "false" {
        source.retain(|name, _| !["lsn", "txId", "sequence"].contains(&&**name));
    }
    whole
}

fn differences(path: String, ours: &Value, theirs: &Value, found: &mut Vec<String>) {
    match (ours, theirs) {
        (Value::Object(a), Value::Object(b)) if a.keys().eq(b.keys()) => a
            .iter()
            .for_each(|(name, each)| differences(format!("{path}.{name}"), each, &b[name], found)),
        (Value::Array(a), Value::Array(b)) if a.len() == b.len() => {
            for (nth, (a, b)) in a.iter().zip(b).enumerate() {
                differences(
                    format!("{path}[{}]", a.get("field").unwrap_or(&nth.into())),
                    a,
                    b,
                    found,
                );
            }
        }
        (Value::Array(a), Value::Array(b)) => {
            let [ours, theirs] = [(a, b), (b, a)].map(|(one, other)| {
                json!(
                    one.iter()
                        .filter(|each| !other.contains(each))
                        .collect::<Vec<_>>()
                )
                .to_string()
            });
            found.push(format!(
                "{path}: only ours {ours:.400}, only Debezium's {theirs:.400}"
            ));
        }
        _ if ours != theirs => found.push(format!(
            "{path}: ours {:.400}, Debezium's {:.400}",
            ours.to_string(),
            theirs.to_string()
        )),
        _ => {}
    }
}

fn record(key: Option<&str>, value: Option<&str>, mut headers: Vec<(String, String)>) -> Value {
    headers
        .iter_mut()
        .filter(|(name, _)| name.ends_with("runId"))
        .for_each(|(_, id)| *id = id.len().to_string());
    json!({"key": key, "value": comparable(value), "headers": headers})
}

#[test]
fn the_records_equal_debeziums() {
    let database = Database::new(include_str!("../fixtures/debezium/setup.sql"));
    // Not every build has XML.
    let (before, after) = typed_tables(
        database.value("SELECT setting LIKE '%libxml%' FROM pg_config WHERE name = 'CONFIGURE'")
            == "t",
    );
    database.sql(&format!(
        "{before}CREATE PUBLICATION everything FOR ALL TABLES"
    ));
    let everything = (
        "--truncate-events --transaction-topic",
        "skipped.operations=none\nprovide.transaction.metadata=true",
    );
    let variants = [
        ("debezium", everything),
        ("debezium-schema", everything),
        (
            "debezium",
            ("--decimal-mode double", "decimal.handling.mode=double"),
        ),
        (
            "debezium-schema",
            (
                "--decimal-mode string --context-headers=false",
                "decimal.handling.mode=string\nextended.headers.enabled=false",
            ),
        ),
    ];
    let start = |(nth, (format, (flags, _))): (usize, &(&str, (&str, &str)))| {
        let usual = format!(
            "--slot ours{nth} --publication everything --store none --logical-messages \
             --schema-poll 1h --on-schema-change report --resend-limit 0 \
             --topic-partitions {}",
            Debezium::PARTITIONS
        );
        Pgwake::feed(
            &database,
            &format!("{usual} --format {format} {flags}")
                .split(' ')
                .collect::<Vec<_>>(),
        )
        .expecting_repairs(&["public.plain: its columns changed"])
    };
    let pgwakes: Vec<Pgwake> = variants.iter().enumerate().map(start).collect();
    let settings =
        variants.map(|(_, (_, settings))| format!("include.unknown.datatypes=true\n{settings}"));
    let connectors: Vec<(&str, &str)> = pgwakes
        .iter()
        .zip(&settings)
        .map(|(pgwake, settings)| (&*pgwake.prefix, &**settings))
        .collect();
    let mut debezium = Debezium::start(&database, &connectors);
    connectors
        .iter()
        .for_each(|(prefix, _)| debezium.wait_for(prefix, r#"\"snapshot\":\"last\""#));
    database.sql(&format!(
        "{}{after};\nINSERT INTO done VALUES (1)",
        include_str!("../fixtures/debezium/changes.sql")
    ));
    let ends = variants.map(|(_, (flags, _))| {
        if flags.contains("transaction") {
            r#"collection\":\"public.done"#
        } else {
            "public.done"
        }
    });
    connectors
        .iter()
        .zip(ends)
        .for_each(|((prefix, _), end)| debezium.wait_for(prefix, end));
    let references: Vec<Vec<Value>> = connectors
        .iter()
        .map(|(prefix, _)| debezium.records(prefix))
        .collect();
    drop(debezium);

    let mut found = Vec::new();
    for ((pgwake, (format, (flags, _))), reference) in pgwakes.iter().zip(variants).zip(references)
    {
        assert!(reference.len() > 120);
        // By topic and partition, in order.
        let mut theirs: BTreeMap<String, BTreeMap<String, Vec<Value>>> = BTreeMap::new();
        for line in &reference {
            let (each, topic) = (&line[format], line["topic"].as_str().unwrap());
            let converted = record(
                each["key"].as_str(),
                each["value"].as_str(),
                serde_json::from_value(each["headers"].clone()).unwrap(),
            );
            theirs
                .entry(topic.into())
                .or_default()
                .entry(each["partition"].as_i64().unwrap_or(0).to_string())
                .or_default()
                .push(converted);
        }
        pgwake.wait();
        for (topic, theirs) in theirs {
            let mut ours: BTreeMap<String, Vec<Value>> = BTreeMap::new();
            for each in pgwake.topics().topic(&topic) {
                ours.entry(each.partition.to_string())
                    .or_default()
                    .push(record(
                        each.key.as_deref(),
                        each.value.as_deref(),
                        each.headers,
                    ));
            }
            differences(
                format!("{format} {flags} {}", &topic[pgwake.prefix.len()..]),
                &json!(ours),
                &json!(theirs),
                &mut found,
            );
        }
        assert_eq!(
            pgwake.lines(&["replay"]).len(),
            reference.len(),
            "{found:#?}"
        );
    }
    assert!(
        found.is_empty(),
        "{} differences:\n{}",
        found.len(),
        found[..found.len().min(40)].join("\n")
    );
}

/// The expected bytes are from Python's `int.to_bytes` and `base64`; the expected texts are
/// Postgres's.
#[test]
fn what_debezium_loses_is_kept() {
    let database = Database::shared(
        "CREATE TYPE hue AS ENUM ('red');
         CREATE TABLE t (id numeric PRIMARY KEY, n numeric(4, 1) NOT NULL, ts timestamp, \
             i interval, far interval, grid int[],
             coins money[], bits bit(2)[], vector int2vector, z timetz, hues hue[], big float8[]);
         ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
         INSERT INTO t VALUES ('NaN', 'NaN', '294276-12-31 23:59:59', '8.2 s', \
             '178000000 years', '{{1},{2}}',
             '{1.28}', '{10}', '1 2', '01:00:00.5+00:00:30', '{NULL}', array_fill(1, '{400}'))",
    );
    let pgwake = Pgwake::feed(&database, &["--format", "debezium-schema"]);
    database.sql("UPDATE t SET n = 1");
    pgwake.wait();
    let records = pgwake.topics().records("t");
    let (read, mut updated) = (records[0].json(), records[1].json()["payload"].take());
    let unfit = json!({
        "after.id": "NaN",
        "after.n": "NaN",
        "after.ts": "294276-12-31 23:59:59",
        "after.far": "178000000 years",
        "after.grid": "{{1},{2}}",
    });
    assert_eq!(read["payload"]["source"]["unfit"], unfit);
    assert_eq!(read["schema"]["fields"][1]["fields"][1]["optional"], true);
    assert_eq!(
        read["schema"]["fields"][1]["fields"][10]["items"]["optional"],
        true
    );
    assert_mentions(
        records[0].key.as_ref().unwrap(),
        &[r#""payload":{"id":"NaN"}"#],
    );
    assert_eq!(
        updated["source"]["unfit"]["after.big"],
        "__debezium_unavailable_value"
    );
    let after = json!({
        "id": null,
        "n": "Cg==",
        "ts": null,
        "i": 8_200_000,
        "far": null,
        "grid": null,
        "coins": ["AIA="],
        "bits": ["Ag=="],
        "vector": [1, 2],
        "z": "00:59:30.5Z",
        "hues": [null],
        "big": null,
    });
    assert_eq!(updated["after"].take(), after);
}

#[test]
fn debeziums_slot_is_taken_over_with_no_copy_and_no_gap() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); \
         CREATE PUBLICATION everything FOR ALL TABLES",
    );
    let mut debezium = Debezium::start(&database, &[("debezium", "")]);
    debezium.wait_for("debezium", "public.t");
    database.sql("INSERT INTO t VALUES (2)");
    debezium.wait_for("debezium", r#"{\"id\":2}"#);
    let flags = [
        "--take-over",
        "--slot",
        "debezium",
        "--publication",
        "everything",
        "--format",
        "debezium",
        "--store",
        "none",
    ];
    let mut pgwake = Pgwake::new(&database.url, &flags).with_feed(&brokers());
    assert_mentions(&pgwake.refusal(), &["is in use"]);
    drop(debezium);
    database
        .sql("INSERT INTO t VALUES (3);\nBEGIN; INSERT INTO t VALUES (4); PREPARE TRANSACTION 'g'");
    let aborted = database.transaction("INSERT INTO t VALUES (0)", "ROLLBACK");
    pgwake = pgwake.started();
    database.sql("COMMIT PREPARED 'g';\nINSERT INTO t VALUES (5)");
    pgwake.wait();
    // What Debezium had sent and not yet confirmed comes again, as it would after its own restart.
    let mut story = pgwake.topics().story("t");
    story.retain(|record| record != r#"c{"id":2}"#);
    assert_eq!(story, [r#"c{"id":3}"#, r#"c{"id":4}"#, r#"c{"id":5}"#]);
    assert_eq!(pgwake.xid_state(aborted), "aborted");
    pgwake.lines(&["drop", "--yes"]);
    assert_eq!(
        (database.slots(), database.publications()),
        (vec![], vec!["everything".into()])
    );
}

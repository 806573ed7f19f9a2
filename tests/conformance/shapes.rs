//! A change to the catalog alone gives a table a new shape. It writes no version, and every reader
//! is right at once.

use serde_json::{Value, json};

use crate::support::{Database, Pgwake, assert_mentions, sorted};

const FLAGS: [&str; 4] = ["--retain", "1h", "--schema-poll", "1h"];

const TABLES: &str = r#"CREATE TYPE hue AS ENUM ('red', 'a,b');
    CREATE TABLE t (id int PRIMARY KEY, n int, s varchar(5), h hue, hs hue[], d numeric, big text);
    ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
    INSERT INTO t SELECT g, g, 's', 'red', '{{red,NULL},{"a,b",red}}',
        12345678901234567890.10, repeat(g::text, 3000) FROM generate_series(1, 22) g"#;

/// Each is run on a table whose name stands for `{t}`.
const CHANGES: [&str; 9] = [
    "ALTER TABLE {t} ADD note text",
    r#"ALTER TABLE {t} ADD "q""\" numeric DEFAULT 0.25, ADD dh hue DEFAULT 'red'"#,
    "ALTER TABLE {t} ALTER s TYPE varchar(9)",
    "ALTER TABLE {t} ALTER s TYPE text",
    "ALTER TABLE {t} RENAME big TO large; ALTER TABLE {t} RENAME h TO big",
    "ALTER TABLE {t} DROP s; ALTER TABLE {t} RENAME d TO amount",
    "ALTER TABLE {t} ADD s int DEFAULT 5",
    r#"ALTER TABLE {t} RENAME "q""\" TO "l'""""#,
    "ALTER TABLE {t} RENAME id TO key",
];
const RENAME_LABEL: &str = r#"ALTER TYPE hue RENAME VALUE 'red' TO 'ro"se'"#;

/// The statements of each step, on all of `tables`.
fn changes(tables: &[&str]) -> Vec<String> {
    let on_all = |change: &str| {
        let each = tables.iter().map(|table| change.replace("{t}", table));
        each.collect::<Vec<String>>().join("; ")
    };
    let mut steps: Vec<String> = CHANGES.into_iter().map(on_all).collect();
    steps.insert(4, RENAME_LABEL.into());
    steps
}

fn last_version(pgwake: &Pgwake) -> i64 {
    let sql = "SELECT last_id FROM pgwake_state";
    let last = pgwake.sqlite().query_row(sql, [], |row| row.get(0));
    last.unwrap()
}

/// Each column of the table's own view holds what SQLite makes of the source's JSON.
#[track_caller]
fn assert_view(database: &Database, pgwake: &Pgwake, table: &str) {
    let rows = format!("SELECT jsonb_agg(t) FROM {table} t");
    let (sqlite, rows) = (pgwake.sqlite(), database.value(&rows));
    let values = |sql: &str, parameters: &[&str]| {
        let mut statement = sqlite.prepare(sql).unwrap();
        let found = statement.query_map(rusqlite::params_from_iter(parameters), |row| row.get(0));
        let parse = |json: rusqlite::Result<String>| serde_json::from_str(&json.unwrap()).unwrap();
        sorted(found.unwrap().map(parse).collect())
    };
    let as_json = "CASE WHEN v LIKE '[%' THEN json(v) ELSE json_quote(v) END";
    for name in database.rows(table)[0].as_object().unwrap().keys() {
        let column = name.replace('"', "\"\"");
        let ours = format!(r#"SELECT {as_json} FROM (SELECT "{column}" AS v FROM {table})"#);
        let theirs = format!(
            "SELECT {as_json} FROM (SELECT m.value AS v FROM json_each(?) r, json_each(r.value) m
                                    WHERE m.key = ?)"
        );
        assert_eq!(
            values(&ours, &[]),
            values(&theirs, &[&rows, name]),
            "{name}"
        );
    }
}

#[test]
fn every_reader_follows_the_catalog_and_no_version_is_written() {
    let tables = ["t", "whole", "bag"];
    let database = Database::shared(&format!(
        "{TABLES};
         CREATE TABLE whole (LIKE t INCLUDING ALL); CREATE TABLE bag (LIKE t INCLUDING STORAGE);
         ALTER TABLE whole REPLICA IDENTITY FULL; ALTER TABLE bag REPLICA IDENTITY FULL;
         INSERT INTO whole TABLE t; INSERT INTO bag TABLE t UNION ALL TABLE t"
    ));
    let mut pgwake = Pgwake::follow(&database, &FLAGS);
    let mut past = Vec::new();
    for (nth, change) in (1..).zip(changes(&tables)) {
        eprintln!("{change}");
        let before = last_version(&pgwake);
        database.sql(&change);
        pgwake.assert_equal(&database, &tables);
        assert_eq!(last_version(&pgwake), before);
        let snapshot = database.value("SELECT pg_current_snapshot()");
        for when in [["--as-of", &*database.lsn()], ["--snapshot", &snapshot]] {
            past.push((when.map(String::from), database.rows("t")));
        }
        // These are rows of the first copy, and the update leaves out their TOAST value.
        for table in tables {
            database.sql(&format!(
                "UPDATE {table} SET n = -n WHERE n = {nth};
                 DELETE FROM {table}
                 WHERE ctid = (SELECT min(ctid) FROM {table} WHERE n = {nth} + 10)"
            ));
        }
        pgwake.wait();
        if nth == 6 {
            pgwake.kill_and_start();
        }
    }
    pgwake.assert_equal(&database, &tables);
    pgwake.lines(&["verify"]);
    for ([flag, value], rows) in &past {
        let found = pgwake.json(&["query", "t", flag, value]);
        assert!(sorted(found) == *rows, "{flag} {value}");
    }

    let [flag, first] = &past[0].0;
    let count = |more: &[&str]| pgwake.lines(&[&["query", "t"], more].concat()).len();
    assert_eq!(count(&["--where", "key=22", "--where", "s=5"]), 1);
    assert_eq!(count(&["--where", "dh=ro\"se"]), 12);
    assert_eq!(
        count(&[flag, first, "--where", "id=11", "--where", "h=red"]),
        1
    );
    let error = pgwake.error(&["query", "t", flag, first, "--where", "key=11"]);
    assert_mentions(&error, &["names no column", "id, n, s"]);
    let versions = pgwake.json(&["inspect", "t", "--where", "key=1"]);
    assert_eq!(versions.len(), 2);
    for version in versions {
        let seen = (&version["key"], &version["row"]["s"]);
        assert_eq!(seen, (&json!({"key": 1}), &json!(5)));
    }
    if pgwake.search.is_none() {
        for table in tables {
            assert_view(&database, &pgwake, table);
        }
    }
}

#[test]
fn verify_compares_in_the_shape_of_its_snapshot() {
    let database = Database::shared(TABLES);
    let pgwake = Pgwake::follow(&database, &FLAGS);
    for change in changes(&["t"]) {
        eprintln!("{change}");
        database.sql(&change);
        pgwake.lines(&["verify"]);
    }
    database.unseen("UPDATE t SET s = 6 WHERE key = 3");
    let output = pgwake.output(&["verify", "--json"]);
    assert_eq!(output.status.code(), Some(1));
    let report = String::from_utf8(output.stdout).unwrap();
    assert_mentions(&report, &[r#""key":{"key":3},"columns":["s"]"#]);
}

#[test]
fn full_rows_come_from_versions_of_any_shape() {
    let database = Database::shared(TABLES);
    let pgwake = Pgwake::feed(&database, &[&FLAGS[..], &["--full-rows"]].concat());
    let row = |n: i32| -> Value {
        let sql = format!("SELECT to_jsonb(t) FROM t WHERE n = {n}");
        serde_json::from_str(&database.value(&sql)).unwrap()
    };
    let mut expected = Vec::new();
    let mut update = |n: i32, has_old_row: bool| {
        let before = row(n);
        database.sql(&format!("UPDATE t SET n = n + 100 WHERE n = {n}"));
        expected.push(json!([has_old_row.then_some(before), row(n + 100)]));
    };
    for (n, change) in (1..).zip(changes(&["t"])) {
        database.sql(&change);
        if change == RENAME_LABEL {
            pgwake.wait();
        }
        update(n, true);
        update(n + 100, true);
        pgwake.wait();
    }
    // Until the rewrite has been compared, an old row is in doubt, but its TOAST value is not.
    pgwake.expect_repairs(&["public.t: "]);
    database.sql("ALTER TABLE t ALTER n TYPE bigint");
    update(19, false);
    pgwake.assert_equal(&database, &["t"]);
    let before = last_version(&pgwake);
    update(20, true);
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(last_version(&pgwake), before + 1);

    let records = pgwake.topics().records("t");
    let events: Vec<Value> = records.iter().map(|record| record.json()).collect();
    let images: Vec<Value> = events
        .iter()
        .filter(|event| event["op"] == "u")
        .map(|event| json!([event["before"], event["after"]]))
        .collect();
    for update in expected {
        let without_toast = update.to_string().replace("1111", "");
        assert!(images.contains(&update), "{without_toast:.900}");
    }
}

//! What people really have: other encodings, settings of their own, odd names and huge values.

use crate::support::{Database, Pgwake, Session, assert_mentions};

fn in_encoding(server: &Database, encoding: &str) -> (String, Session) {
    // Postgres does not convert the names of databases.
    let name = if encoding == "UTF8" {
        "größe"
    } else {
        encoding
    };
    server.sql(&format!(
        "CREATE DATABASE \"my {name}\" TEMPLATE template0 ENCODING '{encoding}'"
    ));
    let url = format!(
        "{}/my%20{}",
        server.url.rsplit_once('/').unwrap().0,
        name.replace('ö', "%C3%B6")
    );
    let session = Session::open(&url);
    (url, session)
}

#[test]
fn databases_in_other_encodings_read_as_utf8_with_names_of_any_kind() {
    let server = Database::new("");
    for (encoding, word) in [
        ("UTF8", "日本😀"),
        ("LATIN1", "größe"),
        ("WIN1251", "размер"),
        ("EUC_JP", "大きさ"),
        ("SQL_ASCII", "größe"),
    ] {
        let (url, source) = in_encoding(&server, encoding);
        let (table, publication) = (
            format!("\"a.{word}\".\"It's \"\"{word}\"\"\""),
            format!("It's, {word}"),
        );
        source.sql(&format!(
            "CREATE SCHEMA \"a.{word}\"; CREATE TYPE kind AS ENUM ('{word}');
             CREATE TABLE {table} (\"{word}\" text PRIMARY KEY, \"a.b\" kind, j jsonb); \
                 INSERT INTO {table} VALUES ('{word}', '{word}', '[\"{word}\"]')"
        ));
        let flags = [
            "--table",
            &table,
            "--publication",
            &publication,
            "--slot",
            &encoding.to_lowercase(),
        ];
        let mut pgwake = Pgwake::new(&url, &flags).started();
        source.sql(&format!(
            "INSERT INTO {table} VALUES ('{word}2', '{word}', '{{\"{word}\": 1}}')"
        ));
        pgwake.lines(&["backfill", &table]);
        source.assert_rows(&table, &pgwake.lines(&["query", &table]));
        assert_eq!(
            pgwake
                .lines(&["query", &table, "--where", &format!("{word}={word}2")])
                .len(),
            1
        );
        assert_eq!(pgwake.json(&["verify"])[0]["rows"], 2);
        pgwake.stop();
        assert_eq!(pgwake.json(&["replay"]).len(), 4);
    }
}

#[test]
fn a_character_with_no_form_in_utf8_halts_until_it_is_corrected_as_the_remedy_says() {
    let server = Database::new("");
    let (url, source) = in_encoding(&server, "WIN1252");
    source
        .sql(r"CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, E'caf\x81')");
    let mut pgwake = Pgwake::new(&url, &["--slot", "s"]);
    assert_mentions(
        &pgwake.refusal(),
        &["public.t", "0x81", "correct it on the source"],
    );
    source.sql("UPDATE t SET v = 'café'");
    pgwake = pgwake.started();
    source.sql(r"INSERT INTO t VALUES (2, E'\x8D')");
    assert_mentions(
        &pgwake.halt(),
        &["0x8d", "pg_drop_replication_slot", "--resync"],
    );
    assert_mentions(
        &pgwake.error(&["skip", "capture", "--yes"]),
        &["not halted by a change"],
    );
    source.sql("UPDATE t SET v = 'ÿ' WHERE id = 2");
    source.drop_slot();
    pgwake.add(&["--resync"]);
    pgwake.started().assert_equal(&source, &["t"]);

    // SQL_ASCII is not converted, so its bytes reach apply, in the first copy and in the stream.
    let (url, source) = in_encoding(&server, "SQL_ASCII");
    source
        .sql(r"CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, E'caf\xE9')");
    let mut pgwake = Pgwake::new(&url, &["--slot", "ascii"]);
    pgwake.start();
    for (key, next) in [
        (r#"{"id":1}"#, r"INSERT INTO t VALUES (2, E'\xFF')"),
        (r#"{"id":2}"#, "UPDATE t SET v = 'café'"),
    ] {
        assert_mentions(
            &pgwake.halt(),
            &[key, "not valid UTF-8", "`pgwake skip apply`"],
        );
        pgwake.lines(&["skip", "apply", "--yes"]);
        pgwake = pgwake.started();
        source.sql(next);
    }
    pgwake.assert_equal(&source, &["t"]);
}

#[test]
fn settings_of_the_database_and_the_role_change_no_value() {
    let database = Database::new(
        r"CREATE TABLE t (id int PRIMARY KEY, at timestamptz, d date, i interval, f float8,
                           b bytea, c regclass, a text[]);
          INSERT INTO t VALUES (1, '2026-03-04 05:06:07.8+00', '2026-03-04', '1 day -2 s',
                           0.1::float8 + 0.2, '\x005c', 't', '{NULL,a\\b}')",
    );
    for setting in [
        "DateStyle = 'German, DMY'",
        "TimeZone = 'Asia/Kathmandu'",
        "IntervalStyle = iso_8601",
        "extra_float_digits = -5",
        "bytea_output = escape",
        "quote_all_identifiers = on",
        "search_path = nowhere",
        "client_encoding = LATIN1",
        "standard_conforming_strings = off",
        "array_nulls = off",
        "statement_timeout = 200",
        "idle_session_timeout = 200",
        "default_transaction_isolation = serializable",
    ] {
        database.sql(&format!("ALTER DATABASE postgres SET {setting}"));
    }
    database.sql("ALTER ROLE follower SET TimeZone = 'America/St_Johns'");
    let pgwake = Pgwake::follow(&database, &[]);
    database.sql("INSERT INTO t SELECT 2, at, d, i, f, b, c, a FROM t");
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(pgwake.json(&["verify"])[0]["rows"], 2);
}

#[test]
fn a_value_of_100_mb_works_and_a_row_past_the_limit_halts_with_nothing_lost() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, n int, v text); INSERT INTO t VALUES (1, 0, \
         repeat('0123456789', 10000000))",
    );
    let mut pgwake = Pgwake::follow(&database, &["--max-row-size", "101MB"]);
    database
        .sql("UPDATE t SET n = 1;\nINSERT INTO t VALUES (2, 0, repeat('abcdefghij', 10200000))");
    assert_mentions(
        &pgwake.halt(),
        &["public.t", r#"{"id":2}"#, "raise --max-row-size"],
    );
    pgwake.arguments[1] = "1GB".into();
    pgwake = pgwake.started();
    assert_eq!(pgwake.json(&["verify"])[0]["rows"], 2);
    let row = pgwake.json(&["query", "t", "--where", "id=1"]).remove(0);
    assert!(row["n"] == 1 && row["v"] == "0123456789".repeat(10_000_000));
}

#[test]
fn deep_values_pass_and_a_type_nested_past_the_limit_is_refused() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, j json, b jsonb);
         INSERT INTO t SELECT 1, deep::json, deep::jsonb FROM (SELECT repeat('[', \
             3000) || repeat(']', 3000)) d(deep)",
    );
    let mut pgwake = Pgwake::follow(&database, &[]);
    database.sql("INSERT INTO t SELECT 2, j, b FROM t");
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(
        pgwake
            .lines(&["inspect", "t", "--json", "--where", "id=2"])
            .len(),
        1
    );
    let types: String = (1..30)
        .map(|level| format!("CREATE TYPE n{level} AS (x n{});", level - 1))
        .collect();
    // Committed first: streamed with the row, they might not be in the catalog when capture asks.
    database.sql(&format!("CREATE TYPE n0 AS (x int); {types}"));
    pgwake.expect_repairs(&["its columns changed"]);
    database.sql("ALTER TABLE t ADD n n29; INSERT INTO t VALUES (3)");
    assert_mentions(
        &pgwake.halt(),
        &["public.t", "nested more than 24 levels", "drop its column"],
    );
    database.sql("ALTER TABLE t DROP n");
    pgwake.lines(&["skip", "capture", "--yes"]);
    pgwake = pgwake.started();
    pgwake.lines(&["dead-letters", "--resend"]);
    pgwake.assert_equal(&database, &["t"]);
}

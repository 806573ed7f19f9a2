//! Tables are chosen by pattern, change between runs, and are shown.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::{Database, Pgwake, assert_mentions, brokers, eventually};

/// Starts again with `more` for this one run. The settings that are left out must stay.
#[track_caller]
fn rerun(pgwake: &mut Pgwake, more: &[&str]) {
    let kept = pgwake.arguments.len();
    pgwake.add(more);
    pgwake.start();
    pgwake.arguments.truncate(kept);
}

/// Each table's reason for being left out, or `followed`.
fn census(pgwake: &Pgwake, more: &[&str]) -> BTreeMap<String, String> {
    let state = |table: &Value| {
        let name = table["table"].as_str().unwrap().replace("public.", "");
        (name, table["reason"].as_str().unwrap_or("followed").into())
    };
    let tables = pgwake.json(&[&["tables"], more].concat());
    tables.iter().map(state).collect()
}

fn states(expected: &[(&str, &str)]) -> BTreeMap<String, String> {
    let owned = |(name, state): &(&str, &str)| (name.to_string(), state.to_string());
    expected.iter().map(owned).collect()
}

/// The store shows just these tables, and it and their topics equal the source.
#[track_caller]
fn assert_follows(pgwake: &Pgwake, database: &Database, tables: &[&str]) {
    pgwake.assert_equal(database, tables);
    for table in tables {
        database.assert_rows(table, &pgwake.topics().upserted(table));
    }
    let status = pgwake.status();
    let shown = status["tables"].as_array().unwrap().iter();
    let mut shown: Vec<&str> = shown
        .map(|it| &it["table"].as_str().unwrap()[7..])
        .collect();
    shown.sort_unstable();
    assert_eq!(shown, tables);
    assert_eq!(status["backfills"], json!([]));
    assert_eq!(pgwake.lines(&["verify"]).len(), tables.len() + 1);
}

fn published(database: &Database) -> Vec<String> {
    database.column("SELECT prrelid::regclass::text FROM pg_publication_rel ORDER BY 1")
}

#[test]
fn nothing_of_a_table_outside_the_patterns_is_sent_whatever_it_is_renamed_to() {
    let database = Database::new(
        "CREATE TABLE a (id int PRIMARY KEY, v text); CREATE TABLE b (LIKE a INCLUDING ALL);
         CREATE TABLE \"No_Keys\" (id int PRIMARY KEY, hidden_column text);
         CREATE TABLE no_cards (LIKE a INCLUDING ALL) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF no_cards FOR VALUES FROM (0) TO (100);
         CREATE SCHEMA other; CREATE TABLE other.a (LIKE a INCLUDING ALL);
         ALTER TABLE other.a ENABLE ROW LEVEL SECURITY; CREATE PUBLICATION p FOR ALL TABLES;
         INSERT INTO a VALUES (1, 'x'), (2, 'x'); INSERT INTO b VALUES (1, 'x'), (2, 'x');
         INSERT INTO \"No_Keys\" VALUES (1, 'HIDDEN'); INSERT INTO no_cards VALUES (1, 'HIDDEN');
         INSERT INTO other.a VALUES (1, 'HIDDEN')",
    );
    let mut pgwake = Pgwake::new(&database.url, &["--publication", "p"]).with_feed(&brokers());
    assert_mentions(
        &pgwake.error(&["run", "--exclude", "*_old"]),
        &["'*_old' is not a regular expression", "--exclude"],
    );
    let patterns = [
        "--include",
        r"PUBLIC\..*",
        "--exclude",
        r"public\.no_.*",
        "--exclude",
        "b",
    ];
    rerun(&mut pgwake, &patterns);
    pgwake.wait();
    assert_mentions(&pgwake.log(), &["--exclude 'b' matches no table"]);

    // Plain, streamed into a partition that the catalog does not show yet, prepared, truncated.
    database.sql(
        "INSERT INTO \"No_Keys\" VALUES (2, 'HIDDEN'); INSERT INTO other.a VALUES (2, 'HIDDEN')",
    );
    let open = database.session();
    open.sql(
        "BEGIN; CREATE TABLE late PARTITION OF no_cards DEFAULT;
         INSERT INTO no_cards SELECT g, 'HIDDEN' FROM generate_series(2, 3000) g;
         INSERT INTO a SELECT g, 'x' FROM generate_series(10, 2000) g",
    );
    database.sql("INSERT INTO b VALUES (3, 'x')");
    pgwake.wait();
    open.sql("PREPARE TRANSACTION 'g'");
    database.sql("COMMIT PREPARED 'g'");
    pgwake.expect_repairs(&["public.b: it may have been unlogged"]);
    database.sql("TRUNCATE \"No_Keys\", b, no_cards; INSERT INTO b VALUES (1, 'y'), (2, 'y')");
    assert_follows(&pgwake, &database, &["a", "b"]);
    assert!(pgwake.output(&["doctor"]).status.success());
    assert_mentions(
        &pgwake.error(&["backfill", "no_cards"]),
        &["does not exist in what"],
    );
    let mut expected = states(&[("a", "followed"), ("b", "followed")]);
    let others = ["\"No_Keys\"", "no_cards", "early", "late", "other.a"];
    expected.extend(states(&others.map(|name| (name, "by_pattern"))));
    assert_eq!(census(&pgwake, &[]), expected);

    // Outside only between two polls, with a transaction that brings nothing else.
    pgwake.kill();
    pgwake.expect_repairs(&["public.b: it was left out for a while"]);
    database.sql("ALTER TABLE b RENAME TO no_b");
    database.sql("UPDATE no_b SET v = 'HIDDEN'");
    database.sql("UPDATE no_b SET v = 'z'; DELETE FROM no_b WHERE id = 1");
    database.sql("ALTER TABLE no_b RENAME TO b");
    pgwake.start();
    assert_follows(&pgwake, &database, &["a", "b"]);

    // A replacement that is filled outside takes the name of one that is renamed out.
    pgwake.expect_repairs(&["public.a: it joined"]);
    database.sql("CREATE TABLE no_new (LIKE a INCLUDING ALL)");
    database.sql("INSERT INTO no_new VALUES (2, 'new'), (3, 'new')");
    database.sql("ALTER TABLE a RENAME TO no_old; ALTER TABLE no_new RENAME TO a");
    database.sql("UPDATE no_old SET v = 'HIDDEN'");
    assert_follows(&pgwake, &database, &["a", "b"]);
    let sent = pgwake.topics().count("a");
    database.sql("DROP TABLE no_old");
    assert_follows(&pgwake, &database, &["a", "b"]);
    assert_eq!(pgwake.topics().count("a"), sent);
    pgwake.stop();
    for text in ["HIDDEN", "hidden_column", "no_b", "no_old", "no_new"] {
        pgwake.assert_nowhere(text);
    }

    database.drop_slot();
    database.sql("SELECT pg_create_logical_replication_slot('s', 'pgoutput')");
    database.sql("INSERT INTO a VALUES (9, 'x'); INSERT INTO no_cards VALUES (9, 'HIDDEN')");
    let taken = [
        "--take-over",
        "--slot",
        "s",
        "--publication",
        "p",
        "--store",
        "none",
    ];
    let taken = Pgwake::feed(&database, &[&taken[..], &patterns].concat());
    assert_eq!(taken.topics().story("a"), [r#"c{"id":9}"#]);
    taken.assert_nowhere("HIDDEN");
}

#[test]
fn the_list_and_the_publication_change_between_runs_and_only_new_tables_are_sent() {
    let database = Database::new(
        "CREATE TABLE a (id int PRIMARY KEY, v text); CREATE TABLE b (LIKE a INCLUDING ALL);
         CREATE TABLE c (LIKE a INCLUDING ALL); CREATE TABLE keyless (id int);
         CREATE UNLOGGED TABLE cache (id int PRIMARY KEY);
         INSERT INTO a VALUES (1, 'x'), (2, 'x'); INSERT INTO b TABLE a; INSERT INTO c TABLE a",
    );
    let mut pgwake = Pgwake::new(&database.url, &[]).with_feed(&brokers());
    let flawed = [("cache", "unlogged"), ("keyless", "no_replica_identity")];
    let all = [("a", "followed"), ("b", "followed"), ("c", "followed")];
    let source = pgwake.flag("--source").to_owned();
    assert_eq!(
        census(&pgwake, &["--source", &source]),
        states(&[&all[..], &flawed].concat())
    );
    let file = pgwake.dir().with_file_name("pgwake.toml");
    std::fs::write(&file, "table = ['a', 'b']").unwrap();
    pgwake = pgwake.started();
    assert_eq!(census(&pgwake, &[])["c"], "not_named");
    assert_eq!(pgwake.status()["left_out"], json!([]));
    assert_mentions(
        &pgwake.error(&["tables", "--remove", "b"]),
        &["is followed"],
    );

    // The WAL still has changes of the table that is removed. A kill follows the change.
    pgwake.stop();
    database.sql(
        "UPDATE b SET v = 'HIDDEN'; DELETE FROM b WHERE id = 1; INSERT INTO a VALUES (3, 'x')",
    );
    assert_mentions(
        &pgwake.error(&["run", "--table", "a,keyless"]),
        &["replica identity"],
    );
    std::fs::write(&file, "table = ['a', 'c']").unwrap();
    pgwake.expect_repairs(&["public.c: it joined"]);
    let polled = pgwake.arm("catalog-read");
    pgwake.start();
    let polled = polled.reached();
    pgwake.kill();
    drop(polled);
    pgwake.start();
    assert_follows(&pgwake, &database, &["a", "c"]);
    assert_eq!(published(&database), ["a", "c"]);
    assert_eq!(
        [pgwake.topics().count("a"), pgwake.topics().count("b")],
        [3, 2]
    );
    pgwake.assert_nowhere("HIDDEN");

    // Deleted from the file, the list is all tables. Consumers learn of what was deleted meanwhile.
    pgwake.stop();
    std::fs::write(&file, "").unwrap();
    pgwake.expect_repairs(&["public.b: it joined"]);
    pgwake.add(&["--listen", &crate::support::free_port().to_string()]);
    pgwake.start();
    assert_follows(&pgwake, &database, &["a", "b", "c"]);
    assert_eq!(census(&pgwake, &[]), states(&[&all[..], &flawed].concat()));
    let summary = "2 tables (public.cache, public.keyless)";
    assert_mentions(&pgwake.lines(&["status"]).concat(), &[summary]);
    assert_mentions(&pgwake.lines(&["verify"]).concat(), &[summary]);
    let metrics = format!("http://127.0.0.1:{}/metrics", pgwake.flag("--listen"));
    let metrics = ureq::get(metrics)
        .call()
        .unwrap()
        .body_mut()
        .read_to_string()
        .unwrap();
    assert_mentions(
        &metrics,
        &["pgwake_tables_left_out 2", "reason=\"unlogged\""],
    );
    pgwake.stop();
    let left_out = pgwake.status()["left_out"].clone();
    assert_eq!(left_out[1]["table"], "public.keyless");
    let remedy = left_out[0]["remedy"].as_str().unwrap();
    database.sql(remedy.strip_prefix("run ").unwrap());

    pgwake.expect_repairs(&["public.cache: it joined"]);
    rerun(&mut pgwake, &["--exclude", r"public\.(c|keyless)"]);
    assert_follows(&pgwake, &database, &["a", "b", "cache"]);
    assert_eq!(published(&database), ["a", "b", "cache"]);
    assert_eq!(pgwake.status()["left_out"], json!([]));
    assert_eq!(pgwake.topics().upserted("c").len(), 2);
    pgwake.lines(&["tables", "--remove", "c"]);
    assert_eq!(pgwake.topics().upserted("c"), [""; 0]);

    // A publication that is younger than the slot's position, and than an open transaction.
    pgwake.stop();
    let open = database.session();
    open.sql("BEGIN; INSERT INTO a VALUES (4, 'x')");
    database.sql("INSERT INTO a VALUES (5, 'x'); INSERT INTO c VALUES (5, 'x')");
    database.sql("CREATE PUBLICATION q FOR TABLE a, c");
    database.sql("UPDATE b SET v = 'UNSENT'");
    let sent = pgwake.topics().count("a");
    pgwake.expect_repairs(&["public.c: it joined"]);
    rerun(&mut pgwake, &["--publication", "q", "--unset", "exclude"]);
    eventually("the stream goes on", || {
        pgwake.topics().count("a") == sent + 1
    });
    pgwake.kill_and_start();
    open.sql("COMMIT");
    assert_follows(&pgwake, &database, &["a", "c"]);
    eventually("its own is dropped", || database.publications() == ["q"]);
    assert_eq!(census(&pgwake, &[])["b"], "not_in_publication");

    pgwake.stop();
    database.sql("INSERT INTO a VALUES (6, 'x')");
    pgwake.expect_repairs(&[]);
    rerun(&mut pgwake, &["--unset", "publication", "--table", "a"]);
    assert_follows(&pgwake, &database, &["a"]);
    assert_eq!(pgwake.topics().count("a"), sent + 3);
    pgwake.assert_nowhere("UNSENT");
    pgwake.lines(&["drop", "--yes"]);
    assert_eq!(database.publications(), ["q"]);
}

#[test]
fn a_capture_that_takes_over_a_journal_in_kafka_has_the_changes_made_elsewhere() {
    let database = Database::shared(
        "CREATE TABLE a (id int PRIMARY KEY, v text); CREATE TABLE b (id int PRIMARY KEY, w text)",
    );
    let shared = ["--journal", "kafka", "--store", "none"];
    let mut first = Pgwake::feed(&database, &shared);
    first.stop();
    let changes = ["--exclude", "public.b", "--redact-column", "a.v"];
    let second = first.beside(&database.url, &[&shared[..], &changes].concat());
    second
        .expecting_repairs(&["a: its masks changed"])
        .started()
        .stop();
    database.sql("INSERT INTO a VALUES (1, 'HIDDEN'); INSERT INTO b VALUES (1, 'HIDDEN')");
    let first = first.started();
    assert_eq!(first.topics().upserted("a"), [r#"{"id":1,"v":"********"}"#]);
    first.assert_nowhere("HIDDEN");
}

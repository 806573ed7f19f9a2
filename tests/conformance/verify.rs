//! `verify` raises no false alarm, finds what differs, and stays out of the application's way.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::{Bank, Database, Pgwake, eventually};

/// The differences, and the totals of missing, extra and different rows.
fn verify(pgwake: &Pgwake, more: &[&str]) -> (Vec<Value>, [u64; 3]) {
    let output = pgwake.output(&[&["verify", "--json"], more].concat());
    let mut lines: Vec<Value> = serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter()
        .map(Result::unwrap)
        .collect();
    assert_eq!(
        output.status.code(),
        Some(i32::from(lines.len() > 1)),
        "{output:?}"
    );
    let totals = lines.pop().unwrap();
    (
        lines,
        ["missing", "extra", "different"].map(|kind| totals[kind].as_u64().unwrap()),
    )
}

#[test]
fn verifications_under_load_and_vacuum_raise_no_alarm() {
    let database = Bank::create();
    database.sql("DELETE FROM pgbench_accounts WHERE aid % 20 > 0");
    let pgwake = Pgwake::follow(
        &database,
        &["--naptime", "200ms", "--autovacuum-scale-factor", "0"],
    );
    let mut bank = Bank::start(&database, 10);
    // On two cores the node falls behind this load, and each round waits for it.
    for round in 0..if pgwake.search.is_some() { 4 } else { 100 } {
        if !bank.is_running() {
            bank = Bank::start(&database, 10);
        }
        assert_eq!(
            verify(&pgwake, &[crate::support::BANK[round % 4]]),
            (vec![], [0; 3])
        );
    }
    eventually("a large transaction has been streamed", || {
        database.value("SELECT stream_txns > 0 FROM pg_stat_replication_slots") == "t"
    });
}

#[test]
fn the_order_of_a_collation_does_not_matter() {
    let database = Database::shared(
        "CREATE TABLE t (k text COLLATE \"sv-x-icu\" PRIMARY KEY); \
         INSERT INTO t VALUES ('a'), ('B'), ('ä'), ('Z'), ('_b'), ('a ');
         CREATE PUBLICATION p FOR TABLE t",
    );
    let pgwake = Pgwake::follow(&database, &["--publication", "p"]);
    database.sql("ALTER PUBLICATION p SET (publish = ''); INSERT INTO t VALUES ('b')");
    let (found, totals) = verify(&pgwake, &[]);
    assert_eq!((&found[0]["key"], totals), (&json!({"k": "b"}), [1, 0, 0]));
}

#[test]
fn a_closed_pipe_does_not_hide_differences() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION p FOR TABLE t WITH (publish = '')",
    );
    let pgwake = Pgwake::follow(&database, &["--publication", "p"]);
    database.sql("INSERT INTO t SELECT generate_series(1, 5000)");
    let mut verify = pgwake
        .command(&["verify"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    drop(verify.stdout.take());
    assert_eq!(verify.wait().unwrap().code(), Some(1));
}

#[test]
fn a_truncate_between_its_snapshot_and_its_reading_raises_no_alarm() {
    let database = Database::new("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let pgwake = Pgwake::follow(&database, &[]);
    let reading = pgwake.arm("scan-stretch");
    let waiting = pgwake
        .command(&["verify"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let reading = reading.reached();
    database.sql("BEGIN; TRUNCATE t; INSERT INTO t VALUES (3); COMMIT");
    drop(reading);
    let output = waiting.wait_with_output().unwrap();
    assert!(
        output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("truncated or rewritten"),
        "{output:?}"
    );
}

#[test]
fn a_locked_table_does_not_block_verifying_another() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE busy (id int PRIMARY KEY)",
    );
    let pgwake = Pgwake::follow(&database, &[]);
    let locking = database.session();
    locking.sql("BEGIN; LOCK busy");
    assert_eq!(verify(&pgwake, &["t"]), (vec![], [0; 3]));
    locking.sql("COMMIT");
}

#[test]
fn unpublished_changes_are_found_with_their_keys_and_columns() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, a text, b int, secret text, \
                        unsent int); CREATE TABLE bag (n int); ALTER TABLE bag REPLICA \
                        IDENTITY FULL;
         CREATE TABLE gone (id int PRIMARY KEY); INSERT INTO gone VALUES (1);
         INSERT INTO t SELECT g, 'a', 0, 's', 0 FROM generate_series(1, 3000) g; \
             INSERT INTO bag VALUES (1), (2), (2), (2);
         CREATE PUBLICATION p FOR TABLE t (id, a, b, secret) WHERE (id < 2000), bag, gone",
    );
    let key = ["--hash-key", "a key of sixteen or more"];
    let pgwake = Pgwake::follow(
        &database,
        &[
            &["--publication", "p", "--hash-column", "t.secret"],
            &key[..],
        ]
        .concat(),
    );
    assert_eq!(verify(&pgwake, &key), (vec![], [0; 3]));
    assert!(pgwake.error(&["verify"]).contains("PGWAKE_HASH_KEY"));
    database.sql(
        "ALTER PUBLICATION p SET (publish = '');
         UPDATE t SET b = 1, secret = 'x' WHERE id = 7; DELETE FROM t WHERE id = 8; \
             INSERT INTO t VALUES (0); UPDATE t SET unsent = 1; DELETE FROM t WHERE id > 2500;
         INSERT INTO bag VALUES (1), (1); DELETE FROM bag WHERE ctid = '(0,2)'; \
             ALTER PUBLICATION p DROP TABLE gone",
    );
    let (found, totals) = verify(&pgwake, &key);
    let found: Vec<Value> = found
        .iter()
        .map(|each| {
            json!([
                each["table"],
                each["kind"],
                each["key"],
                each["columns"],
                each["source"]["n"],
                each["store"]["n"]
            ])
        })
        .collect();
    let expected = json!([
        ["public.bag", "missing", null, [], 1, null],
        ["public.bag", "missing", null, [], 1, null],
        ["public.bag", "extra", null, [], null, 2],
        ["public.t", "missing", {"id": 0}, [], null, null],
        ["public.t", "different", {"id": 7}, ["b", "secret"], null, null],
        ["public.t", "extra", {"id": 8}, [], null, null],
        ["public.gone", "extra", {"id": 1}, [], null, null],
    ]);
    assert_eq!((json!(found), totals), (expected, [3, 3, 1]));
    assert_eq!(
        verify(&pgwake, &[&key[..], &["--repair"]].concat()).1,
        [3, 3, 1]
    );
    assert_eq!(verify(&pgwake, &key), (vec![], [0; 3]));
    database.assert_rows("bag", &pgwake.lines(&["query", "bag"]));
}

#[test]
fn changes_to_the_store_itself_are_found() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a'), (2, 'b'), \
         (3, 'c')",
    );
    let (pgwake, [changed, added]) = (
        Pgwake::follow(&database, &[]),
        [r#"{"id":1,"v":"x"}"#, r#"{"id":9,"v":"c"}"#],
    );
    if let Some(search) = &pgwake.search {
        let index = search
            .call("GET", &pgwake.alias("t"), Value::Null)
            .as_object()
            .unwrap()
            .keys()
            .next()
            .unwrap()
            .clone();
        search.call(
            "POST",
            &format!("{index}/_update/1"),
            json!({"doc": {"pgwake": {"row": changed}}}),
        );
        search.call(
            "PUT",
            &format!("{index}/_doc/99"),
            json!({"pgwake": {"id": 99, "xmin": 2, "xmin_top": 2, "xmin_at": 0, "row": added}}),
        );
        search.call(
            "DELETE",
            &format!("{index}/_doc/2?refresh=true"),
            Value::Null,
        );
    } else {
        let edits = format!(
            "UPDATE pgwake_documents SET row = '{changed}' WHERE id = 1; \
                        DELETE FROM pgwake_live WHERE id = 2;
             INSERT INTO pgwake_documents VALUES (99, '{added}'); \
                 INSERT INTO pgwake_live VALUES (1, 9, 99, 2, NULL, 0)"
        );
        rusqlite::Connection::open(pgwake.dir().join("store.sqlite"))
            .unwrap()
            .execute_batch(&edits)
            .unwrap();
    }
    assert_eq!(verify(&pgwake, &["--repair"]).1, [1, 1, 1]);
    pgwake.assert_equal(&database, &["t"]);
}

#[test]
fn a_truncate_does_not_wait_for_it_and_raises_no_alarm() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 5000)",
    );
    let pgwake = Pgwake::follow(&database, &[]);
    let slow = pgwake
        .command(&["verify", "--rate", "20"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    eventually("verify is between two page ranges", || {
        database.followers("query LIKE '%pg_relation_filenode%'") == 1
    });
    database.sql("SET lock_timeout = '2s'; TRUNCATE t; INSERT INTO t VALUES (1)");
    let output = slow.wait_with_output().unwrap();
    assert!(
        output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("truncated or rewritten"),
        "{output:?}"
    );
}

#[test]
fn a_commit_that_is_in_the_wal_and_not_yet_visible_raises_no_alarm() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (3, 0);
         CREATE TABLE bag (n int); ALTER TABLE bag REPLICA IDENTITY FULL; \
             INSERT INTO bag VALUES (1), (1), (2)",
    );
    let pgwake = Pgwake::follow(&database, &[]);
    let require = |standby: &str| {
        database.sql(&format!(
            "ALTER SYSTEM SET synchronous_standby_names = '{standby}';\nSELECT \
             pg_reload_conf(), pg_sleep(0.5)"
        ));
    };
    require("absent");
    let url = database.url.clone();
    let writer = std::thread::spawn(move || {
        crate::support::Session::open(&url).sql(
            "UPDATE t SET n = 1 WHERE id = 1; INSERT INTO t VALUES (2, 2), (4, 4); \
             DELETE FROM t WHERE id = 3; INSERT INTO bag VALUES (1), (3); \
             DELETE FROM bag WHERE n = 2",
        )
    });
    eventually("the store has the commit", || {
        pgwake.json(&["query", "t"]).len() == 3
    });
    assert_eq!(
        (database.value("SELECT sum(n) FROM t"), verify(&pgwake, &[])),
        ("0".into(), (vec![], [0; 3]))
    );
    pgwake.lines(&["backfill", "t"]);
    pgwake.lines(&["backfill", "bag"]);
    let rows = [
        json!({"id": 1, "n": 1}),
        json!({"id": 2, "n": 2}),
        json!({"id": 4, "n": 4}),
    ];
    assert_eq!(pgwake.json(&["query", "t"]), rows);
    assert_eq!(verify(&pgwake, &[]), (vec![], [0; 3]));
    require("");
    writer.join().unwrap();
    assert_eq!(
        (database.value("SELECT sum(n) FROM t"), verify(&pgwake, &[])),
        ("7".into(), (vec![], [0; 3]))
    );
}

#[test]
fn a_row_that_differs_is_found_though_it_is_updated_between_two_passes() {
    let database = Database::shared(
        "CREATE TABLE t (big text, id int PRIMARY KEY, n int); \
         ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
         INSERT INTO t SELECT repeat('a', 3000), g, 0 FROM generate_series(1, 50) g; \
             CREATE PUBLICATION p FOR TABLE t",
    );
    let pgwake = Pgwake::follow(&database, &["--publication", "p"]);
    database.unseen("UPDATE t SET big = repeat('b', 3000) WHERE id = 7");
    let first_pass = pgwake.arm("table-read");
    let (found, totals) = std::thread::scope(|scope| {
        let verifying = scope.spawn(|| verify(&pgwake, &[]));
        let first_pass = first_pass.reached();
        database.sql("UPDATE t SET n = 1");
        drop(first_pass);
        verifying.join().unwrap()
    });
    assert_eq!(
        (&found[0]["key"], &found[0]["columns"], totals),
        (&json!({"id": 7}), &json!(["big"]), [0, 0, 1])
    );
}

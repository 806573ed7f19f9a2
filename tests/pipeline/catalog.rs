//! The schema watch: ordinary migrations read no row, and no change in the catalog goes unseen.
//!
//! The catalog is polled only by `wait` here, so that all of a step falls between two polls.

use crate::support::{Database, Pgwake, brokers};

const ONLY_ON_WAIT: [&str; 2] = ["--schema-poll", "1h"];

/// Each step must leave the store right, by a job whose reason has the given words, or by none.
#[track_caller]
fn steps(database: &Database, pgwake: &Pgwake, table: &str, steps: &[(&str, Option<&str>)]) {
    for (statements, reason) in steps {
        eprintln!("{statements}");
        pgwake.expect_repairs(reason.as_slice());
        let before = pgwake.job_steps().len();
        database.sql(statements);
        pgwake.assert_equal(database, &[table]);
        assert_eq!(pgwake.job_steps().len() > before, reason.is_some());
    }
}

/// As Rails and Django write them.
const MIGRATIONS: [&str; 26] = [
    "ALTER TABLE t ADD note text",
    "ALTER TABLE t ADD rank int DEFAULT 0 NOT NULL",
    "ALTER TABLE t ALTER rank DROP DEFAULT",
    "ALTER TABLE t ALTER rank SET DEFAULT 7",
    "ALTER TABLE t ADD seen timestamptz DEFAULT now()",
    "ALTER TABLE t ADD tags text[] DEFAULT '{\"a,b\",NULL}', ADD doc jsonb DEFAULT '{\"k\": 1.50}'",
    "ALTER TABLE t ADD frame box DEFAULT '(1,1),(0,0)', ADD word text DEFAULT 'NULL'",
    "ALTER TABLE t ALTER name TYPE varchar(200)",
    "ALTER TABLE t ALTER name TYPE text",
    "ALTER TABLE t ALTER price TYPE numeric(12, 2)",
    "ALTER TABLE t ALTER name SET NOT NULL",
    "ALTER TABLE t RENAME name TO title",
    "ALTER TABLE t RENAME id TO number",
    "CREATE UNIQUE INDEX t_number_title ON t (number, title)",
    "ALTER TABLE t ADD CHECK (n >= 0)",
    "ALTER TYPE hue ADD VALUE 'blue' BEFORE 'red';\nUPDATE t SET hue = 'blue' WHERE number = 2",
    "CREATE TYPE size AS ENUM ('s', 'm'); ALTER TABLE t ADD size size DEFAULT 's';
     UPDATE t SET size = 'm' WHERE number = 2",
    "CREATE DOMAIN code AS text DEFAULT 'none'; ALTER TABLE t ADD code code",
    "ALTER TABLE t DROP note",
    "ALTER TABLE t DROP code, ADD flag bool",
    "BEGIN; ALTER TABLE t ADD gone int DEFAULT 1; UPDATE t SET n = 1; ROLLBACK",
    "BEGIN; ALTER TABLE t RENAME flag TO other; ROLLBACK",
    "BEGIN; UPDATE t SET n = 2 WHERE n = 0; ALTER TABLE t ADD late int DEFAULT 3; COMMIT",
    "ALTER TABLE t REPLICA IDENTITY FULL",
    "ALTER TABLE t RENAME TO u; ALTER TABLE u RENAME TO t",
    "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (number, title)",
];

fn migrated_table() -> Database {
    Database::shared(
        "CREATE TYPE hue AS ENUM ('red', 'green');
         CREATE TABLE t (id int PRIMARY KEY, n int, name varchar(20), price numeric(8, 2), hue hue,
                         big text);
         ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
         INSERT INTO t SELECT i, -i + 3, 'n' || i, i, 'red', repeat('x', 3000)
         FROM generate_series(1, 3) i",
    )
}

/// It leaves one row as it was first copied, and another's TOAST value unsent.
const WRITE: &str = "UPDATE t SET n = n + 1 WHERE price = 1";

#[test]
fn ordinary_migrations_read_no_row() {
    let database = migrated_table();
    let pgwake = Pgwake::follow(&database, &ONLY_ON_WAIT);
    for (nth, migration) in MIGRATIONS.into_iter().enumerate() {
        let write = if nth % 3 == 0 { "" } else { WRITE };
        steps(
            &database,
            &pgwake,
            "t",
            &[(&format!("{migration};\n{write}"), None)],
        );
    }
    pgwake.lines(&["verify"]);
}

#[test]
fn ordinary_migrations_in_a_backlog_read_no_row() {
    let database = migrated_table();
    let mut pgwake = Pgwake::follow(&database, &ONLY_ON_WAIT);
    for batch in [0..8, 8..16, 16..19, 19..26] {
        pgwake.stop();
        for migration in &MIGRATIONS[batch] {
            database.sql(&format!("{WRITE};\n{migration}"));
        }
        pgwake.start();
        pgwake.assert_equal(&database, &["t"]);
    }
}

#[test]
fn whatever_changes_how_a_value_reads_is_noticed() {
    let database = Database::shared(
        "CREATE TYPE hue AS ENUM ('red', 'green'); CREATE TYPE pair AS (a int, h hue);
         CREATE TYPE size AS ENUM ('s', 'm');
         CREATE TABLE t (id int PRIMARY KEY, at timestamp, p pair, s size[], n int,
                         twice int GENERATED ALWAYS AS (id * 2) STORED);
         INSERT INTO t VALUES (1, '2020-01-01', '(1,red)', '{s,m}', -1), (2, NULL, NULL, NULL, 1)",
    );
    let pgwake = Pgwake::follow(&database, &ONLY_ON_WAIT);
    let values = Some("so may its values");
    let label = Some("an enum label was renamed");
    let generated = values.filter(|_| database.version() < 18);
    steps(
        &database,
        &pgwake,
        "t",
        &[
            ("ALTER TABLE t ALTER twice DROP EXPRESSION", generated),
            // Postgres rewrites nothing for these two.
            (
                "SET TimeZone = 'UTC'; ALTER TABLE t ALTER at TYPE timestamptz",
                values,
            ),
            ("ALTER TABLE t ALTER n TYPE oid", values),
            (
                "ALTER TYPE pair DROP ATTRIBUTE h, ADD ATTRIBUTE h hue",
                values,
            ),
            (
                "UPDATE t SET p = '(1,red)';\nALTER TYPE hue RENAME VALUE 'red' TO 'rose'",
                label,
            ),
            (
                "ALTER TABLE t DROP p;\nALTER TYPE hue ADD VALUE 'blue'",
                None,
            ),
            ("ALTER TABLE t ADD h hue;\nUPDATE t SET h = 'blue'", None),
            ("ALTER TYPE size RENAME VALUE 's' TO 'small'", None),
            (
                "ALTER TYPE size ADD VALUE 'l';\nUPDATE t SET s = '{l}' WHERE id = 2;
                 ALTER TYPE size RENAME VALUE 'l' TO 'large'",
                label,
            ),
            (
                "ALTER TYPE size RENAME VALUE 'm' TO 'x';\nUPDATE t SET n = 5;
                 ALTER TYPE size RENAME VALUE 'x' TO 'm'",
                label,
            ),
            (
                "ALTER TYPE size ADD VALUE 's';\nUPDATE t SET s = '{s}' WHERE id = 2",
                label,
            ),
            (
                "ALTER TABLE t ADD d int DEFAULT 4;\nVACUUM FULL t",
                Some("it was rewritten"),
            ),
            (
                "ALTER TABLE t ADD r float8 DEFAULT random()",
                Some("it was rewritten"),
            ),
        ],
    );
}

#[test]
fn columns_that_cannot_be_told_apart_are_compared_and_never_guessed() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, a text); INSERT INTO t VALUES (1, 'old')",
    );
    let mut pgwake = Pgwake::follow(&database, &ONLY_ON_WAIT);
    pgwake.expect_repairs(&["cannot be told apart"]);
    // Both send the same messages and leave the same catalog, with other rows.
    for statements in [
        "INSERT INTO t VALUES (2, 'lost');\nALTER TABLE t DROP a, ADD a text",
        "ALTER TABLE t DROP a, ADD a text;\nINSERT INTO t VALUES (3, 'kept')",
    ] {
        pgwake.stop();
        database.sql(statements);
        pgwake.start();
        pgwake.assert_equal(&database, &["t"]);
    }
}

#[test]
fn whatever_decides_what_is_published_is_noticed_even_once_it_is_undone() {
    let database = Database::shared(
        "CREATE TABLE root (id int PRIMARY KEY) PARTITION BY RANGE (id);
         CREATE TABLE t PARTITION OF root FOR VALUES FROM (0) TO (100);
         INSERT INTO t SELECT generate_series(1, 9); CREATE PUBLICATION p FOR TABLE root;
         CREATE SCHEMA away",
    );
    let pgwake = Pgwake::follow(
        &database,
        &[&ONLY_ON_WAIT[..], &["--publication", "p"]].concat(),
    );
    let moved = Some("its place in the publication changed");
    let mut all = vec![
        (
            "ALTER PUBLICATION p SET (publish = 'insert');\nDELETE FROM t WHERE id = 1;
             ALTER PUBLICATION p SET (publish = 'insert, update, delete, truncate')",
            moved,
        ),
        (
            "ALTER PUBLICATION p SET (publish_via_partition_root = true);
             DELETE FROM t WHERE id = 2;
             ALTER PUBLICATION p SET (publish_via_partition_root = false)",
            moved,
        ),
        (
            "ALTER TABLE root DETACH PARTITION t;\nDELETE FROM t WHERE id = 3;
             ALTER TABLE root ATTACH PARTITION t FOR VALUES FROM (0) TO (100)",
            moved,
        ),
    ];
    if database.version() >= 15 {
        all.extend([
            ("ALTER PUBLICATION p SET TABLES IN SCHEMA public", moved),
            (
                "ALTER TABLE root SET SCHEMA away; ALTER TABLE t SET SCHEMA away;
                 DELETE FROM away.t WHERE id = 4;\nALTER TABLE away.t SET SCHEMA public",
                moved,
            ),
            (
                "ALTER TABLE t SET UNLOGGED;\nDELETE FROM t WHERE id = 5;
                 ALTER TABLE t SET LOGGED",
                Some("it may have been unlogged"),
            ),
        ]);
    }
    for (statements, reason) in all {
        eprintln!("{statements}");
        pgwake.expect_repairs(reason.as_slice());
        database.sql(statements);
        pgwake.wait();
        database.assert_rows("t", &pgwake.lines(&["query", "t"]));
    }
}

#[test]
fn a_key_is_found_by_number_and_a_table_that_comes_and_goes_leaves_nothing() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, v int); ALTER TABLE t REPLICA IDENTITY FULL;
         CREATE TABLE d (id int PRIMARY KEY); ALTER TABLE d REPLICA IDENTITY FULL;
         INSERT INTO t VALUES (1, 1), (2, 2); CREATE PUBLICATION p FOR ALL TABLES",
    );
    let mut pgwake = Pgwake::feed(
        &database,
        &[&ONLY_ON_WAIT[..], &["--publication", "p"]].concat(),
    );
    pgwake.stop();
    database.sql(
        "BEGIN; DELETE FROM t WHERE id = 2; ALTER TABLE t RENAME id TO order_id; COMMIT;
         INSERT INTO d VALUES (7);\nDROP TABLE d;
         BEGIN; CREATE TABLE s (id int PRIMARY KEY); INSERT INTO s VALUES (5); \
             DROP TABLE s; COMMIT",
    );
    pgwake.start();
    pgwake.assert_equal(&database, &["t"]);
    let topics = pgwake.topics();
    assert_eq!(topics.story("t")[2..4], [r#"d{"id":2}"#, r#"-{"id":2}"#]);
    database.assert_rows("t", &topics.upserted("t"));
    for (table, key) in [("s", r#"{"id":5}"#), ("d", r#"{"id":7}"#)] {
        assert_eq!(
            topics.story(table),
            ["c", "d", "-"].map(|op| format!("{op}{key}"))
        );
        pgwake.error(&["query", table]);
    }
    pgwake.lines(&["verify"]);
}

#[test]
fn a_masked_columns_value_for_older_rows_is_masked() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, card text); INSERT INTO t VALUES (1, 'x')",
    );
    let mask = [
        "--hash-column",
        "t.card",
        "--hash-key",
        "a key of sixteen or more",
    ];
    let pgwake = Pgwake::feed(&database, &mask).expecting_repairs(&["public.t"]);
    for statements in [
        "ALTER TABLE t DROP card",
        "ALTER TABLE t ADD card text DEFAULT 'CLEAR'",
        "INSERT INTO t VALUES (2);\nALTER TABLE t ADD other int",
    ] {
        database.sql(statements);
        pgwake.wait();
    }
    let rows = pgwake.json(&["query", "t"]);
    assert!(
        rows[0]["card"].is_string() && rows[0]["card"] == rows[1]["card"],
        "{rows:?}"
    );
    pgwake.lines(&["verify", mask[2], mask[3]]);
    pgwake.assert_nowhere("CLEAR");
}

#[test]
fn a_table_that_takes_a_name_during_a_poll_keeps_its_rows_in_the_topic() {
    let create = "CREATE TABLE s (n int); ALTER TABLE s REPLICA IDENTITY FULL";
    let database = Database::shared(&format!(
        "{create}; INSERT INTO s VALUES (1); CREATE PUBLICATION p FOR ALL TABLES"
    ));
    let arguments = [&ONLY_ON_WAIT[..], &["--publication", "p"]].concat();
    let pgwake = Pgwake::feed(&database, &arguments).expecting_repairs(&["it joined"]);
    let polled = pgwake.arm("catalog-read");
    database.sql("DROP TABLE s");
    let mut waiting = pgwake.command(&["wait"]).spawn().unwrap();
    let polled = polled.reached();
    database.sql(&format!("{create}; INSERT INTO s VALUES (2)"));
    drop(polled);
    assert!(waiting.wait().unwrap().success());
    pgwake.assert_equal(&database, &["s"]);
    database.assert_rows("s", &pgwake.topics().upserted("s"));
}

#[test]
fn a_partition_that_was_first_written_by_a_prepared_rollback_is_still_sighted() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY) PARTITION BY RANGE (id);
         CREATE TABLE t_1 PARTITION OF t FOR VALUES FROM (0) TO (10)",
    );
    let pgwake = Pgwake::follow(&database, &ONLY_ON_WAIT).expecting_repairs(&["a partition"]);
    database.sql(
        "CREATE TABLE t_2 PARTITION OF t FOR VALUES FROM (10) TO (20);
         BEGIN; INSERT INTO t VALUES (11); PREPARE TRANSACTION 'undone';
         INSERT INTO t VALUES (12);\nROLLBACK PREPARED 'undone';\nDROP TABLE t_2",
    );
    pgwake.assert_equal(&database, &["t"]);
}

#[test]
fn a_feed_that_is_added_later_gets_what_it_is_owed_and_a_lost_key_deletes_nothing() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1), (2, 2)",
    );
    let mut pgwake = Pgwake::follow(&database, &[]);
    database.sql("ALTER TABLE t RENAME v TO w; ALTER TABLE t ADD d int DEFAULT 5");
    pgwake.wait();
    pgwake.stop();
    let pgwake = pgwake.with_feed(&brokers()).started();
    database.assert_rows("t", &pgwake.topics().upserted("t"));

    let before = pgwake.topics().story("t").len();
    database.sql("BEGIN; ALTER TABLE t DROP CONSTRAINT t_pkey; INSERT INTO t VALUES (3); COMMIT");
    pgwake.wait();
    assert_eq!(pgwake.topics().story("t")[before..], ["c"]);
}

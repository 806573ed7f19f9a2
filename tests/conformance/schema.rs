//! Changes that the stream does not carry. After each, the store equals the source with no restart.

use serde_json::json;

use crate::support::{Database, Pgwake, assert_mentions, eventually};

/// Each step may have the tables that it names copied again, and no other.
#[track_caller]
fn after_each(database: &Database, pgwake: &Pgwake, steps: &[(&str, &[&str])]) {
    for (statements, tables) in steps {
        eprintln!("{statements}");
        let names: Vec<String> = tables
            .iter()
            .map(|table| format!("public.{table}: "))
            .collect();
        pgwake.expect_repairs(&names.iter().map(String::as_str).collect::<Vec<&str>>());
        database.sql(statements);
        pgwake.assert_equal(database, tables);
    }
    pgwake.expect_repairs(&[]);
}

#[test]
fn columns_are_added_dropped_renamed_retyped_and_rewritten() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, n int, s text); INSERT INTO t VALUES (1, 4, 'old');
         CREATE TABLE bag (n int, s text); ALTER TABLE bag REPLICA IDENTITY FULL; \
             INSERT INTO bag VALUES (1, 'a'), (1, 'a'), (2, NULL)",
    );
    let pgwake = Pgwake::follow(&database, &[]);
    after_each(
        &database,
        &pgwake,
        &[
            (
                "BEGIN; INSERT INTO t VALUES (2, 5, 'old'); ALTER TABLE t ADD c int DEFAULT 5; \
                 INSERT INTO t VALUES (3, 6, 'x', NULL); COMMIT",
                &["t"],
            ),
            ("ALTER TABLE t ALTER n TYPE int USING n * 100", &["t"]),
            (
                "ALTER TABLE t DROP c, ADD c int;\nINSERT INTO t VALUES (4, 6, 'new')",
                &["t"],
            ),
            (
                "ALTER TABLE t RENAME id TO key;\nALTER TABLE t DROP s;\nUPDATE t SET n = 1 \
                 WHERE key = 1",
                &["t"],
            ),
            ("ALTER TABLE t ALTER key TYPE text", &["t"]),
            (
                "ALTER TABLE t ALTER key TYPE text USING key || '0';\nDELETE FROM t WHERE key = \
                 '10'",
                &["t"],
            ),
            (
                "ALTER TABLE t ADD gone int DEFAULT 1;\nUPDATE t SET n = 2;\nALTER TABLE t DROP \
                 gone",
                &["t"],
            ),
            (
                "ALTER TABLE t RENAME n TO m;\nUPDATE t SET m = 3;\nALTER TABLE t RENAME m TO n",
                &["t"],
            ),
            (
                "ALTER TABLE bag DROP s, ADD b bool DEFAULT true;\nDELETE FROM bag WHERE n = \
                 2;\nINSERT INTO bag VALUES (1)",
                &["bag"],
            ),
            (
                "ALTER TABLE bag ADD id serial PRIMARY KEY, REPLICA IDENTITY DEFAULT;\nDELETE \
                 FROM bag WHERE id = 1",
                &["bag"],
            ),
        ],
    );
    pgwake.lines(&["verify"]);
}

#[test]
fn enums_domains_and_composites_change() {
    let database =
        Database::shared("CREATE TYPE nothing AS ENUM (); CREATE TABLE t (id int PRIMARY KEY)");
    let pgwake = Pgwake::follow(&database, &[]);
    after_each(
        &database,
        &pgwake,
        &[
            (
                "CREATE TYPE hue AS ENUM ('red'); CREATE DOMAIN qty AS int CHECK (VALUE > 0); \
          CREATE TYPE pair AS (h hue, n int);
          ALTER TABLE t ADD h hue, ADD hs hue[], ADD q qty, ADD p pair[]; \
              INSERT INTO t VALUES (1, 'red', '{red}', 3, '{\"(red,1)\"}')",
                &["t"],
            ),
            ("ALTER TYPE hue RENAME VALUE 'red' TO 'rose'", &["t"]),
            (
                "ALTER TYPE hue ADD VALUE 'blue';\nINSERT INTO t VALUES (2, \
                 'blue');\nALTER TYPE hue RENAME VALUE 'blue' TO 'sky'",
                &["t"],
            ),
            ("ALTER TYPE pair ADD ATTRIBUTE more text", &["t"]),
            (
                "ALTER TYPE pair RENAME ATTRIBUTE n TO m;\nUPDATE t SET q = 4",
                &["t"],
            ),
        ],
    );
}

#[test]
fn partitions_are_truncated_detached_and_attached() {
    let database = Database::shared(
        "CREATE TABLE p (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
         CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10); \
             CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (10) TO (20);
         ALTER TABLE p REPLICA IDENTITY FULL; CREATE PUBLICATION pub FOR TABLE p WITH \
             (publish_via_partition_root = true);
         INSERT INTO p VALUES (1, 'a'), (2, 'b')",
    );
    let pgwake = Pgwake::follow(&database, &["--publication", "pub"]);
    database.sql(
        "CREATE TABLE p3 PARTITION OF p FOR VALUES FROM (20) TO (30); INSERT INTO p VALUES (21, \
         'c');\nUPDATE p SET id = 11 WHERE id = 1",
    );
    pgwake.assert_equal(&database, &["p"]);
    assert!(
        !pgwake.log().contains("stale"),
        "a new partition needs no comparison"
    );
    after_each(
        &database,
        &pgwake,
        &[
            ("TRUNCATE p1", &["p"]),
            ("ALTER TABLE p DETACH PARTITION p2", &["p"]),
            (
                "INSERT INTO p2 VALUES (12, 'while out');\nALTER TABLE p ATTACH PARTITION p2 \
                 FOR VALUES FROM (10) TO (20)",
                &["p"],
            ),
            (
                "BEGIN; CREATE TABLE p4 (LIKE p); INSERT INTO p4 VALUES (31); \
                 ALTER TABLE p ATTACH PARTITION p4 FOR VALUES FROM (30) TO (40); COMMIT",
                &["p"],
            ),
            ("DROP TABLE p3", &["p"]),
        ],
    );
}

#[test]
fn tables_are_created_renamed_swapped_and_dropped() {
    let database = Database::shared(
        "CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (LIKE a INCLUDING ALL); \
         INSERT INTO a VALUES (1); INSERT INTO b VALUES (2)",
    );
    let pgwake = Pgwake::feed(&database, &[]);
    after_each(
        &database,
        &pgwake,
        &[
            (
                "CREATE TABLE c (id int PRIMARY KEY); INSERT INTO c VALUES (3)",
                &["c"],
            ),
            ("ALTER TABLE c RENAME TO d", &["d"]),
            (
                "ALTER TABLE a RENAME TO x; ALTER TABLE b RENAME TO a; \
                 ALTER TABLE x RENAME TO b;\nINSERT INTO a VALUES (4)",
                &["a", "b"],
            ),
            (
                "DROP TABLE d; CREATE TABLE d (name text PRIMARY KEY); \
                 INSERT INTO d VALUES ('new')",
                &["d"],
            ),
            ("DROP TABLE b", &["a", "d"]),
        ],
    );
    for table in ["a", "d"] {
        database.assert_rows(table, &pgwake.topics().upserted(table));
    }
    assert_eq!(pgwake.topics().upserted("b"), [""; 0]);
    for gone in ["b", "c"] {
        assert_mentions(&pgwake.error(&["query", gone]), &["does not exist"]);
    }
}

#[test]
fn a_table_without_an_identity_leaves_our_publication_until_it_has_one() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL UNIQUE); INSERT INTO t VALUES (1, \
         1), (2, 2); CREATE TABLE other (id int PRIMARY KEY)",
    );
    let pgwake = Pgwake::follow(&database, &["--table", "t"]);
    database.sql("ALTER TABLE t REPLICA IDENTITY NOTHING");
    pgwake.wait();
    assert_mentions(
        &pgwake.lines(&["status"]).join("\n"),
        &["STALE: it is not published until"],
    );
    after_each(
        &database,
        &pgwake,
        &[(
            "UPDATE t SET v = 3 WHERE id = 1; DELETE FROM t WHERE id = 2;\nALTER TABLE t \
             REPLICA IDENTITY USING INDEX t_v_key",
            &["t"],
        )],
    );
    database.sql("UPDATE t SET id = 7");
    pgwake.assert_equal(&database, &["t"]);
    after_each(
        &database,
        &pgwake,
        &[(
            "CREATE TABLE n (id int PRIMARY KEY); INSERT INTO n VALUES (9); \
             ALTER TABLE t RENAME TO old; ALTER TABLE n RENAME TO t",
            &["t", "old"],
        )],
    );
    assert_mentions(&pgwake.error(&["query", "other"]), &["does not exist"]);
}

#[test]
fn a_table_that_joins_waits_for_the_transactions_that_were_open() {
    let database = Database::shared("CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION pub");
    let pgwake = Pgwake::follow(
        &database,
        &["--publication", "pub", "--schema-poll", "100ms"],
    );
    database.sql("BEGIN; INSERT INTO t VALUES (1)");
    database.session().sql("ALTER PUBLICATION pub ADD TABLE t");
    let waiting = json!(format!(
        "it waits for transaction {} to end",
        database.xid() as u32
    ));
    eventually("the backfill waits", || {
        pgwake.status()["backfills"][0]["obstacle"] == waiting
    });
    after_each(
        &database,
        &pgwake,
        &[
            (
                "INSERT INTO t VALUES (2); COMMIT;\nINSERT INTO t VALUES (3)",
                &["t"],
            ),
            (
                "ALTER PUBLICATION pub DROP TABLE t;\nDELETE FROM t WHERE id = 1;\nALTER \
                 PUBLICATION pub ADD TABLE t",
                &["t"],
            ),
        ],
    );
}

#[test]
fn the_user_may_choose_a_report_or_a_halt() {
    let database =
        Database::shared("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let mut pgwake = Pgwake::follow(&database, &["--on-schema-change", "halt"]);
    for harmless in [
        "TRUNCATE t; INSERT INTO t VALUES (1);\nVACUUM FULL t",
        "ALTER TABLE t ALTER id SET DEFAULT 1",
    ] {
        database.sql(harmless);
        pgwake.assert_equal(&database, &["t"]);
    }
    pgwake.expect_repairs(&["its columns changed"]);
    database.sql("ALTER TABLE t ADD c int DEFAULT 5");
    assert_mentions(
        &pgwake.halt(),
        &[
            "public.t: its columns changed",
            "--on-schema-change backfill",
        ],
    );
    assert_mentions(
        &pgwake.error(&["run", "--until", "now"]),
        &["public.t: its columns changed"],
    );
    pgwake.arguments[1] = "report".into();
    pgwake.start();
    pgwake.wait();
    assert_mentions(
        &pgwake.lines(&["status"]).join("\n"),
        &["public.t  STALE: its columns changed"],
    );
    pgwake.lines(&["backfill", "t"]);
    pgwake.assert_equal(&database, &["t"]);
    pgwake.expect_repairs(&["it was rewritten"]);
    database.sql("ALTER TABLE t ALTER c TYPE int USING c + 1");
    pgwake.wait();
    assert_eq!(pgwake.output(&["verify"]).status.code(), Some(1));
    pgwake.lines(&["backfill", "t"]);
    pgwake.assert_equal(&database, &["t"]);
}

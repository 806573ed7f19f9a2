//! How a change finds its row: TOAST, keys, identities, partitions, TRUNCATE.

use serde_json::json;

use crate::support::{Database, Pgwake};

const TOASTED: &str = "CREATE TABLE t (id int PRIMARY KEY, n int, big text);
    ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
    INSERT INTO t VALUES (1, 0, repeat('a', 9000))";

#[test]
fn unchanged_toast_values_are_kept() {
    let placeholder = json!("__debezium_unavailable_value");
    let (a, b) = (json!("a".repeat(9000)), json!("b".repeat(9000)));
    for (identity, expected) in [
        ("DEFAULT", [&a, &placeholder, &b, &placeholder]),
        ("FULL", [&a, &a, &b, &b]),
    ] {
        let database = Database::shared(&format!(
            "{TOASTED}; ALTER TABLE t REPLICA IDENTITY {identity}"
        ));
        let pgwake = Pgwake::feed(&database, &[]);
        database.sql(
            "UPDATE t SET n = 1;
             BEGIN; INSERT INTO t VALUES (2, 0, repeat('b', 9000)); \
                 UPDATE t SET n = 2 WHERE id = 2; COMMIT",
        );
        pgwake.assert_equal(&database, &["t"]);
        let records = pgwake.topics().records("t");
        let sent: Vec<_> = records
            .iter()
            .map(|record| record.json()["after"]["big"].clone())
            .collect();
        assert_eq!(sent, expected.map(Clone::clone));
    }
}

#[test]
fn unchanged_toast_comes_from_a_streamed_transactions_own_version() {
    let database = Database::new(TOASTED);
    let pgwake = Pgwake::follow(&database, &[]);
    database.sql(
        "BEGIN;
         UPDATE t SET big = repeat('b', 9000);
         SAVEPOINT s;
         UPDATE t SET big = repeat('c', 9000);
         INSERT INTO t SELECT generate_series(10, 2000)",
    );
    pgwake.wait();
    database.sql("ROLLBACK TO s; UPDATE t SET n = 1; UPDATE t SET id = 2; COMMIT");
    pgwake.assert_equal(&database, &["t"]);
}

#[test]
fn a_key_change_is_a_delete_and_a_create() {
    let database = Database::shared(TOASTED);
    let pgwake = Pgwake::feed(&database, &[]);
    database.sql("BEGIN; UPDATE t SET id = 2; INSERT INTO t VALUES (1, 0, 'new'); COMMIT");
    pgwake.assert_equal(&database, &["t"]);
    let story = [
        r#"r{"id":1}"#,
        r#"d{"id":1}"#,
        r#"-{"id":1}"#,
        r#"c{"id":2}"#,
        r#"c{"id":1}"#,
    ];
    assert_eq!(pgwake.topics().story("t"), story);
}

#[test]
fn a_toasted_key_is_found() {
    let database = Database::shared(
        "CREATE TABLE t (id text PRIMARY KEY, n int);
         ALTER TABLE t ALTER id SET STORAGE EXTERNAL;
         INSERT INTO t SELECT string_agg(md5(g::text), ''), 0 FROM generate_series(1, 75) g",
    );
    let pgwake = Pgwake::feed(&database, &[]);
    database.sql("UPDATE t SET n = 1");
    pgwake.assert_equal(&database, &["t"]);
    database.assert_rows("t", &pgwake.topics().rows("t"));
}

#[test]
fn keyless_tables_are_multisets_and_an_index_can_be_the_identity() {
    let database = Database::shared(
        "CREATE TABLE t (a int, b text);
         ALTER TABLE t REPLICA IDENTITY FULL;
         INSERT INTO t VALUES (7, NULL), (7, NULL), (NULL, '7');
         CREATE TABLE u (id int PRIMARY KEY, code text NOT NULL UNIQUE);
         ALTER TABLE u REPLICA IDENTITY USING INDEX u_code_key;
         INSERT INTO u VALUES (1, 'x'), (5, 'y')",
    );
    let pgwake = Pgwake::feed(&database, &[]);
    database.sql(
        "INSERT INTO t VALUES (7, NULL);
         DELETE FROM t WHERE ctid = (SELECT min(ctid) FROM t);
         UPDATE t SET b = 'z' WHERE a IS NULL;
         UPDATE u SET id = id + 1;
         DELETE FROM u WHERE code = 'x'",
    );
    pgwake.assert_equal(&database, &["t", "u"]);
    for table in ["t", "u"] {
        database.assert_rows(table, &pgwake.topics().rows(table));
    }
    pgwake.expect_repairs(&["public.u: its replica identity changed"]);
    database.sql("ALTER TABLE u REPLICA IDENTITY DEFAULT;\nUPDATE u SET code = 'w'");
    pgwake.assert_equal(&database, &["u"]);
}

#[test]
fn rows_may_share_a_deferrable_key_inside_a_transaction() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, v text);
         ALTER TABLE t REPLICA IDENTITY FULL;
         INSERT INTO t SELECT g, 'v' || g FROM generate_series(1, 1500) g",
    );
    let pgwake = Pgwake::follow(&database, &[]);
    database.sql("UPDATE t SET id = id + 1;\nUPDATE t SET id = 5 - id WHERE id IN (2, 3)");
    pgwake.assert_equal(&database, &["t"]);
}

#[test]
fn a_generated_column_is_left_out_or_right() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, dbl int GENERATED ALWAYS AS (n * 2) STORED, n int);
         ALTER TABLE t REPLICA IDENTITY FULL;
         INSERT INTO t (id, n) VALUES (1, 5), (2, 1)",
    );
    let pgwake = Pgwake::follow(&database, &[]);
    database.sql("UPDATE t SET n = 6 WHERE id = 1");
    pgwake.wait();
    let sent = if database.version() >= 18 {
        "t"
    } else {
        "(SELECT id, n FROM t)"
    };
    database.assert_rows(sent, &pgwake.lines(&["query", "t"]));
}

#[test]
fn partitions_are_one_table_and_children_by_inheritance_are_their_own() {
    let database = Database::shared(
        "CREATE TABLE p (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
         CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10);
         CREATE TABLE p2 (v text, id int NOT NULL);
         ALTER TABLE p ATTACH PARTITION p2 FOR VALUES FROM (10) TO (20);
         ALTER TABLE p REPLICA IDENTITY FULL;
         INSERT INTO p VALUES (1, 'a'), (2, 'b'), (12, 'c');
         CREATE TABLE parent (id int PRIMARY KEY);
         CREATE TABLE child () INHERITS (parent);
         INSERT INTO parent VALUES (1);
         INSERT INTO child VALUES (2)",
    );
    let pgwake = Pgwake::feed(&database, &[]);
    database.sql(
        "UPDATE p SET id = 11 WHERE id = 1;\nUPDATE p SET v = 'd' WHERE id = 12;\nUPDATE parent \
         SET id = id + 10",
    );
    pgwake.assert_equal(&database, &["p"]);
    database.assert_rows("p", &pgwake.topics().rows("p"));
    database.assert_rows("ONLY parent", &pgwake.lines(&["query", "parent"]));
    // The source sends a false NULL for v, which must not be passed on.
    assert_eq!(
        pgwake.topics().records("p")[3].json()["before"],
        json!({"id": 1})
    );
}

#[test]
fn truncate_is_atomic_across_tables_and_can_be_rolled_back() {
    let database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE c (id int PRIMARY KEY REFERENCES t);
         INSERT INTO t VALUES (1); INSERT INTO c VALUES (1)",
    );
    let pgwake = Pgwake::feed(&database, &[]);
    let work = "BEGIN; INSERT INTO t VALUES (2); TRUNCATE t CASCADE; INSERT INTO t VALUES (3);";
    database.sql(&format!("{work} PREPARE TRANSACTION 'g'"));
    pgwake.wait();
    assert_eq!(
        [pgwake.lines(&["query", "t"]), pgwake.lines(&["query", "c"])],
        [[r#"{"id":1}"#]; 2]
    );
    database.sql("ROLLBACK PREPARED 'g'");
    pgwake.assert_equal(&database, &["t", "c"]);
    database.sql(&format!("{work} COMMIT"));
    pgwake.assert_equal(&database, &["t", "c"]);
    assert_eq!(
        pgwake.topics().story("t").join(" "),
        r#"r{"id":1} c{"id":2} t c{"id":3} d{"id":1} -{"id":1} d{"id":2} -{"id":2}"#
    );
    pgwake.vacuum();
    pgwake.assert_equal(&database, &["t", "c"]);
}

#[test]
fn row_filters_and_column_lists_hold_for_the_copy_too() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, shown text, secret text);
         INSERT INTO t SELECT g, 's', 'x' FROM generate_series(1, 6) g;
         CREATE PUBLICATION \"Odd 'pub\" FOR TABLE t (id, shown) WHERE (id % 2 = 0)",
    );
    let pgwake = Pgwake::follow(&database, &["--publication", "Odd 'pub"]);
    database.sql(
        "UPDATE t SET id = id + 11 WHERE id < 3;\nINSERT INTO t VALUES (20, 's', 'x'), (21, \
         's', 'x')",
    );
    pgwake.wait();
    database.assert_rows(
        "(SELECT id, shown FROM t WHERE id % 2 = 0)",
        &pgwake.lines(&["query", "t"]),
    );
    pgwake.lines(&["drop", "--yes"]);
    assert_eq!(database.publications(), ["Odd 'pub"]);
}

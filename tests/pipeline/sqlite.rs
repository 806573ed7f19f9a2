//! What only the SQLite store has, or does quickly enough to test.

use crate::support::{Database, Pgwake};

#[test]
fn views_give_plain_columns_under_any_name() {
    let database = Database::shared(
        r#"CREATE SCHEMA "a.b";
           CREATE TABLE "a.b"."it's; ""x"""
               (id text PRIMARY KEY, "q""'." int, "größe" numeric, "row" bool, key int[]);
           CREATE TABLE "T" (id int PRIMARY KEY);
           CREATE TABLE t (id int PRIMARY KEY);
           CREATE TABLE pgwake_live (id int PRIMARY KEY);
           INSERT INTO "a.b"."it's; ""x""" VALUES ('k"1', 2, 1.5, true, '{1}');
           INSERT INTO t VALUES (1)"#,
    );
    let pgwake = Pgwake::follow(&database, &[]);
    let sql = r#"SELECT json_array(id, "q""'.", "größe", row, key || '')
                 FROM "a.b.it's; ""x""" WHERE id = 'k"1'"#;
    assert_eq!(
        pgwake
            .sqlite()
            .query_row(sql, [], |row| row.get::<_, String>(0))
            .unwrap(),
        r#"["k\"1",2,1.5,1,"[1]"]"#
    );
    assert_eq!(
        pgwake
            .lines(&[
                "query",
                r#""a.b"."it's; ""x""""#,
                "--where",
                "id=k\"1",
                "--where",
                "größe=1.5"
            ])
            .len(),
        1
    );
    assert_eq!(
        (
            pgwake.lines(&["query", "public.T"]).len(),
            pgwake.lines(&["query", "public.t"]).len()
        ),
        (0, 1)
    );
}

#[test]
fn a_transaction_far_larger_than_memory_passes_through() {
    let database = Database::new("CREATE TABLE t (id int PRIMARY KEY, v text)");
    let pgwake = Pgwake::feed(&database, &["--decoding-memory", "4MiB"]);
    database.sql(
        "INSERT INTO t SELECT g, repeat('x', 1000) FROM generate_series(1, \
         400000) g;\nDELETE FROM t WHERE id > 1",
    );
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(pgwake.vacuum()[1], 399_999);
    // A stage that held the transaction would need all of its 400 MB.
    assert!(
        pgwake.peak_memory_bytes() < 200_000_000,
        "{}",
        pgwake.peak_memory_bytes()
    );
}

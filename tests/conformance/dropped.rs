//! What is left of a dropped table, and of one that has only lost its name.

use crate::support::{Database, Pgwake, eventually};

/// The ids that the version index has an entry for, and that the cluster has an index for.
fn table_ids(pgwake: &Pgwake) -> Vec<i64> {
    let store = pgwake.sqlite();
    let mut statement = store.prepare("SELECT id FROM pgwake_tables").unwrap();
    let rows = statement.query_map([], |row| row.get(0)).unwrap();
    let mut ids: Vec<i64> = rows.map(Result::unwrap).collect();
    if let Some(search) = &pgwake.search {
        let indexes = search.indexes(&format!("{}-*", pgwake.prefix));
        let id = |name: &String| name.rsplit('-').next()?.parse::<i64>().ok();
        ids.extend(indexes.iter().filter_map(id));
    }
    ids.sort_unstable();
    ids.dedup();
    ids
}

#[test]
fn a_dropped_table_goes_once_the_horizon_has_passed_and_no_other_does() {
    let database = Database::new(
        "CREATE TABLE a (id int PRIMARY KEY); INSERT INTO a VALUES (1), (2);
         CREATE TABLE b (id int PRIMARY KEY); INSERT INTO b VALUES (3);
         CREATE TABLE c (id int PRIMARY KEY);
         CREATE TABLE d (id int PRIMARY KEY); INSERT INTO d VALUES (4);
         CREATE PUBLICATION p FOR TABLE a, b, c, d",
    );
    let mut pgwake = Pgwake::follow(&database, &["--publication", "p"]);
    // `a` leaves the publication, so its new name is not followed, and `b` takes its old one.
    pgwake.expect_repairs(&["public.a", "public.aside", "public.d"]);
    database.sql("ALTER PUBLICATION p DROP TABLE a");
    pgwake.wait();
    database.sql("ALTER TABLE a RENAME TO aside; ALTER TABLE b RENAME TO a");
    let holder = database.session();
    holder.sql("BEGIN; SELECT pg_current_xact_id()");
    database.sql("DROP TABLE c, d");
    pgwake.wait();
    pgwake.vacuum();
    assert_eq!(table_ids(&pgwake), [1, 2, 3, 4]);
    holder.sql("COMMIT");
    pgwake.wait();
    pgwake.lines(&["vacuum", "--dry-run"]);
    assert_eq!(table_ids(&pgwake), [1, 2, 3, 4]);

    // One dead version is far below autovacuum's threshold.
    pgwake.stop();
    let naptime = pgwake.arguments.iter().position(|word| word == "1h");
    pgwake.arguments[naptime.unwrap()] = "100ms".into();
    pgwake = pgwake.started();
    eventually("the dropped tables are gone", || {
        table_ids(&pgwake) == [1, 2]
    });
    pgwake.kill_and_start();
    database.sql(
        "CREATE TABLE d (id int PRIMARY KEY); INSERT INTO d VALUES (5); \
         ALTER PUBLICATION p ADD TABLE d, aside",
    );
    pgwake.assert_equal(&database, &["a", "aside", "d"]);
    assert_eq!(table_ids(&pgwake), [1, 2, 5]);
}

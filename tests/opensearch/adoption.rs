//! A store in OpenSearch outlives its pipeline's directory.

use crate::support::{Database, Pgwake, assert_mentions};

#[test]
fn the_store_proves_whose_the_slot_is_and_is_compared_with_the_source() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, v int);
         INSERT INTO t SELECT g, g FROM generate_series(1, 20) g",
    );
    let mut pgwake = Pgwake::follow(&database, &[]);
    pgwake.kill();
    std::fs::remove_dir_all(pgwake.dir()).unwrap();
    database.sql("DELETE FROM t WHERE id <= 10; UPDATE t SET v = 0 WHERE id = 11");

    let mut with_other_indexes = Pgwake::new(&database.url, &[]);
    assert_mentions(&with_other_indexes.refusal(), &["--take-over"]);
    pgwake.expect_repairs(&["store"]);
    pgwake.start();
    pgwake.assert_equal(&database, &["t"]);
    assert_mentions(&pgwake.log(), &["whose pipeline has the store"]);
}

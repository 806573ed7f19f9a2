//! A store that is filled from another directory, or with no first copy.

use crate::support::{Database, NOISE, Pgwake, SMALL_JOURNAL, brokers, eventually};

#[test]
fn a_store_in_a_directory_of_its_own_is_filled_with_nothing_sent_to_consumers() {
    let database = Database::shared(&format!(
        "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2); {NOISE}"
    ));
    let flags = [
        "--journal",
        "kafka",
        "--first-copy=false",
        "--stage",
        "capture,feed",
    ];
    let capture = Pgwake::new(&database.url, &[&flags[..], &SMALL_JOURNAL].concat());
    let capture = capture.with_feed(&brokers()).started();
    capture.expect_repairs(&["the store is new"]);
    let mut apply = capture.beside(&database.url, &["--journal", "kafka", "--stage", "apply"]);
    apply.add(&SMALL_JOURNAL);
    database.sql("INSERT INTO t VALUES (3)");
    apply.start();
    apply.assert_equal(&database, &["t"]);

    for loses_directory in [false, true] {
        apply.trim_journal(&database);
        database.sql("DELETE FROM t WHERE id = (SELECT max(id) FROM t)");
        apply.kill();
        match loses_directory {
            true => std::fs::remove_dir_all(apply.dir()).unwrap(),
            false => apply.lose_store_file(),
        }
        apply.start();
        eventually("it has joined", || {
            apply.dir().join("store.sqlite").exists()
        });
        apply.assert_equal(&database, &["t"]);
    }
    capture.wait();
    assert_eq!(capture.topics().changes("t").len(), 3);
}

//! Documents that the cluster refuses.

use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;

use crate::support::{Database, FaultProxy, Pgwake, assert_mentions};

#[test]
fn a_refused_document_is_skipped_and_its_row_returns_once_it_is_corrected() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, n text, doc text); INSERT INTO t VALUES (1, '1');
         ALTER TABLE t ALTER doc SET STORAGE EXTERNAL;
         CREATE TABLE bag (m text); ALTER TABLE bag REPLICA IDENTITY FULL;
         INSERT INTO bag VALUES ('1'), ('some')",
    );
    let proxy = FaultProxy::new(None, |request| request.forward());
    let flags = ["--index-template", "own.json", "--store", &proxy.url()];
    let mut pgwake = Pgwake::new(&database.url, &flags);
    let own = json!({"fields": {"n": {"type": "long"}}});
    std::fs::write(pgwake.dir().with_file_name("own.json"), own.to_string()).unwrap();
    pgwake = pgwake.started();
    let rows = |pgwake: &Pgwake| pgwake.lines(&["query", "t"]).len();

    // It is streamed, and shipped while its transaction is open.
    let many = "INSERT INTO t
        SELECT n, CASE n WHEN 500 THEN 'many' ELSE n::text END, repeat('d', (n = 500)::int * 9000)
        FROM generate_series(2, 1999) n";
    database.transaction(many, "ROLLBACK");
    pgwake.wait();
    database.sql(many);
    let halt = pgwake.halt();
    assert_mentions(
        &halt,
        &[r#"public.t with key {"id":500} at "#, "`pgwake skip apply`"],
    );
    pgwake.lines(&["skip", "apply", "--yes"]);
    pgwake.add(&["--on-halt", "park"]);
    let kept = pgwake.arm("letter-kept");
    pgwake.start();
    let kept = kept.reached();
    pgwake.kill();
    drop(kept);
    pgwake = pgwake.started();
    assert_eq!(rows(&pgwake), 1998);

    database.sql("UPDATE t SET n = 'one' WHERE id = 1");
    assert_mentions(&pgwake.error(&["wait"]), &[r#"{"id":1}"#]);
    pgwake.skip("apply");
    pgwake.wait();
    assert_eq!((rows(&pgwake), pgwake.dead_letters()), (1997, [0, 0, 2]));
    let resent = pgwake.output(&["dead-letters", "--resend"]);
    assert_mentions(
        &String::from_utf8(resent.stdout).unwrap(),
        &["0 sent, 2 left"],
    );
    let verified = pgwake.output(&["verify", "--repair"]);
    assert_mentions(
        &String::from_utf8(verified.stdout).unwrap(),
        &["2 missing", "0 repaired"],
    );
    pgwake.vacuum();

    database.sql("UPDATE t SET n = '1' WHERE id = 1");
    pgwake.wait();
    pgwake.expect_repairs(&["a row that was skipped has changed"]);
    database.sql("UPDATE t SET n = '500' WHERE id = 500");
    pgwake.assert_equal(&database, &["t"]);
    pgwake.expect_repairs(&[]);

    // The new index of a renamed column refuses a document that the old one has.
    database.sql("ALTER TABLE bag RENAME m TO n");
    pgwake.skip("apply");
    pgwake.wait();
    assert_eq!(pgwake.lines(&["query", "bag"]).len(), 1);
    database.sql("UPDATE bag SET n = '2' WHERE n = 'some'");
    pgwake.assert_equal(&database, &["bag"]);

    proxy.body_bytes_max.store(100_000, SeqCst);
    database.sql("INSERT INTO t VALUES (0, '0', repeat('x ', 100000))");
    assert_mentions(&pgwake.error(&["wait"]), &[r#"{"id":0}"#, "413"]);
    pgwake.skip("apply");
    pgwake.wait();
    database.sql("UPDATE t SET n = '7' WHERE id = 0");
    pgwake.wait();
    proxy.body_bytes_max.store(usize::MAX, SeqCst);
    pgwake.lines(&["dead-letters", "--resend"]);
    pgwake.assert_equal(&database, &["t", "bag"]);
    assert_eq!(pgwake.dead_letters(), [0, 0, 0]);
}

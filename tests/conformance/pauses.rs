//! Stages that are paused and resumed at random, in the middle of their work.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::support::{Consumer, Database, Pgwake, Session};

const STAGES: [&str; 5] = ["capture", "feed", "apply", "backfill", "autovacuum"];
const ORDERS: usize = 60;

#[test]
fn random_pauses_under_load_and_schema_changes_lose_nothing() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, n int, v text);
         INSERT INTO t SELECT g, 0, md5(g::text) FROM generate_series(1, 1000) g",
    );
    let pgwake = Pgwake::feed(&database, &["--naptime", "1s"]).expecting_repairs(&["public.t"]);
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let (is_done, url) = (AtomicBool::new(false), &database.url);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let writer = Session::open(url);
            // Bounded, in case the other thread fails.
            for nth in (0..600).take_while(|_| !is_done.load(SeqCst)) {
                writer.sql(&match nth % 40 {
                    9 => "UPDATE t SET n = n + 1".into(),
                    19 => "BEGIN; DELETE FROM t; ROLLBACK".into(),
                    29 => "ALTER TABLE t ALTER v TYPE text USING md5(v)".into(),
                    _ => format!(
                        "DELETE FROM t WHERE id = {nth}; INSERT INTO t VALUES (2000 + {nth}); \
                         SELECT pg_sleep(0.02)"
                    ),
                });
            }
        });
        for _ in 0..ORDERS {
            let order = ["pause", "resume", "resume"][random.usize(..3)];
            pgwake.lines(&[order, STAGES[random.usize(..STAGES.len())]]);
            // It is answered once the stages have worked, or at once if one is paused.
            pgwake.output(&["wait", "--timeout", "50ms"]);
        }
        is_done.store(true, SeqCst);
    });
    for stage in STAGES {
        pgwake.lines(&["resume", stage]);
    }
    pgwake.assert_equal(&database, &["t"]);
    Consumer::of(pgwake.topics().records("t"), &mut random).assert_equal(&database, "t");
}

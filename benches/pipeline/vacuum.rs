//! What vacuum costs.

use crate::measure::{RUNS, Samples, catch_up, seconds, shipped};
use crate::support::{Cluster, Database, Pgwake, unique};

fn filled(rows: u64) -> Database {
    let setup = format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int, v text); INSERT INTO t SELECT g, 0, \
         md5(g::text) FROM generate_series(1, {rows}) g"
    );
    Database::on(Cluster::new("max_wal_size = 4GB"), &setup)
}

pub fn cost() {
    let mut pipelines = [500_000, 5_000_000].map(|rows| {
        let database = filled(rows);
        let mut pgwake = shipped(&database.url, &["--retain", "0s", "--naptime", "1h"]);
        catch_up(&mut pgwake);
        pgwake.vacuum();
        (rows, pgwake, database, Vec::new())
    });
    for run in 0..2 * RUNS + 1 {
        for (rows, pgwake, database, times) in &mut pipelines {
            // Spread evenly, so that the larger table has each on a page of its own.
            database.sql(&format!(
                "UPDATE t SET n = 1 WHERE id IN (SELECT generate_series({run} + 1, {rows}, \
                 {rows} / 10000))"
            ));
            pgwake.wait();
            times.push(1000.0 * seconds(|| assert_eq!(pgwake.vacuum()[1], 10_000)));
        }
    }
    let [small, large] = pipelines.map(|(.., times)| Samples::from_iter(times));
    println!("10,000 dead versions among 500,000 rows: {small} ms; among 5,000,000: {large} ms");
    println!(
        "ratio {:.2} (target at most 2)",
        large.median() / small.median()
    );
}

/// The journals are filled first, marks and all, so that apply runs flat out and the source takes
/// no core.
pub fn beside_apply() {
    let database = filled(100_000);
    let start = |autovacuum| {
        shipped(
            &database.url,
            &[
                "--slot",
                &unique("bench"),
                "--retain",
                "0s",
                "--naptime",
                "1s",
                "--autovacuum",
                autovacuum,
                "--store",
                "none",
            ],
        )
        .started()
    };
    let mut pgwakes: Vec<Pgwake> = (0..RUNS)
        .flat_map(|_| ["false", "true"])
        .map(start)
        .collect();
    for round in 0..100 {
        database.sql(&format!(
            "UPDATE t SET n = {round} WHERE (hashint4(id + {round} * 100000) & 1023) < 100"
        ));
        pgwakes.iter().for_each(Pgwake::wait);
    }
    pgwakes.iter_mut().for_each(Pgwake::stop);
    let apply = |mut pgwake: Pgwake| {
        *pgwake.arguments.last_mut().unwrap() = "sqlite".into();
        let (time, dead) = (
            catch_up(&mut pgwake),
            pgwake.status()["tables"][0]["dead"].as_f64().unwrap(),
        );
        pgwake.assert_equal(&database, &["t"]);
        (time, dead)
    };
    let figures: Vec<(f64, f64)> = pgwakes.into_iter().map(apply).collect();
    let changes = figures[0].1 + 100_000.0;
    let [alone, beside] = [0, 1].map(|nth| {
        figures
            .iter()
            .skip(nth)
            .step_by(2)
            .map(|(time, _)| changes / time)
            .collect::<Samples>()
    });
    let removed: Samples = figures
        .iter()
        .skip(1)
        .step_by(2)
        .map(|(_, dead)| figures[0].1 - dead)
        .collect();
    assert!(removed.median() > 0.0);
    println!(
        "apply alone: {alone} changes a second; under autovacuum: {beside}, \
         with {removed} of {} dead versions removed meanwhile",
        figures[0].1
    );
    println!(
        "ratio {:.2} (target at least 0.8)",
        beside.median() / alone.median()
    );
}

pub fn savepoints() {
    let database = filled(200_000);
    let pgwake = shipped(&database.url, &[]).started();
    let measure = |when: &str| {
        let time = |work: &dyn Fn()| (0..7).map(|_| 1000.0 * seconds(work)).collect::<Samples>();
        let sqlite = pgwake.sqlite();
        let view = |sql: &str, rows| {
            time(&|| {
                assert_eq!(
                    sqlite
                        .query_row(sql, [], |row| row.get::<_, u64>(0))
                        .unwrap(),
                    rows
                )
            })
        };
        let query = time(&|| assert_eq!(pgwake.lines(&["query", "t", "--where", "id=7"]).len(), 1));
        let (key, all) = (
            view("SELECT count(n) FROM t WHERE id = 7", 1),
            view("SELECT count(n) FROM t", 200_000),
        );
        println!(
            "{when}: query by key {query:.1} ms; view by key {key:.2} ms; whole view {all} ms"
        );
    };
    measure("before");
    database.sql("BEGIN; SAVEPOINT outermost");
    database.sql(
        "DO $$ BEGIN FOR k IN 1..100000 LOOP BEGIN UPDATE t SET n = 1 WHERE id = k; \
         EXCEPTION WHEN OTHERS THEN RAISE; END; END LOOP; END $$",
    );
    pgwake.wait();
    database.sql("ROLLBACK TO outermost; UPDATE t SET n = 2 WHERE id = 1; COMMIT");
    pgwake.wait();
    let listed: u64 = pgwake
        .sqlite()
        .query_row("SELECT count(*) FROM pgwake_savepoints", [], |row| {
            row.get(0)
        })
        .unwrap();
    measure(&format!(
        "with {listed} rolled-back savepoints on the hidden list"
    ));
}

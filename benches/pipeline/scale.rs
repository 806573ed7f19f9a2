//! Ten times the rows, the tables and the open transactions. One run each.

use crate::chart::Chart;
use crate::drain::Contender::{Journal, Kafka, KafkaAndSqlite, Sqlite, Wire};
use crate::drain::race;
use crate::measure::{Cost, catch_up, seconds, shipped};
use crate::workload::{self, ROW, TABLE, Workload};

pub fn rows(_: &mut Chart) {
    race(
        Workload::Bulk(10_000_000),
        &[Wire, Journal, Kafka, Sqlite],
        1,
        None,
    );
    race(
        Workload::Pgbench(1_000_000),
        &[Wire, Journal, Kafka, Sqlite],
        1,
        None,
    );
    race(Workload::Huge(10_000_000), &[KafkaAndSqlite], 1, None);
}

pub fn tables(_: &mut Chart) {
    for tables in [100, 1000] {
        race(
            Workload::Spread(1_000_000, tables),
            &[Wire, Journal, Kafka, Sqlite],
            1,
            None,
        );
    }
}

/// Commands that go from table to table.
pub fn rounds(_: &mut Chart) {
    let [few, many] = [100, 1000].map(|tables| {
        let workload = Workload::Spread(100 * tables, tables);
        let database = workload.source();
        let mut pgwake = shipped(&database.url, &["--retain", "0s", "--naptime", "1h"]);
        workload.load(&database);
        catch_up(&mut pgwake);
        let verify = seconds(|| assert_eq!(pgwake.json(&["verify"])[0]["rows"], 100 * tables + 2));
        workload
            .tables()
            .iter()
            .for_each(|(table, _)| database.sql(&format!("DELETE FROM {table}")));
        pgwake.wait();
        let vacuum = seconds(|| assert_eq!(pgwake.vacuum()[1], 100 * tables));
        println!("{tables} tables of 100 rows: verify {verify:.2} s, vacuum {vacuum:.2} s");
        [verify, vacuum]
    });
    println!(
        "ratios {:.1} and {:.1} (target at most 10)",
        many[0] / few[0],
        many[1] / few[1]
    );
}

pub fn open_transactions(_: &mut Chart) {
    for open in [100, 1000] {
        let database = workload::source(TABLE);
        let mut pgwake = shipped(&database.url, &[]).started();
        pgwake.stop();
        for nth in 0..open {
            database.transaction(
                &format!(
                    "INSERT INTO t SELECT {ROW} FROM generate_series({nth} * 500, \
                     {nth} * 500 + 499) g"
                ),
                &format!("PREPARE TRANSACTION '{nth}'"),
            );
        }
        (0..open).for_each(|nth| {
            database.sql(&format!(
                "{} PREPARED '{nth}'",
                if nth % 2 == 0 { "COMMIT" } else { "ROLLBACK" }
            ))
        });
        Cost::report(
            &format!("{open} open at once, to SQLite"),
            open * 500,
            &[Cost::of_catching_up(&mut pgwake)],
        );
        assert_eq!(pgwake.json(&["verify", "t"])[0]["rows"], open * 250);
    }
}

//! What is written to the source. Each load lies between the rows `start` and `end` of the table
//! `markers`.

use crate::support::{Cluster, Database};

pub const TABLE: &str = "CREATE TABLE t (id bigint PRIMARY KEY, a int, b int, c numeric(12, 2), \
                         d timestamptz, e text, f text, g bool)";
pub const ROW: &str =
    "g, g % 1000, g / 7, g / 100.0, now(), md5(g::text), 'customer ' || g, g % 2 = 0";

/// The shape and size of a load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// So many inserts of 8 columns, in transactions of 1,000.
    Bulk(u64),
    /// So many transactions of four changes.
    Pgbench(u64),
    /// So many inserts of 8 kB that Postgres keeps out of line.
    Wide(u64),
    /// So many inserts in one transaction.
    Huge(u64),
    /// So many inserts over so many tables.
    Spread(u64, u64),
}

pub fn source(setup: &str) -> Database {
    let cluster = Cluster::new(
        "max_replication_slots = 40\nmax_wal_size = 8GB\nmax_prepared_transactions = \
         1000\nmax_locks_per_transaction = 256",
    );
    Database::on(
        cluster,
        &format!(
            "{setup}; CREATE TABLE markers (id text PRIMARY KEY); \
             CREATE PUBLICATION everything FOR ALL TABLES"
        ),
    )
}

fn in_thousands(rows: u64, insert: &str) -> String {
    format!("DO $$ BEGIN FOR n IN 0..{rows} / 1000 - 1 LOOP {insert}; COMMIT; END LOOP; END $$")
}

impl Workload {
    pub fn source(self) -> Database {
        let database = source(match self {
            Self::Bulk(_) | Self::Huge(_) | Self::Spread(..) => TABLE,
            Self::Wide(_) => {
                "CREATE TABLE t (id bigint PRIMARY KEY, v text); \
                 ALTER TABLE t ALTER v SET STORAGE EXTERNAL"
            }
            Self::Pgbench(_) => "",
        });
        if let Self::Pgbench(_) = self {
            database
                .cluster()
                .run("pgbench", &["--initialize", "--quiet", "--scale=2"]);
            database.sql("ALTER TABLE pgbench_history REPLICA IDENTITY FULL");
        }
        if let Self::Spread(..) = self {
            self.tables().iter().for_each(|(table, _)| {
                database.sql(&format!("CREATE TABLE {table} (LIKE t INCLUDING ALL)"))
            });
        }
        database
    }

    pub fn load(self, database: &Database) {
        database.sql("INSERT INTO markers VALUES ('start')");
        let thousand = "FROM generate_series(n * 1000, n * 1000 + 999) g";
        match self {
            Self::Bulk(rows) => database.sql(&in_thousands(
                rows,
                &format!("INSERT INTO t SELECT {ROW} {thousand}"),
            )),
            Self::Huge(rows) => database.sql(&format!(
                "INSERT INTO t SELECT {ROW} FROM generate_series(1, {rows}) g"
            )),
            Self::Wide(rows) => {
                let value = "(SELECT string_agg(md5((g * 256 + k)::text), \
                             '') FROM generate_series(1, 256) k)";
                database.sql(&in_thousands(
                    rows,
                    &format!("INSERT INTO t SELECT g, {value} {thousand}"),
                ));
            }
            Self::Pgbench(transactions) => {
                let each = format!("--transactions={}", transactions / 2);
                database.cluster().run(
                    "pgbench",
                    &["--no-vacuum", "--client=2", &each, "--protocol=prepared"],
                );
            }
            Self::Spread(rows, _) => {
                let tables = self.tables();
                for (first, (table, _)) in (0..rows).step_by(100).zip(tables.iter().cycle()) {
                    database.sql(&format!(
                        "INSERT INTO {table} SELECT {ROW} FROM generate_series({first}, \
                         {first} + 99) g"
                    ));
                }
            }
        }
        database.sql("INSERT INTO markers VALUES ('end');\nCHECKPOINT");
    }

    /// The tables, each with its number of changes.
    pub fn tables(self) -> Vec<(String, u64)> {
        match self {
            Self::Bulk(rows) | Self::Wide(rows) | Self::Huge(rows) => vec![("t".into(), rows)],
            Self::Pgbench(transactions) => crate::support::BANK
                .map(|table| (table.into(), transactions))
                .into(),
            Self::Spread(rows, tables) => (0..tables)
                .map(|nth| (format!("t{nth}"), rows / tables))
                .collect(),
        }
    }

    pub fn changes(self) -> u64 {
        self.tables().iter().map(|(_, changes)| changes).sum()
    }
}

//! A released binary is killed half way through copying a table, and today's finishes the job.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Stdio;

use crate::binaries::{released, upgrade};
use crate::feed::assert_in_order;
use crate::support::{Database, Pgwake, brokers, eventually};

/// About 50 MB, which takes long enough to copy for a kill to land inside.
const TABLE: &str = "CREATE TABLE wide (id int PRIMARY KEY, v text);
    INSERT INTO wide SELECT g, repeat('x', 1000) FROM generate_series(1, 50000) g";

/// Changes rows at both ends of the table: some that were copied, and some that were not.
const WRITES: &str = "DELETE FROM wide WHERE id IN (1, 49999);
    UPDATE wide SET v = 'new' WHERE id IN (2, 50000)";

#[test]
fn a_first_copy_is_finished() {
    for binary in released() {
        let database = Database::new(TABLE);
        let mut pgwake = configure(&database, &binary);
        pgwake.start();
        // A copy of under 8 MB would be thrown away, and leave nothing to carry over.
        eventually("the copy has journaled 16 MiB", || {
            journal_bytes(&pgwake) > 16 << 20
        });
        pgwake.kill();
        finish(&mut pgwake, &database, 1);
    }
}

#[test]
fn a_backfill_is_finished() {
    for binary in released() {
        let database = Database::new(TABLE);
        let mut pgwake = configure(&database, &binary).started();
        let copy_bytes = journal_bytes(&pgwake);
        let mut backfill = pgwake.command(&["backfill", "wide"]);
        let mut backfill = backfill.stderr(Stdio::null()).spawn().unwrap();
        eventually("the backfill has journaled 8 MiB", || {
            journal_bytes(&pgwake) > copy_bytes + (8 << 20)
        });
        pgwake.kill();
        backfill.wait().unwrap();
        finish(&mut pgwake, &database, 2);
    }
}

fn configure(database: &Database, binary: &Path) -> Pgwake {
    let mut pgwake = Pgwake::new(&database.url, &["--copy-workers", "2"]).with_feed(&brokers());
    pgwake.binary = binary.into();
    pgwake
}

fn journal_bytes(pgwake: &Pgwake) -> u64 {
    let files = pgwake
        .dir()
        .join("journal")
        .read_dir()
        .into_iter()
        .flatten()
        .flatten();
    files
        .filter_map(|file| file.metadata().ok())
        .map(|metadata| metadata.len())
        .sum()
}

/// Upgrades, and checks that the table ends up whole, after `copies` passes over it and no more.
fn finish(pgwake: &mut Pgwake, database: &Database, copies: usize) {
    database.sql(WRITES);
    pgwake.expect_repairs(&["its first copy is not done"]);
    upgrade(pgwake, &[]);
    pgwake.assert_equal(database, &["wide"]);
    assert!(
        !pgwake.job_steps().is_empty(),
        "the kill left today's binary nothing to finish"
    );

    let records = pgwake.topics().records("wide");
    assert_in_order(&records);
    database.assert_rows("wide", &pgwake.topics().upserted("wide"));
    let keys: BTreeSet<_> = records.iter().map(|record| &record.key).collect();
    // `WRITES` adds a few records. Starting again would add thousands.
    let records_max = copies * keys.len() + 20;
    assert!(
        records.len() <= records_max,
        "it started again: {} records",
        records.len()
    );
}

//! Real maintenance tools at work under load. Consumers must get no row that did not change.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crate::support::{Cluster, Consumer, Database, Pgwake, eventually};

/// Runs `work` while another connection updates random rows of `tables` with ids up to `last`.
/// `work` gets a function that returns once more of those updates have committed.
fn under_load(source: &Database, tables: &[&str], last: u32, work: impl FnOnce(&dyn Fn())) {
    /// Ends the load, also if the test fails.
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }

    let (session, stopped, has_written) = (
        source.session(),
        AtomicBool::new(false),
        AtomicBool::new(false),
    );
    // The load gives way, so that it never deadlocks with a tool.
    session.sql("SET lock_timeout = '100ms'");
    let (stopped, has_written) = (&stopped, &has_written);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for table in tables.iter().cycle().take_while(|_| !stopped.load(SeqCst)) {
                let id = fastrand::u32(..=last);
                let update =
                    format!("UPDATE {table} SET n = n + 1 WHERE id = {id}; SELECT pg_sleep(0.002)");
                has_written.fetch_or(session.attempt(&update).is_ok(), SeqCst);
            }
        });
        let _stop = Stop(stopped);
        work(&|| {
            has_written.store(false, SeqCst);
            eventually("the load writes", || has_written.load(SeqCst));
        });
    });
}

/// Each record must change a consumer's copy, which must end as the source's table, and no row may
/// have been copied twice. Returns the number of deletes.
#[track_caller]
fn assert_only_changes(pgwake: &Pgwake, source: &Database, table: &str) -> usize {
    pgwake.assert_equal(source, &[table]);
    let (records, mut consumer) = (pgwake.topics().changes(table), Consumer::default());
    for record in &records {
        let is_copied_again = record.json()["source"]["snapshot"] == "incremental";
        assert!(consumer.read(record), "it changes nothing: {record:?}");
        assert!(!is_copied_again || record.json()["op"] == "d", "{record:?}");
    }
    consumer.assert_equal(source, table);
    let count = |op: &str| records.iter().filter(|it| it.json()["op"] == op).count();
    assert!(count("u") > 0, "the load never met {table}");
    count("d")
}

#[test]
fn pg_partman_sends_only_the_rows_that_it_moves_or_drops() {
    let source = Database::on(
        Cluster::with_tools(),
        "CREATE SCHEMA partman; CREATE EXTENSION pg_partman SCHEMA partman;
         CREATE TABLE events (id bigint PRIMARY KEY, n int DEFAULT 0) PARTITION BY RANGE (id)",
    );
    let version = "SELECT extversion FROM pg_extension WHERE extname = 'pg_partman'";
    let is_old = source.value(version).starts_with("4.");
    let kind = if is_old { "native" } else { "range" };
    source.sql(&format!(
        "SELECT partman.create_parent('public.events', 'id', p_type => '{kind}',
                                      p_interval => '100', p_premake => 2);
         INSERT INTO events SELECT generate_series(0, 299)"
    ));
    let pgwake = Pgwake::feed(
        &source,
        &["--schema-poll", "50ms", "--topic-partitions", "6"],
    );
    let partitions = || source.value("SELECT count(*) FROM pg_partition_tree('events')");
    let maintain = "CALL partman.run_maintenance_proc()";
    let retain = |ids: u32, keeps_table: bool| {
        source.sql(&format!(
            "UPDATE partman.part_config SET retention = '{ids}', \
                 retention_keep_table = {keeps_table};
             {maintain}"
        ));
    };
    under_load(&source, &["events"], 699, |await_writes| {
        let settle = || {
            await_writes();
            pgwake.wait();
        };
        let before = partitions();
        settle();
        source.sql(maintain);
        assert_ne!(partitions(), before);
        settle();

        // The last 200 have no partition yet, and go to the default one.
        source.sql("INSERT INTO events SELECT generate_series(300, 699)");
        settle();
        pgwake.expect_repairs(&["public.events: ", "public.events_p100: it joined"]);
        source.sql("SELECT partman.partition_data_id('public.events', p_batch_count => 10)");
        assert_eq!(source.value("SELECT count(*) FROM events_default"), "0");
        settle();

        retain(550, false);
        settle();
        retain(450, true);
        settle();
    });
    assert_eq!(source.value("SELECT min(id) FROM events"), "200");
    // Postgres itself sends a moved row as a delete and an insert.
    assert_eq!(assert_only_changes(&pgwake, &source, "events"), 200 + 200);
}

#[test]
fn pg_repack_sends_nothing() {
    let source = Database::on(
        Cluster::with_tools(),
        "CREATE EXTENSION pg_repack;
         CREATE TABLE orders (id int PRIMARY KEY, gone int, n int DEFAULT 0, body text);
         INSERT INTO orders (id, body) SELECT g, md5(g::text) FROM generate_series(0, 1999) g;
         ALTER TABLE orders DROP gone, ADD rank int DEFAULT 7;
         CREATE TABLE events (id int PRIMARY KEY, n int DEFAULT 0) PARTITION BY RANGE (id);
         CREATE TABLE events_0 PARTITION OF events FOR VALUES FROM (0) TO (1000);
         CREATE TABLE events_rest PARTITION OF events DEFAULT;
         INSERT INTO events SELECT generate_series(0, 1999)",
    );
    let pgwake = Pgwake::feed(
        &source,
        &["--schema-poll", "50ms", "--topic-partitions", "6"],
    );
    // A leaf with a new file may have been truncated, so it is compared.
    pgwake.expect_repairs(&["public.events: "]);
    let files = "SELECT relfilenode FROM pg_class WHERE relname ~ '^(orders|events_(0|rest))$'";
    let before = source.column(files);
    under_load(&source, &["orders", "events"], 1999, |await_writes| {
        for arguments in [
            &["--table=orders"][..],
            &["--table=orders", "--order-by=body"],
            &["--table=orders", "--only-indexes"],
            &["--parent-table=events"],
        ] {
            await_writes();
            let arguments = [arguments, &["--no-kill-backend", "--dbname=postgres"]].concat();
            source.cluster().run("pg_repack", &arguments);
            await_writes();
            pgwake.wait();
        }
    });
    let after = source.column(files);
    assert!(after.iter().all(|file| !before.contains(file)));
    for table in ["orders", "events"] {
        assert_eq!(assert_only_changes(&pgwake, &source, table), 0);
    }
    assert_eq!(pgwake.status()["tables"].as_array().unwrap().len(), 2);
}

//! A standby is promoted, or a backup restored.

use crate::support::{Cluster, Database, Pgwake, Session, assert_mentions, brokers, eventually};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY)";

/// A primary, its standby, and a pipeline that knows of both.
fn pair() -> (Database, Cluster, Pgwake) {
    let (mut primary, mut standby) = (Database::new(TABLE), None);
    let syncs = if primary.version() >= 17 {
        "sync_replication_slots = on"
    } else {
        ""
    };
    primary.restart("fast", |cluster| {
        let settings = format!(
            "primary_conninfo = '{}'\nprimary_slot_name = standby\nhot_standby_feedback = \
             on\n{syncs}",
            cluster.url()
        );
        standby = Some(cluster.copy(&settings));
    });
    let standby = standby.unwrap();
    primary.sql("SELECT pg_create_physical_replication_slot('standby', true)");
    standby.write("standby.signal", b"");
    standby.start();
    let hosts = format!(
        "postgres://postgres@127.0.0.1:{},127.0.0.1:{}/postgres",
        standby.port,
        primary.cluster().port
    );
    let pgwake = Pgwake::new(&hosts, &["--slot", "s"])
        .with_feed(&brokers())
        .started();
    (primary, standby, pgwake)
}

fn promote(standby: &Cluster) -> Session {
    standby.run("pg_ctl", &["promote", "--wait"]);
    Session::open(&standby.url())
}

/// Before Postgres 17 no slot outlives a promotion.
#[test]
fn after_a_promotion_it_resumes_if_the_slot_survived_and_else_halts_until_a_resync() {
    let (primary, standby, mut pgwake) = pair();
    let has_slot = primary.version() >= 17;
    let (watcher, mut id) = (Session::open(&standby.url()), 0);
    eventually("the standby has the slot", || {
        id += 1;
        primary.sql(&format!("INSERT INTO t VALUES ({id});\nCHECKPOINT"));
        !has_slot
            || watcher
                .value("SELECT count(*) FROM pg_replication_slots WHERE synced AND NOT temporary")
                == "1"
    });
    primary.sql("INSERT INTO t VALUES (-1)");
    if has_slot {
        // The standby's copy of the slot is behind, so this is in the journal and would be sent
        // again.
        pgwake.wait();
    } else {
        pgwake.stop();
        primary.sql("INSERT INTO t VALUES (-2)");
    }
    primary.cluster().stop("fast");
    let promoted = promote(&standby);
    if !has_slot {
        promoted.sql("SELECT pg_create_logical_replication_slot('s', 'pgoutput')");
        assert_mentions(&pgwake.refusal(), &["ahead of the journal", "--resync"]);
        pgwake.add(&["--resync"]);
        pgwake.start();
    }
    promoted.sql("INSERT INTO t VALUES (-3)");
    pgwake.assert_equal(&promoted, &["t"]);
    promoted.assert_rows("t", &pgwake.topics().rows("t"));
    assert_eq!(
        pgwake.topics().count("t").to_string(),
        promoted.value("SELECT count(*) FROM t")
    );
}

#[test]
fn a_promoted_standby_that_lacks_a_commit_is_refused() {
    let (primary, standby, mut pgwake) = pair();
    standby.stop("fast");
    primary.sql("INSERT INTO t VALUES (1)");
    pgwake.wait();
    primary.cluster().stop("immediate");
    standby.start();
    let promoted = promote(&standby);
    assert_mentions(&pgwake.halt(), &["histories have diverged", "timeline 2"]);
    promoted.sql(
        "DO $$ BEGIN FOR id IN 2..200 LOOP INSERT INTO t VALUES (id); COMMIT; END LOOP; \
         END $$;\nSELECT pg_switch_wal()",
    );
    pgwake.add(&["--resync"]);
    pgwake.start();
    pgwake.assert_equal(&promoted, &["t"]);
    promoted.assert_rows("t", &pgwake.topics().upserted("t"));
}

#[test]
fn a_restored_backup_is_refused_even_once_its_wal_has_grown_past_the_journal() {
    let (mut database, mut backup) = (Database::new(TABLE), None);
    let mut pgwake = Pgwake::follow(&database, &[]);
    database.restart("fast", |cluster| {
        backup = Some(cluster.copy(&format!("port = {}", cluster.port)))
    });
    database.sql("INSERT INTO t SELECT generate_series(1, 100);\nINSERT INTO t VALUES (0)");
    pgwake.assert_equal(&database, &["t"]);
    pgwake.stop();
    database.cluster().stop("fast");
    let backup = backup.unwrap();
    backup.start();
    assert_mentions(&pgwake.refusal(), &["was restored: its WAL ends at"]);
    database
        .session()
        .sql("CREATE TABLE noise AS SELECT generate_series(1, 50000)");
    assert_mentions(
        &pgwake.refusal(),
        &["was restored", "other commits than the journal"],
    );
    pgwake.expect_repairs(&["store"]);
    pgwake.start_with(&["--resync"]);
    pgwake.assert_equal(&database.session(), &["t"]);
}

//! What the audit says of each abort, and how it is filtered and printed.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{Cluster, Database, Pgwake, assert_mentions, eventually, position};

const TABLES: &str = "CREATE TABLE t (id int PRIMARY KEY, v text); \
                      CREATE TABLE u (id int PRIMARY KEY); INSERT INTO t VALUES (0, 'kept')";

fn xids(pgwake: &Pgwake, filter: &[&str]) -> Vec<u64> {
    pgwake
        .json(&[&["audit"], filter].concat())
        .iter()
        .map(|abort| abort["xid"].as_u64().unwrap())
        .collect()
}

fn entry(pgwake: &Pgwake, xid: u64) -> Value {
    pgwake.json(&["audit", "--xid", &xid.to_string()]).remove(0)
}

#[test]
fn each_entry_says_how_we_know_and_what_was_rolled_back() {
    let database = Database::new(TABLES);
    let mut pgwake = Pgwake::feed(&database, &["--aborts-topic"]);
    let mut between = vec![(database.lsn(), database.now())];
    let mut pause = |pgwake: &Pgwake| {
        let inner = (database.lsn(), database.now());
        pgwake.wait();
        between.push((database.lsn(), database.now()));
        inner
    };
    let small = database.transaction("DELETE FROM t", "ROLLBACK");
    let after_small = pause(&pgwake);
    let prepared = database.transaction(
        "UPDATE t SET v = 'lost'; INSERT INTO u VALUES (1), (2); DELETE FROM t; TRUNCATE u",
        "PREPARE TRANSACTION '=cmd(\"x\"),1'",
    );
    pgwake.wait();
    database.sql("ROLLBACK PREPARED '=cmd(\"x\"),1'");
    let after_prepared = pause(&pgwake);
    database.sql("BEGIN; INSERT INTO u VALUES (3); SAVEPOINT s");
    let savepoint: u64 = database
        .value("INSERT INTO t SELECT generate_series(1, 3000) RETURNING xmin")
        .parse()
        .unwrap();
    pgwake.wait();
    database.sql("ROLLBACK TO s");
    let parent = database.xid();
    database.sql("COMMIT");
    pause(&pgwake);

    let at = |abort: &Value, field: &str| position(abort[field].as_str().unwrap());
    let holds = |abort: &Value, claim: &str| {
        database.value(&format!(
            "SELECT {}",
            claim
                .replace(
                    "EARLIEST",
                    &format!(
                        "'{}'::timestamptz",
                        abort["earliest_time"].as_str().unwrap()
                    )
                )
                .replace(
                    "LATEST",
                    &format!("'{}'::timestamptz", abort["time"].as_str().unwrap())
                )
        )) == "t"
    };
    let abort = entry(&pgwake, small);
    assert_eq!(
        (&abort["seen"], &abort["tables"]),
        (&json!("status"), &json!([]))
    );
    assert!(
        at(&abort, "earliest_position") <= position(&between[0].0)
            && position(&after_small.0) <= at(&abort, "position")
    );
    assert!(holds(
        &abort,
        &format!(
            "EARLIEST <= '{}' AND '{}' <= LATEST",
            after_small.1, between[0].1
        )
    ));

    let abort = entry(&pgwake, prepared);
    let counts = |table, [inserts, updates, deletes, truncates]: [u64; 4]| {
        json!({
            "table": table,
            "inserts": inserts,
            "updates": updates,
            "deletes": deletes,
            "truncates": truncates,
        })
    };
    assert_eq!(
        (&abort["gid"], &abort["tables"]),
        (
            &json!("=cmd(\"x\"),1"),
            &json!([
                counts("public.t", [0, 1, 1, 0]),
                counts("public.u", [2, 0, 0, 1])
            ])
        )
    );
    assert_eq!(
        [at(&abort, "earliest_position"), at(&abort, "position")],
        [position(&after_prepared.0); 2]
    );
    assert!(holds(
        &abort,
        &format!(
            "EARLIEST = LATEST AND LATEST BETWEEN '{}' AND '{}'",
            between[1].1, after_prepared.1
        )
    ));
    let rows = |xid: u64| pgwake.json(&["audit", "--xid", &xid.to_string(), "--rows"]);
    let shown: Vec<Value> = rows(prepared)
        .iter()
        .map(|row| json!([row["op"], row["table"], row["before"], row["after"]]))
        .collect();
    assert_eq!(
        shown[0],
        json!(["u", "public.t", null, {"id": 0, "v": "lost"}])
    );
    assert_eq!(
        shown[3..],
        [
            json!(["d", "public.t", {"id": 0}, null]),
            json!(["t", "public.u", null, null])
        ]
    );

    let (abort, lost) = (entry(&pgwake, savepoint), rows(savepoint));
    assert_eq!(
        (&abort["seen"], &abort["parent"]),
        (&json!("subtransaction"), &json!(parent))
    );
    assert!(
        lost.len() > 2000
            && lost
                .iter()
                .zip(1..)
                .all(|(row, id)| row["after"]["id"] == id && row["xid"] == savepoint)
    );
    assert_eq!(
        abort["tables"],
        json!([counts("public.t", [lost.len() as u64, 0, 0, 0])])
    );
    assert!(rows(small).is_empty());
    assert_mentions(
        &pgwake.error(&["audit", "--xid", &parent.to_string(), "--rows"]),
        &["it is committed"],
    );

    assert_eq!(
        xids(&pgwake, &["--from", &between[1].0, "--to", &between[2].0]),
        [prepared]
    );
    assert_eq!(
        xids(&pgwake, &["--from", &between[1].1]),
        [prepared, savepoint]
    );
    assert_eq!(xids(&pgwake, &["--to", &between[1].1]), [small]);
    assert_eq!(xids(&pgwake, &["--table", "u"]), [prepared]);
    assert_eq!(
        xids(
            &pgwake,
            &[
                "--from-xid",
                &prepared.to_string(),
                "--to-xid",
                &savepoint.to_string()
            ]
        ),
        [prepared]
    );

    let csv = pgwake.lines(&["audit", "--csv"]).join("\n") + "\n";
    database.sql(
        "CREATE TEMP TABLE sheet (xid int8, seen text, position pg_lsn, time timestamptz, \
         p pg_lsn, t timestamptz, parent int8, gid text, rows int, tables text, note text)",
    );
    database.copy_in_csv("sheet", &csv);
    assert_eq!(
        database.column("SELECT gid || rows FROM sheet WHERE gid IS NOT NULL"),
        ["'=cmd(\"x\"),15"]
    );
    assert_mentions(
        &pgwake.lines(&["audit"]).join("\n"),
        &[
            "public.t ~1 -1, public.u +2 truncated 1",
            "another database",
        ],
    );

    pgwake.kill_and_start();
    pgwake.wait();
    let sent = pgwake.topics().topic(&format!("{}.aborts", pgwake.prefix));
    assert_eq!(
        sent.iter()
            .map(|record| record.json()["xid"].as_u64().unwrap())
            .collect::<Vec<u64>>(),
        [small, prepared, savepoint]
    );
    assert_eq!(sent[1].json(), entry(&pgwake, prepared));
}

#[test]
fn the_audit_outlives_the_cut_of_the_clog_until_its_own_maximum_age() {
    let database = Database::new(TABLES);
    let mut pgwake = Pgwake::follow(&database, &[]);
    let first = database.transaction("UPDATE t SET v = 'a'", "COMMIT");
    database.sql(
        "DO $$ BEGIN FOR n IN 1..3000 LOOP PERFORM pg_current_xact_id(); \
         IF n % 10 = 0 THEN ROLLBACK; ELSE COMMIT; END IF; END LOOP; END $$",
    );
    let report = |pgwake: &Pgwake| pgwake.json(&["xid", &first.to_string()]).remove(0);
    pgwake.lines(&["vacuum"]);
    assert!(report(&pgwake)["commit_lsn"].is_string());
    pgwake.lines(&["vacuum", "--freeze"]);
    assert!(pgwake.status()["clog_cut"].as_u64().unwrap() > first + 1900);
    assert_eq!(
        (&report(&pgwake)["state"], &report(&pgwake)["commit_lsn"]),
        (&json!("committed"), &Value::Null)
    );
    let aborted = xids(&pgwake, &[]);
    assert_eq!(
        aborted
            .iter()
            .map(|xid| database.value(&format!("SELECT pg_xact_status('{xid}')")))
            .collect::<Vec<_>>(),
        ["aborted"; 300]
    );
    assert_eq!(pgwake.xid_state(aborted[0]), "aborted");

    let summary = pgwake.json(&["audit", "--summary"]);
    let total = |field: &str| {
        summary
            .iter()
            .map(|line| line[field].as_u64().unwrap())
            .sum::<u64>()
    };
    assert!(
        total("aborted") == 300 && total("status") == 300 && (3001..3020).contains(&total("xids")),
        "{summary:?}"
    );

    pgwake.stop();
    pgwake.add(&["--audit-max-age", "1ms"]);
    pgwake.start();
    eventually("the aborts expire", || xids(&pgwake, &[]).is_empty());
    assert_eq!(
        [first, aborted[0]].map(|xid| pgwake.xid_state(xid)),
        ["unknown"; 2]
    );
}

#[test]
fn the_clog_frees_its_space_and_keeps_the_audit() {
    let database = Database::on(Cluster::new("synchronous_commit = off"), TABLES);
    let mut pgwake = Pgwake::follow(&database, &["--store", "none"]);
    database.sql(
        "DO $$ BEGIN FOR n IN 1..500000 LOOP INSERT INTO u VALUES (n); \
         IF n % 1000 = 0 THEN ROLLBACK; ELSE COMMIT; END IF; END LOOP; END $$",
    );
    pgwake.wait();
    let (audit, folders) = (pgwake.json(&["audit"]), |pgwake: &Pgwake| {
        [0, 1].map(|name| pgwake.dir().join(format!("clog/{name}")).exists())
    });
    assert_eq!((audit.len(), folders(&pgwake)), (500, [true, false]));
    pgwake.lines(&["vacuum", "--freeze"]);
    pgwake.kill();
    assert!(pgwake.json(&["audit"]) == audit && folders(&pgwake) == [false, true]);
}

#[test]
fn what_the_source_forgot_is_unknown_and_never_clean() {
    let mut database = Database::on(
        Cluster::new("wal_keep_size = 1GB"),
        &format!("{TABLES}; ALTER DATABASE template0 ALLOW_CONNECTIONS true"),
    );

    let mut pgwake = Pgwake::follow(&database, &[]);
    pgwake.stop();
    let lost = database.transaction("DELETE FROM t", "ROLLBACK");
    // A slot keeps the source from cutting its commit log, so it is set aside meanwhile.
    let slot = |cluster: &Cluster| {
        [
            cluster.data().join("pg_replslot/pgwake_postgres"),
            cluster.data().join("aside"),
        ]
    };
    database.restart("fast", |cluster| {
        std::fs::rename(&slot(cluster)[0], &slot(cluster)[1]).unwrap()
    });
    // It cuts whole files of about a million xids.
    database.sql(
        "DO $$ BEGIN FOR n IN 1..1100000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; \
         END $$",
    );
    database.cluster().run("vacuumdb", &["--all", "--freeze"]);
    database.restart("fast", |cluster| {
        std::fs::rename(&slot(cluster)[1], &slot(cluster)[0]).unwrap()
    });
    assert_eq!(
        database.value(&format!("SELECT pg_xact_status('{lost}')")),
        "NULL"
    );
    pgwake = pgwake.started();
    assert_eq!(pgwake.xid_state(lost), "unknown");
    let line = pgwake.json(&["audit"]).remove(0);
    assert!(
        line["xid"].is_null()
            && (line["first_xid"].as_u64().unwrap()..=line["last_xid"].as_u64().unwrap())
                .contains(&lost),
        "{line}"
    );
}

#[test]
fn a_clog_rebuilt_from_a_trimmed_journal_says_what_it_lacks() {
    let database = Database::new(TABLES);
    let mut pgwake = Pgwake::follow(&database, &["--journal-max-size", "500kB"]);
    let lost = database.transaction("INSERT INTO u VALUES (1)", "PREPARE TRANSACTION 'g'");
    pgwake.wait();
    database.sql("ROLLBACK PREPARED 'g'");
    pgwake.wait();
    eventually("the journal is trimmed", || {
        database.sql("UPDATE t SET v = repeat('x', 100000)");
        std::thread::sleep(Duration::from_millis(50));
        pgwake
            .output(&["audit", "--xid", &lost.to_string(), "--rows"])
            .stderr
            .ends_with(b"keep more\n")
    });
    assert_eq!(entry(&pgwake, lost)["tables"][0]["inserts"], 1);
    pgwake.stop();
    std::fs::remove_dir_all(pgwake.dir().join("clog")).unwrap();
    pgwake = pgwake.started();
    let line = pgwake.json(&["audit"]).remove(0);
    assert!(
        line["seen"] == "unknown"
            && line["xid"].is_null()
            && line["last_xid"].as_u64().unwrap() >= lost,
        "{line}"
    );
    assert_eq!(pgwake.xid_state(lost), "unknown");
}

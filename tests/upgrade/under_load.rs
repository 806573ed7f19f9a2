//! A released binary is killed under load with transactions open, and today's goes on from there.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use crate::binaries::{released, upgrade};
use crate::feed::{announced_aborts, assert_topics_equal, assert_topics_match_replay};
use crate::past::{Past, audit, version_member};
use crate::support::{
    Database, MixedWorkload, Pgwake, Search, assert_mentions, brokers, eventually, position, sorted,
};
use crate::workload::{
    CLEAR, Ends, HASH_KEY, Held, Kind, MASKS, await_commits, create_source, masked_session,
};

const SECRETS: [&str; 2] = ["--hash-key", HASH_KEY];

#[derive(Clone, Copy, PartialEq)]
enum Store {
    Sqlite,
    OpenSearch,
}

#[derive(Clone, Copy, PartialEq)]
enum Journal {
    Local,
    Kafka,
}

#[test]
fn sqlite_with_the_local_journal() {
    released()
        .iter()
        .for_each(|binary| carries_over(binary, Store::Sqlite, Journal::Local));
}

#[test]
fn sqlite_with_the_journal_in_kafka() {
    released()
        .iter()
        .for_each(|binary| carries_over(binary, Store::Sqlite, Journal::Kafka));
}

#[test]
fn opensearch_with_the_local_journal() {
    released()
        .iter()
        .for_each(|binary| carries_over(binary, Store::OpenSearch, Journal::Local));
}

#[test]
fn opensearch_with_the_journal_in_kafka() {
    released()
        .iter()
        .for_each(|binary| carries_over(binary, Store::OpenSearch, Journal::Kafka));
}

/// The load is stopped before each wait for the store. On a busy machine it can outrun OpenSearch,
/// and the wait would never end.
fn carries_over(binary: &Path, store: Store, journal: Journal) {
    let database = create_source();
    let mut pgwake = configure(&database, binary, store, journal).started();
    let first_xid = database.xid();
    let load = MixedWorkload::start(&database.url, 10);
    await_commits(&database, 50);
    let mut outcomes = load.stop();
    pgwake.lines(&["vacuum", "--retain", "0s"]);

    let held = Held::open_all(&database);
    pgwake.wait();
    end(&held, Ends::BeforeTheKill);
    let as_of = ["query", "accounts", "--as-of", &database.lsn()];
    pgwake.wait();
    let old_accounts = sorted(pgwake.json(&as_of));

    let load = MixedWorkload::start(&database.url, 20);
    await_feed_under_load(&pgwake, &database);
    pgwake.kill();
    let past = Past::copy_of(&pgwake);
    let old_version = version_member(&pgwake);
    end(&held, Ends::WhileNothingRuns);
    await_commits(&database, 20);
    upgrade(&mut pgwake, &SECRETS);
    await_commits(&database, 50);
    outcomes.extend(load.stop());
    assert_open_in_journal(&past, &held);
    pgwake.wait();
    assert_still_hidden(&pgwake, &held);

    let load = MixedWorkload::start(&database.url, 30);
    await_commits(&database, 20);
    end(&held, Ends::AfterTheUpgrade);
    await_commits(&database, 20);
    outcomes.extend(load.stop());
    outcomes.extend(held.iter().map(|held| (held.xid, held.commits)));
    let xids = first_xid..database.xid();

    assert_in_sync(&pgwake, &database);
    let new_version = version_member(&pgwake);
    assert_topics_match_replay(&pgwake, |value| {
        value.replacen(&old_version, &new_version, 1)
    });
    past.assert_same_replay(&pgwake);
    past.assert_audit_kept(&pgwake);
    assert_audit_complete(&pgwake, &database, xids, &outcomes);
    assert!(
        sorted(pgwake.json(&as_of)) == old_accounts,
        "{as_of:?} gives other rows"
    );

    // Vacuum now judges versions that the released binary staged, by outcomes that today's saw.
    pgwake.lines(&["vacuum", "--retain", "0s"]);
    pgwake.assert_equal(&masked_session(&database), &MixedWorkload::TABLES);
    pgwake.stop();
    assert_nothing_in_clear(&pgwake);
    // It would not know all that the masks cover by now.
    let today = std::mem::replace(&mut pgwake.binary, binary.into());
    assert_mentions(
        &pgwake.error(&["replay"]),
        &["format version 2", "newer pgwake"],
    );
    pgwake.binary = today;
    if journal == Journal::Kafka {
        assert_resumes_from_kafka_alone(&mut pgwake, &database);
    }
    assert_eq!(
        pgwake.job_steps(),
        [""; 0],
        "a repair or a backfill could have hidden a bug"
    );
}

/// Most of these flags differ from their defaults, so that it shows if one is forgotten.
fn configure(database: &Database, binary: &Path, store: Store, journal: Journal) -> Pgwake {
    let mut pgwake = Pgwake::new(&database.url, &["--retain", "1h"]).with_feed(&brokers());
    pgwake.binary = binary.into();
    pgwake.add(&[
        "--topic-partitions",
        "3",
        "--transaction-topic",
        "--aborts-topic",
    ]);
    pgwake.add(&MASKS);
    pgwake.add(&SECRETS);
    if journal == Journal::Kafka {
        pgwake.add(&["--journal", "kafka"]);
    }
    if store == Store::OpenSearch {
        pgwake.add(&["--index-refresh", "400ms"]);
        pgwake = pgwake.with_opensearch(Search::shared());
    }
    pgwake
}

/// Returns once the feed is sending the load's commits, so that a kill finds it at work.
fn await_feed_under_load(pgwake: &Pgwake, database: &Database) {
    await_commits(database, 50);
    let goal = position(&database.lsn());
    eventually("the feed sends the load", || {
        let status = pgwake.status();
        let stages = status["stages"].as_array().unwrap();
        let feed = stages
            .iter()
            .find(|stage| stage["stage"] == "feed")
            .unwrap();
        position(feed["position"].as_str().unwrap()) >= goal
    });
}

fn end(held: &[Held], now: Ends) {
    held.iter()
        .filter(|held| held.ends == now)
        .for_each(Held::end);
}

/// Proves that the kill met what it was meant to: unfinished work in the journal and the store.
fn assert_open_in_journal(past: &Past, held: &[Held]) {
    let staged = past.staged_xids();
    for Held { xid, kind, .. } in held.iter().filter(|held| held.ends != Ends::BeforeTheKill) {
        assert!(
            staged.contains(xid),
            "{kind:?} xid {xid} was not staged: {staged:?}"
        );
        let state = if *kind == Kind::Streamed {
            "in_progress"
        } else {
            "prepared"
        };
        assert_eq!(past.xid_state(*xid), state, "{kind:?} xid {xid}");
    }
}

/// Today's binary shows no row of a transaction that is still open.
fn assert_still_hidden(pgwake: &Pgwake, held: &[Held]) {
    let entries = pgwake.json(&["query", "entries"]);
    for Held { xid, kind, .. } in held
        .iter()
        .filter(|held| held.ends == Ends::AfterTheUpgrade)
    {
        assert!(
            entries.iter().all(|row| row["xid"] != *xid),
            "{kind:?} xid {xid} is visible"
        );
    }
}

/// The store and the topics equal the source, with its masks applied.
fn assert_in_sync(pgwake: &Pgwake, database: &Database) {
    let source = masked_session(database);
    pgwake.assert_equal(&source, &MixedWorkload::TABLES);
    assert_topics_equal(pgwake, &source);
}

/// Of the workload's transactions, the audit has just those that did not commit. The workload does
/// not know the xids of its savepoints, so the whole list is compared with Postgres's commit log.
fn assert_audit_complete(
    pgwake: &Pgwake,
    database: &Database,
    xids: Range<u64>,
    outcomes: &BTreeMap<u64, bool>,
) {
    let entries = audit(pgwake);
    for (xid, committed) in outcomes {
        assert_eq!(
            entries.contains_key(xid),
            !committed,
            "xid {xid}, committed: {committed}"
        );
    }
    let Range { start, end } = xids;
    let aborted = database.column(&format!(
        "SELECT x FROM generate_series({start}, {end} - 1) x
         WHERE pg_xact_status(x::text::xid8) = 'aborted' ORDER BY x"
    ));
    let listed: Vec<String> = entries
        .range(start..end)
        .map(|(xid, _)| xid.to_string())
        .collect();
    assert_eq!(
        listed, aborted,
        "the audit differs from Postgres's commit log"
    );
    assert_eq!(
        announced_aborts(pgwake),
        Vec::from_iter(entries.into_keys()),
        "the aborts topic"
    );
}

/// No file, the log among them, has a masked value or the key.
fn assert_nothing_in_clear(pgwake: &Pgwake) {
    for secret in [CLEAR, HASH_KEY] {
        let files = pgwake.files_with(secret);
        assert!(files.is_empty(), "{secret:?} is in {files:?}");
    }
}

/// A new directory reads the whole journal from Kafka, where each binary wrote a part of it.
fn assert_resumes_from_kafka_alone(pgwake: &mut Pgwake, database: &Database) {
    std::fs::remove_dir_all(pgwake.dir()).unwrap();
    database.sql("INSERT INTO entries DEFAULT VALUES");
    pgwake.start();
    assert_in_sync(pgwake, database);
    pgwake.stop();
    assert_nothing_in_clear(pgwake);
}

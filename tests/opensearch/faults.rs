//! Kills, restarts, a lost index, and requests that fail or come late.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{
    Database, FaultProxy, Node, Pgwake, Request, Search, assert_mentions, eventually,
};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text)";

/// Moves money between two tables, a little at a time or from hundreds of accounts; one in three of
/// those is rolled back.
const TRANSFERS: &str = "\\set from random(1, 1500)
\\set to random(1, 10)
\\set kind random(1, 120)
\\set last :from + case when :kind > 3 then 0 else 499 end
BEGIN;
UPDATE banks SET balance = balance + :last - :from + 1 WHERE id = :to;
UPDATE accounts SET balance = balance - 1 WHERE id IN (SELECT id FROM accounts WHERE id \
    BETWEEN :from AND :last ORDER BY id FOR UPDATE);
\\if :kind = 1
ROLLBACK;
\\elif :kind = 2
PREPARE TRANSACTION 'transfer-:client_id';
COMMIT PREPARED 'transfer-:client_id';
\\else
COMMIT;
\\endif
";

pub fn lose_index(pgwake: &Pgwake) {
    for suffix in ["", "-wal", "-shm"] {
        let _ = std::fs::remove_file(pgwake.dir().join(format!("store.sqlite{suffix}")));
    }
}

#[test]
fn every_aggregation_gives_the_constant_total_across_kills_a_lost_index_and_a_node_restart() {
    let database = Database::new(
        "CREATE TABLE accounts (id int PRIMARY KEY, balance int); \
                        INSERT INTO accounts SELECT g, 100 FROM generate_series(1, 2000) g;
         CREATE TABLE banks (id int PRIMARY KEY, balance int); INSERT INTO banks SELECT g, \
             0 FROM generate_series(1, 10) g",
    );
    let mut node = Node::new();
    let (search, flags) = (
        node.search(),
        [
            "--store",
            &node.search().url,
            "--naptime",
            "1s",
            "--retain",
            "3s",
        ],
    );
    let mut pgwake = Pgwake::new(&database.url, &flags)
        .with_opensearch(search.clone())
        .started();
    database
        .cluster()
        .write("transfers.sql", TRANSFERS.as_bytes());
    let arguments = [
        "--no-vacuum",
        "--client=3",
        "--time=45",
        "--rate=60",
        "--file=transfers.sql",
    ];
    let mut pgbench = database
        .cluster()
        .tool("pgbench")
        .args(arguments)
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let path = format!(
        "{},{}/_search?allow_partial_search_results=false",
        pgwake.alias("accounts"),
        pgwake.alias("banks")
    );
    let done = AtomicBool::new(false);
    let states = std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let body =
                json!({"size": 0, "aggs": {"all": {"stats": {"field": "balance"}}}}).to_string();
            let mut states = std::collections::HashSet::new();
            // Bounded, in case the other thread fails.
            for _ in (0..4000).take_while(|_| !done.load(SeqCst)) {
                std::thread::sleep(Duration::from_millis(40));
                let Some((200, answer)) = search.raw("POST", &path, body.as_bytes()) else {
                    continue;
                };
                let answer: Value = serde_json::from_slice(&answer).unwrap();
                let all = &answer["aggregations"]["all"];
                assert!(
                    all["sum"] == 200_000.0 && all["count"] == 2010,
                    "a torn transaction: {answer}"
                );
                states.insert(all["max"].to_string());
            }
            states.len()
        });
        let mut random = fastrand::Rng::with_seed(9);
        for round in 0.. {
            std::thread::sleep(Duration::from_millis(random.u64(300..3000)));
            match round {
                5 => {
                    node.kill();
                    node.start();
                }
                _ if round > 10 && pgbench.try_wait().unwrap().is_some() => break,
                _ => {
                    pgwake.kill();
                    if round % 4 == 3 {
                        lose_index(&pgwake);
                    }
                    pgwake.start();
                }
            }
        }
        pgwake.wait();
        done.store(true, SeqCst);
        reader.join().unwrap()
    });
    assert!(
        pgbench.wait().unwrap().success() && states > 2,
        "the reader saw {states} states"
    );
    assert_mentions(&pgwake.log(), &["building the local index again"]);
    pgwake.assert_equal(&database, &["accounts", "banks"]);
    pgwake.lines(&["vacuum", "--retain", "0s"]);
    assert_eq!(
        search.count(
            &format!("{}-versions.*", pgwake.prefix),
            json!({"match_all": {}})
        ),
        2010
    );
}

#[test]
fn a_lost_index_comes_back_from_the_cluster_without_what_was_shipped_after_its_state() {
    let database = Database::new(&format!(
        "{TABLE}; ALTER TABLE t ALTER v SET STORAGE EXTERNAL; INSERT INTO t SELECT g, \
         repeat('x', 3000) FROM generate_series(1, 400) g"
    ));
    let (refuses_state, held) = (
        Arc::new(AtomicBool::new(false)),
        Mutex::new(None::<Request>),
    );
    let refuses = refuses_state.clone();
    // A creation that the killed process sent reaches the node while the index is being built.
    let fault_proxy = FaultProxy::new(None, move |request| {
        if refuses.load(SeqCst) && request.path.contains("/_refresh") {
            return (503, Vec::new());
        }
        if refuses.load(SeqCst) && request.path.contains("_bulk") {
            let lines: Vec<&str> = request.body.lines().collect();
            let late = format!(
                "{}\n{}\n",
                lines[lines.len() - 2].replacen(r#""_id":""#, r#""_id":"9"#, 1),
                lines[lines.len() - 1]
            );
            *held.lock().unwrap() = Some(Request {
                body: late,
                ..request.clone()
            });
        }
        let answer = request.forward();
        if request.path.contains("/_search") {
            held.lock()
                .unwrap()
                .take()
                .iter()
                .for_each(|late| drop(late.forward()));
        }
        answer
    });
    let mut pgwake = Pgwake::follow(
        &database,
        &["--store", &fault_proxy.url(), "--journal-max-size", "600kB"],
    );
    database.transaction(
        "DELETE FROM t WHERE id = 1; INSERT INTO t VALUES (0)",
        "PREPARE TRANSACTION 'g'",
    );
    eventually("the journal is trimmed", || {
        pgwake.wait();
        pgwake.status()["retained"]["has_first_copy"] == false
    });
    refuses_state.store(true, SeqCst);
    database.sql("UPDATE t SET id = -id WHERE id BETWEEN 2 AND 9");
    eventually("the writes are shipped, and not recorded", || {
        pgwake.log().contains("_refresh")
    });
    pgwake.kill();
    lose_index(&pgwake);
    refuses_state.store(false, SeqCst);
    database.sql("COMMIT PREPARED 'g'");
    pgwake = pgwake.started();
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(pgwake.vacuum(), [0, 9, 0, 0]);
    assert_eq!(
        Search::shared().count(
            &format!("{}-versions.*", pgwake.prefix),
            json!({"match_all": {}})
        ),
        400
    );
}

#[test]
fn failed_items_and_requests_are_tried_again_and_long_keys_stay_apart() {
    let database = Database::shared("CREATE TABLE t (a text, b text, PRIMARY KEY (a, b))");
    let bulks = Arc::new(AtomicUsize::new(0));
    let count = bulks.clone();
    let fault_proxy = FaultProxy::new(None, move |request| {
        match request
            .path
            .contains("_bulk")
            .then(|| count.fetch_add(1, SeqCst))
        {
            Some(0) => (429, Vec::new()),
            // The first item never reaches the node.
            Some(1) => {
                let rest = Request {
                    body: request.body.splitn(3, '\n').nth(2).unwrap().into(),
                    ..request.clone()
                };
                let mut answer: Value = serde_json::from_slice(&rest.forward().1).unwrap();
                answer["items"].as_array_mut().unwrap().insert(
                    0,
                    json!({"index": {
                        "status": 429,
                        "error": {"type": "rejected_execution_exception"},
                    }}),
                );
                (200, answer.to_string().into())
            }
            // It is done, and the answer is lost.
            Some(2) => (502, request.forward().1),
            _ => request.forward(),
        }
    });
    let pgwake = Pgwake::follow(&database, &["--store", &fault_proxy.url()]);
    database.sql(
        "INSERT INTO t VALUES (repeat('k', 600), '1'), (repeat('k', 600), '2'), ('x_y', 'z'), \
         ('x', 'y_z')",
    );
    pgwake.assert_equal(&database, &["t"]);
    assert_eq!(bulks.load(SeqCst), 4);
}

#[test]
fn a_request_that_comes_late_revives_nothing() {
    let database = Database::new(TABLE);
    let sent = Arc::new(Mutex::new(Vec::new()));
    let record = sent.clone();
    let fault_proxy = FaultProxy::new(None, move |request| {
        if request.path.contains("_bulk") || request.path.contains("_doc/state?") {
            record.lock().unwrap().push(request.clone());
        }
        request.forward()
    });
    let (mut pgwake, search) = (
        Pgwake::follow(&database, &["--store", &fault_proxy.url()]),
        Search::shared(),
    );
    search.call(
        "PUT",
        &format!("{}/_settings", pgwake.alias("t")),
        json!({"index.gc_deletes": "0s"}),
    );
    let repeat_all = |pgwake: &Pgwake| {
        sent.lock()
            .unwrap()
            .iter()
            .rev()
            .for_each(|request| drop(request.forward()));
        search.call(
            "POST",
            &format!("{}/_refresh", pgwake.alias("t")),
            Value::Null,
        );
        pgwake.assert_equal(&database, &["t"]);
    };
    for step in [
        "INSERT INTO t VALUES (1), (2)",
        "BEGIN; DELETE FROM t WHERE id = 1; PREPARE TRANSACTION 'g'",
        "ROLLBACK PREPARED 'g';\nDELETE FROM t WHERE id = 1",
    ] {
        database.sql(step);
        pgwake.wait();
        repeat_all(&pgwake);
    }
    assert_eq!(pgwake.vacuum(), [0, 1, 0, 1]);
    std::thread::sleep(Duration::from_secs(1));
    repeat_all(&pgwake);
    assert_eq!(
        search.count(
            &format!("{}-versions.*", pgwake.prefix),
            json!({"match_all": {}})
        ),
        1
    );
    pgwake.kill();
    lose_index(&pgwake);
    pgwake.started().assert_equal(&database, &["t"]);
}

#[test]
fn any_other_refusal_is_a_halt_with_its_cause_and_nothing_lost() {
    let database = Database::shared(&format!("{TABLE}; INSERT INTO t VALUES (1)"));
    let (mut pgwake, search) = (Pgwake::follow(&database, &[]), Search::shared());
    let index = format!("{}-*-1", pgwake.prefix);
    search.call("POST", &format!("{index}/_close"), Value::Null);
    database.sql("UPDATE t SET v = 'b'");
    assert_mentions(&pgwake.halt(), &["public.t", "closed", "remedy"]);
    search.call("POST", &format!("{index}/_open"), Value::Null);
    pgwake = pgwake.started();
    pgwake.assert_equal(&database, &["t"]);

    pgwake.stop();
    search.call("DELETE", &format!("{}-state", pgwake.prefix), Value::Null);
    lose_index(&pgwake);
    pgwake.started().assert_equal(&database, &["t"]);
}

#[test]
fn an_index_that_is_lost_again_while_it_takes_writes_back_gives_no_id_twice() {
    let database = Database::new(TABLE);
    let refusing = Arc::new(AtomicBool::new(false));
    let refuses = refusing.clone();
    // The refresh of single indexes comes between a round's writes and its state.
    let fault_proxy = FaultProxy::new(None, move |request| {
        if refuses.load(SeqCst) && request.path.ends_with("1/_refresh") {
            (503, Vec::new())
        } else {
            request.forward()
        }
    });
    let mut pgwake = Pgwake::follow(&database, &["--store", &fault_proxy.url()]);
    refusing.store(true, SeqCst);
    database.sql("INSERT INTO t VALUES (1), (2)");
    // First the rows are shipped, then they are taken back.
    for _ in 0..2 {
        let logged = pgwake.log().len();
        eventually("the writes are shipped, and not recorded", || {
            pgwake.log()[logged..].contains("_refresh")
        });
        pgwake.kill();
        lose_index(&pgwake);
        pgwake.start();
    }
    refusing.store(false, SeqCst);
    pgwake.assert_equal(&database, &["t"]);
}

#[test]
fn an_outage_holds_no_snapshot_on_the_source_and_stops_no_look_at_the_catalog() {
    let database = Database::shared(&format!(
        "{TABLE}; ALTER TABLE t ALTER v SET STORAGE EXTERNAL, ADD n int; \
         INSERT INTO t VALUES (1, repeat('a', 9000))"
    ));
    let is_away = Arc::<AtomicBool>::default();
    let refuses = is_away.clone();
    let fault_proxy = FaultProxy::new(None, move |request| {
        if refuses.load(SeqCst) {
            (503, Vec::new())
        } else {
            request.forward()
        }
    });
    let pgwake = Pgwake::follow(
        &database,
        &["--store", &fault_proxy.url(), "--verify-every", "200ms"],
    );
    pgwake.expect_repairs(&["public.u: it joined", "public.w: it joined"]);
    let read = pgwake.arm("table-read").reached();
    is_away.store(true, SeqCst);
    drop(read);
    // Apply now waits for the TOAST value.
    database.sql("UPDATE t SET n = 1");
    for table in ["u", "w"] {
        database.sql(&format!(
            "CREATE TABLE {table} (id int PRIMARY KEY); INSERT INTO {table} VALUES (1)"
        ));
        eventually("the poll finds it", || {
            pgwake
                .log()
                .contains(&format!("backfill of public.{table} waits"))
        });
    }
    eventually("a verification gives up", || {
        pgwake.log().contains("cannot verify")
    });
    assert_eq!(
        database
            .followers("backend_type = 'client backend' AND xact_start < now() - interval '3s'"),
        0
    );
    is_away.store(false, SeqCst);
    pgwake.assert_equal(&database, &["t", "u", "w"]);
}

#[test]
fn apply_holds_no_lock_while_it_waits_for_toast_values_and_gets_them_in_bulk() {
    let database = Database::shared(&format!(
        "{TABLE}; ALTER TABLE t ALTER v SET STORAGE EXTERNAL, ADD n int;
         INSERT INTO t SELECT g, g || repeat('a', 3000) FROM generate_series(1, 100) g"
    ));
    let is_away = Arc::new(AtomicBool::new(true));
    let answered = Arc::new(AtomicUsize::new(0));
    let refuses = is_away.clone();
    let count = answered.clone();
    let fault_proxy = FaultProxy::new(None, move |request| {
        if request.path.contains("_mget") {
            if refuses.load(SeqCst) {
                return (503, Vec::new());
            }
            count.fetch_add(1, SeqCst);
        }
        request.forward()
    });
    let mut pgwake = Pgwake::follow(&database, &["--store", &fault_proxy.url()]);
    let store = pgwake.sqlite();
    eventually("the rows have left the file", || {
        let sql = "SELECT count(*) FROM pgwake_documents";
        store
            .query_row(sql, [], |row| row.get::<_, i64>(0))
            .unwrap()
            == 0
    });
    database.transaction("INSERT INTO t VALUES (0); UPDATE t SET n = id", "COMMIT");
    eventually("apply waits for the rows", || {
        pgwake.log().contains("_mget")
    });

    // With apply's transaction open, this would time out.
    let writer = rusqlite::Connection::open(pgwake.dir().join("store.sqlite")).unwrap();
    writer.execute_batch("BEGIN IMMEDIATE; ROLLBACK").unwrap();
    drop((store, writer));
    // It stops in the middle of the transaction, and resumes there.
    pgwake.stop();
    is_away.store(false, SeqCst);
    pgwake = pgwake.started();
    pgwake.wait();
    assert_eq!(answered.load(SeqCst), 1);
    pgwake.assert_equal(&database, &["t"]);
}

//! Blocks on writes, and a proxy that takes only small requests.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::support::{Database, FaultProxy, Pgwake, Search, assert_mentions, eventually};

fn apply(pgwake: &Pgwake) -> Value {
    let status = pgwake.status();
    let mut all = status["stage_states"].as_array().unwrap().iter();
    all.find(|each| each["stage"] == "apply").unwrap().clone()
}

#[track_caller]
fn await_apply(pgwake: &Pgwake, state: &str, cause: &str) {
    eventually(&format!("apply is {state}: {cause}"), || {
        let found = apply(pgwake);
        found["state"] == state && found["cause"].to_string().contains(cause)
    });
}

#[test]
fn a_block_on_writes_is_waited_out_even_where_a_halt_would_exit() {
    let database = Database::shared("CREATE TABLE t (id int PRIMARY KEY, v text)");
    // A block on the shared cluster would stop every other test, so the proxy plays that one.
    let blocked = Arc::new(Mutex::new(None::<&str>));
    let seen = blocked.clone();
    let proxy = FaultProxy::new(None, move |request| match *seen.lock().unwrap() {
        Some(part) if request.method != "GET" && request.path.contains(part) => {
            let reason = "blocked by: [FORBIDDEN/13/cluster read-only / allow delete (api)];";
            let error = json!({"error": {"type": "cluster_block_exception", "reason": reason}});
            (403, error.to_string().into())
        }
        _ => request.forward(),
    });
    let pgwake = Pgwake::follow(&database, &["--store", &proxy.url()]);
    let mut ids = 1..;
    let mut insert = || database.sql(&format!("INSERT INTO t VALUES ({})", ids.next().unwrap()));

    for (index, block, id) in [
        ("*-1", "write", "/8/"),
        ("state", "write", "/8/"),
        ("*-1", "read_only", "/5/"),
    ] {
        let set = |on: bool| {
            let path = format!("{}-{index}/_settings", pgwake.prefix);
            Search::shared().call("PUT", &path, json!({format!("index.blocks.{block}"): on}));
        };
        set(true);
        insert();
        await_apply(&pgwake, "retrying", id);
        set(false);
        pgwake.assert_equal(&database, &["t"]);
    }
    for part in ["_bulk", "_refresh", "_aliases"] {
        *blocked.lock().unwrap() = Some(part);
        insert();
        await_apply(&pgwake, "retrying", part);
        // A pause does not wait for the cluster.
        pgwake.lines(&["pause", "apply"]);
        *blocked.lock().unwrap() = None;
        pgwake.lines(&["resume", "apply"]);
        pgwake.assert_equal(&database, &["t"]);
    }
    assert_eq!(apply(&pgwake)["state"], "running");
}

#[test]
fn requests_shrink_to_what_a_proxy_takes_and_only_a_single_large_document_halts() {
    const LIMIT: usize = 20_000;
    let columns: String = (0..400).map(|nth| format!(", column_{nth} int")).collect();
    let database = Database::shared(&format!(
        "CREATE TABLE wide (id int PRIMARY KEY{columns});
         CREATE TABLE t (id int PRIMARY KEY, n int, v text);
         ALTER TABLE t ALTER v SET STORAGE EXTERNAL;
         INSERT INTO t SELECT g, 0, repeat(md5(g::text), 70) FROM generate_series(1, 500) g"
    ));
    let largest_state = Arc::new(AtomicUsize::new(0));
    let seen = largest_state.clone();
    let proxy = FaultProxy::new(None, move |request| {
        if request.path.contains("_doc/state") {
            seen.fetch_max(request.body.len(), SeqCst);
        }
        request.forward()
    });
    proxy.body_bytes_max.store(LIMIT, SeqCst);
    let flags = ["--store", &proxy.url(), "--on-halt", "park"];
    let pgwake = Pgwake::follow(&database, &flags);
    assert!(largest_state.load(SeqCst) > LIMIT);
    // Each needs its TOAST value from the cluster.
    database.sql("UPDATE t SET n = 1");
    pgwake.assert_equal(&database, &["t"]);
    let refusals = pgwake.log().matches("refused a request").count();
    assert!((1..20).contains(&refusals), "{refusals}");

    // It is more than the sockets' buffers take, so the proxy hangs up in the middle.
    database.sql("INSERT INTO t VALUES (0, 0, repeat('x ', 3000000)), (-1, 0, 'small')");
    await_apply(&pgwake, "halted", "of public.t with status 413");
    assert_mentions(&pgwake.error(&["wait"]), &["apply halted", "proxy"]);
    proxy.body_bytes_max.store(usize::MAX, SeqCst);
    pgwake.lines(&["resume", "apply"]);
    pgwake.assert_equal(&database, &["t"]);
}

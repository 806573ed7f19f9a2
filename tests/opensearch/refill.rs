//! Changes of shape: which of them need a new index, and what searches see while it is filled.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};

use crate::faults::lose_index;
use crate::support::{
    Database, Failpoint, FaultProxy, Pgwake, Request, Search, Session, assert_mentions, eventually,
};

/// The one index behind the table's alias.
#[track_caller]
fn index_of(pgwake: &Pgwake, table: &str) -> String {
    let [index] = &Search::shared().indexes(&pgwake.alias(table))[..] else {
        panic!("the alias of {table} is not on one index");
    };
    index.clone()
}

/// The cluster has these tables' indexes, the state's, and no other.
#[track_caller]
fn assert_only_indexes(pgwake: &Pgwake, tables: &[&str]) {
    let mut expected: Vec<String> = tables.iter().map(|table| index_of(pgwake, table)).collect();
    expected.push(format!("{}-state", pgwake.prefix));
    expected.sort();
    let mut found = Search::shared().indexes(&format!("{}-*", pgwake.prefix));
    found.sort();
    assert_eq!(found, expected);
}

/// A search finds as many rows of `t` as a condition does on the source.
#[track_caller]
fn assert_finds(pgwake: &Pgwake, database: &Database, query: Value, condition: &str) {
    let found = Search::shared().count(&pgwake.alias("t"), query);
    let expected = database.value(&format!("SELECT count(*) FROM t WHERE {condition}"));
    assert_eq!(found.to_string(), expected, "{condition}");
}

#[test]
fn only_a_change_that_would_make_searches_wrong_gets_a_new_index() {
    let database = Database::shared(
        "CREATE TYPE mood AS ENUM ('sad', 'fine');
         CREATE TABLE t (id int PRIMARY KEY, price int, name varchar(9), mood mood, old text,
                         own int);
         INSERT INTO t SELECT g, g % 10, 'n' || g, (enum_range(NULL::mood))[g % 2 + 1], 'x', g
             FROM generate_series(1, 40) g",
    );
    let mut pgwake = Pgwake::new(&database.url, &["--index-template", "own.json"]);
    let own = json!({"tables": {"t": {"fields": {"own": {"type": "keyword"}}}}});
    std::fs::write(pgwake.dir().with_file_name("own.json"), own.to_string()).unwrap();
    pgwake = pgwake.started();
    let search = Search::shared();
    let mine = format!("{}_mine", pgwake.prefix);
    let filter = json!({"range": {"id": {"lt": 5}}});
    let path = format!("{}/_alias/{mine}", index_of(&pgwake, "t"));
    search.call("PUT", &path, json!({"filter": filter}));

    let mut id = 100;
    let mut change = |ddl: &str, is_refilled: bool, query: Value, condition: &str| {
        let before = index_of(&pgwake, "t");
        // Only a rewrite has the source read.
        pgwake.expect_repairs(if ddl.contains("USING") {
            &["public.t"]
        } else {
            &[]
        });
        database.sql(ddl);
        id += 1;
        database.sql(&format!("INSERT INTO t (id) VALUES ({id})"));
        pgwake.assert_equal(&database, &["t"]);
        assert_finds(&pgwake, &database, query, condition);
        assert_eq!(index_of(&pgwake, "t") != before, is_refilled, "{ddl}");
        assert_only_indexes(&pgwake, &["t"]);
    };
    let term = |field: &str, value: Value| json!({"term": {field: value}});
    change(
        "ALTER TABLE t ADD note text, DROP old, ALTER name TYPE text;
         ALTER TYPE mood ADD VALUE 'glad';
         UPDATE t SET note = 'hi', mood = 'glad' WHERE id < 4",
        false,
        json!({"match": {"note": "hi"}}),
        "note = 'hi'",
    );
    change(
        "ALTER TABLE t ALTER id TYPE bigint USING id, ALTER own TYPE numeric USING own",
        false,
        term("own", json!("7")),
        "own = 7",
    );
    change(
        "ALTER TABLE t ALTER price TYPE numeric USING price;
         UPDATE t SET price = 9.99 WHERE id = 9",
        true,
        term("price", json!(9)),
        "price = 9",
    );
    change(
        "ALTER TABLE t RENAME name TO title",
        true,
        term("title.keyword", json!("n7")),
        "title = 'n7'",
    );
    change(
        "ALTER TABLE t ADD stock int DEFAULT 5",
        true,
        term("stock", json!(5)),
        "stock = 5",
    );
    change(
        "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'",
        true,
        term("mood", json!("blue")),
        "mood = 'blue'",
    );
    change(
        "ALTER TABLE t DROP note;
         INSERT INTO t (id) VALUES (0);
         ALTER TABLE t ADD note text",
        true,
        json!({"exists": {"field": "note"}}),
        "note IS NOT NULL",
    );
    let moved = search.call("GET", &format!("_alias/{mine}"), Value::Null);
    let moved = &moved[index_of(&pgwake, "t")]["aliases"][&mine];
    assert_eq!(moved["filter"], filter);

    // The rows are still stored in the shapes that they were written in.
    pgwake.lines(&["verify"]);
    let index = index_of(&pgwake, "t");
    pgwake.kill();
    lose_index(&pgwake);
    database.sql("UPDATE t SET stock = 6 WHERE id < 20");
    pgwake = pgwake.started();
    pgwake.assert_equal(&database, &["t"]);
    pgwake.lines(&["verify"]);
    assert_eq!(index_of(&pgwake, "t"), index);
}

/// Sets its flag when it is dropped, so that a failure ends the other threads.
struct Done<'a>(&'a AtomicBool);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

const ROWS: u32 = 4500;

/// Moves money from `t` to `bank` until `done`. Some transactions are streamed and rolled back.
fn transfer(url: &str, done: &AtomicBool) {
    let session = Session::open(url);
    let mut random = fastrand::Rng::with_seed(3);
    while !done.load(SeqCst) {
        let id = random.u32(100..ROWS - 400);
        session.sql(&match random.u32(..60) {
            0 => format!(
                "BEGIN; UPDATE t SET balance = 0 WHERE id BETWEEN {id} AND {id} + 399; ROLLBACK"
            ),
            _ => format!(
                "BEGIN; UPDATE t SET balance = balance - 1 WHERE id = {id}; \
                 UPDATE bank SET balance = balance + 1; COMMIT"
            ),
        });
        std::thread::sleep(Duration::from_millis(40));
    }
}

/// Searches both tables until `done`. Every answer must have each row once, and the same total.
fn watch(aliases: &str, done: &AtomicBool) {
    let body = json!({"size": 0, "aggs": {"all": {"stats": {"field": "balance"}}}});
    let search = Search::shared();
    while !done.load(SeqCst) {
        let answer = search.call("POST", &format!("{aliases}/_search"), body.clone());
        let all = &answer["aggregations"]["all"];
        assert!(
            all["count"] == ROWS + 1 && all["sum"] == f64::from(ROWS * 10),
            "{answer}"
        );
        std::thread::sleep(Duration::from_millis(30));
    }
}

/// Writes to the newest index of a refill as a round does that is cut short: it creates one version
/// and ends another. Returns that index.
fn add_unrecorded_writes(pgwake: &Pgwake) -> String {
    let search = Search::shared();
    let index = search.indexes(&format!("{}-*-r*", pgwake.prefix));
    let index = index.into_iter().max().unwrap();
    let path = format!("{index}/_doc/60");
    let mut ended = search.call("GET", &path, Value::Null)["_source"].take();
    ended["pgwake"]["sequence"] = json!(1_u64 << 40);
    let mut created = ended.clone();
    created["balance"] = json!(0);
    created["pgwake"]["id"] = json!(9_000_000);
    for (field, value) in [("xmax", 3), ("xmax_top", 3), ("xmax_at", 1)] {
        ended["pgwake"][field] = json!(value);
    }
    search.call("PUT", &path, ended);
    search.call("PUT", &format!("{index}/_doc/9000000"), created);
    index
}

#[test]
fn a_refill_under_writes_survives_kills_vacuum_late_requests_and_another_change() {
    let database = Database::new(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, balance int, a text, big text);
         ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
         INSERT INTO t SELECT g, 10, 'a' || g, CASE WHEN g < 9 THEN repeat('b', 3000) END
             FROM generate_series(1, {ROWS}) g;
         CREATE TABLE bank (id int PRIMARY KEY, balance int); INSERT INTO bank VALUES (1, 0);
         CREATE TABLE other (id int PRIMARY KEY)"
    ));
    // Keeps the last of the copies, and every change of aliases.
    let sent = Arc::new(Mutex::new((None, Vec::<Request>::new())));
    let record = sent.clone();
    let fault_proxy = FaultProxy::new(None, move |request| {
        let answer = request.forward();
        if request.path.ends_with("_aliases") {
            record.lock().unwrap().1.push(request.clone());
        } else if request.body.contains(r#""b":"a50""#) && request.body.len() > 50_000 {
            record.lock().unwrap().0 = Some(request.clone());
        }
        answer
    });
    let repeat_all = || {
        let (copy, mut aliases) = sent.lock().unwrap().clone();
        copy.iter().for_each(|copy| drop(copy.forward()));
        // The first had no fence to find.
        for request in aliases.split_off(1) {
            assert_eq!(request.forward().0, 404, "{}", request.body);
        }
    };
    let mut pgwake = Pgwake::follow(&database, &["--store", &fault_proxy.url()]);
    let search = Search::shared();
    let first = index_of(&pgwake, "t");
    let aliases = format!("{},{}", pgwake.alias("t"), pgwake.alias("bank"));
    let done = AtomicBool::new(false);
    let url = database.url.clone();
    std::thread::scope(|scope| {
        let _done = Done(&done);
        scope.spawn(|| transfer(&url, &done));
        scope.spawn(|| watch(&aliases, &done));
        // Kills at `point`, and has the next run stop at `next`.
        let kill_at = |pgwake: &mut Pgwake, point: Failpoint, next: &str| {
            let point = point.reached();
            pgwake.kill();
            drop(point);
            let next = pgwake.arm(next);
            pgwake.start();
            next
        };

        let planned = pgwake.arm("refill-planned");
        database.sql("ALTER TABLE t RENAME a TO b");
        let read = kill_at(&mut pgwake, planned, "refill-read");
        let mut sent = kill_at(&mut pgwake, read, "refill-sent");
        // The wait uses up the step's time, so it sends one wave.
        let read = pgwake.arm("refill-read").reached();
        assert_mentions(
            &pgwake.error(&["wait", "--timeout", "1s"]),
            &["public.t has 0 of"],
        );
        drop(read);
        sent = sent.reached();

        // The first rows are in the new index, unrecorded. They now change, and are vacuumed.
        pgwake.kill();
        drop(sent);
        assert_mentions(
            &pgwake.lines(&["status"]).join("\n"),
            &["refill    public.t", "column \"b\" was renamed"],
        );
        assert_mentions(&pgwake.error(&["wait", "--timeout", "1s"]), &["behind"]);
        let read = pgwake.arm("refill-read");
        pgwake.start();
        let mut read = read.reached();
        database.sql(&format!(
            "UPDATE t SET b = 'new' WHERE id IN (1, 50, {ROWS}); INSERT INTO other VALUES (1)"
        ));
        assert_mentions(
            &pgwake.error(&["wait", "--timeout", "1s"]),
            &["public.t has", "in its new index"],
        );
        let sent = pgwake.arm("refill-sent");
        drop(read);
        let sent = sent.reached();
        read = pgwake.arm("refill-read");
        drop(sent);
        read = read.reached();
        // Between two steps, both tables were shipped, and `t` in its old shape.
        assert_eq!(
            search.count(&pgwake.alias("other"), json!({"match_all": {}})),
            1
        );
        assert_eq!(
            search.count(&pgwake.alias("t"), json!({"match": {"a": "new"}})),
            3
        );
        assert_eq!(index_of(&pgwake, "t"), first);
        let status = pgwake.status();
        assert_eq!(status["refills"][0]["phase"], "copying", "{status}");
        assert!(status["refills"][0]["done"].as_u64() > Some(0), "{status}");
        assert_eq!(pgwake.json(&["query", "t", "--where", "b=new"]).len(), 3);
        pgwake.kill();
        drop(read);
        assert!(pgwake.vacuum()[1] >= 3);
        repeat_all();

        // It resumes, and keeps the index that it has begun.
        let indexes = search.indexes(&format!("{}-*", pgwake.prefix));
        let switched = pgwake.arm("refill-switched");
        pgwake.start();
        let shown = kill_at(&mut pgwake, switched, "refill-shown").reached();
        let second = index_of(&pgwake, "t");
        assert!(second != first && indexes.contains(&second));
        assert_eq!(
            search.count(&pgwake.alias("t"), json!({"match": {"b": "new"}})),
            3
        );
        repeat_all();

        // Another change, a third midway, and a lost version index.
        database.sql("ALTER TABLE t ADD c int DEFAULT 7");
        let read = kill_at(&mut pgwake, shown, "refill-read").reached();
        database.sql("ALTER TABLE t RENAME c TO d; UPDATE t SET d = 8 WHERE id < 5");
        let planned = pgwake.arm("refill-planned");
        eventually("apply has the new shape", || {
            pgwake.json(&["query", "t", "--where", "id=1"])[0]["d"] == 8
        });
        drop(read);
        let sent = kill_at(&mut pgwake, planned, "refill-sent").reached();
        pgwake.kill();
        drop(sent);
        lose_index(&pgwake);
        let filling = add_unrecorded_writes(&pgwake);
        pgwake.start();
        pgwake.wait();
        assert_eq!(index_of(&pgwake, "t"), filling);
    });
    pgwake.assert_equal(&database, &["t", "bank", "other"]);
    assert_finds(&pgwake, &database, json!({"term": {"d": 7}}), "d = 7");
    assert_only_indexes(&pgwake, &["t", "bank", "other"]);
    pgwake.lines(&["verify", "t"]);
    pgwake.vacuum();
    let versions = format!("{}-versions.public.t", pgwake.prefix);
    assert_eq!(
        search.count(&versions, json!({"match_all": {}})),
        u64::from(ROWS)
    );
    eventually("no refill is left", || {
        pgwake.status()["refills"] == json!([])
    });
}

/// The state that the cluster has recorded.
fn state(pgwake: &Pgwake) -> (Value, u64) {
    let path = format!("{}-state/_doc/state", pgwake.prefix);
    let document = Search::shared().call("GET", &path, Value::Null);
    let state = serde_json::from_str(document["_source"]["state"].as_str().unwrap());
    (state.unwrap(), document["_version"].as_u64().unwrap())
}

fn change_state(pgwake: &Pgwake, change: impl FnOnce(&mut Value)) {
    let (mut state, version) = state(pgwake);
    change(&mut state);
    let path = format!(
        "{}-state/_doc/state?version_type=external&version={}",
        pgwake.prefix,
        version + 1
    );
    Search::shared().call("PUT", &path, json!({"state": state.to_string()}));
}

#[test]
fn a_field_that_format_1_left_with_its_old_type_is_put_right_and_a_newer_state_is_refused() {
    let database = Database::shared(
        "CREATE TABLE t (id int PRIMARY KEY, price numeric);
         INSERT INTO t VALUES (1, 9), (2, 9.99)",
    );
    // The template stands in for the type that the column had when its field was made.
    let mut pgwake = Pgwake::new(&database.url, &["--index-template", "own.json"]);
    let template = pgwake.dir().with_file_name("own.json");
    let as_for_int = json!({"fields": {"price": {"type": "long", "ignore_malformed": true}}});
    std::fs::write(&template, as_for_int.to_string()).unwrap();
    pgwake = pgwake.started();
    pgwake.stop();
    std::fs::write(&template, "{}").unwrap();
    let (search, nine) = (Search::shared(), json!({"term": {"price": 9}}));
    assert_eq!(search.count(&pgwake.alias("t"), nine.clone()), 2);

    change_state(&pgwake, |state| state["version"] = json!(3));
    assert_mentions(&pgwake.refusal(), &["format version 3", "newer pgwake"]);
    change_state(&pgwake, |state| {
        state["version"] = json!(1);
        let state = state.as_object_mut().unwrap();
        state.retain(|name, _| name != "plans" && name != "last_table_id");
    });
    for alias in ["*-rows", "*-fence-*"] {
        let path = format!("{}-*/_alias/{alias}", pgwake.prefix);
        search.call("DELETE", &path, Value::Null);
    }
    database.assert_rows("t", &pgwake.lines(&["query", "t"]));

    // A run that is to stop by itself finishes the refill first.
    pgwake.add(&["--until", "now"]);
    pgwake.start();
    assert_eq!(pgwake.exit_status(), Some(0));
    assert_finds(&pgwake, &database, nine, "price = 9");
    assert_only_indexes(&pgwake, &["t"]);
    assert_eq!(state(&pgwake).0["version"], 2);
    database.assert_rows("t", &pgwake.lines(&["query", "t"]));
}

#[test]
fn a_dropped_table_s_index_goes_with_no_write_for_each_row_and_its_id_is_not_used_again() {
    let database = Database::new(
        "CREATE TABLE kept (id int PRIMARY KEY);
         CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 50)",
    );
    let removes = Arc::<AtomicBool>::default();
    let notes = removes.clone();
    let fault_proxy = FaultProxy::new(None, move |request| {
        notes.fetch_or(request.body.contains(r#""set":null"#), SeqCst);
        request.forward()
    });
    let mut pgwake = Pgwake::follow(&database, &["--store", &fault_proxy.url()]);
    let search = Search::shared();
    let dropped = index_of(&pgwake, "t");
    database.sql("DROP TABLE t");
    pgwake.wait();
    assert_eq!(search.raw("GET", &pgwake.alias("t"), &[]).unwrap().0, 404);
    pgwake.lines(&["vacuum", "--retain", "1h"]);
    assert_eq!(search.count(&dropped, json!({"match_all": {}})), 50);
    pgwake.vacuum();
    assert_only_indexes(&pgwake, &["kept"]);
    assert!(!removes.load(SeqCst));

    pgwake.kill();
    lose_index(&pgwake);
    pgwake = pgwake.started().expecting_repairs(&["public.t"]);
    database.sql("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    pgwake.assert_equal(&database, &["t", "kept"]);
    assert_ne!(index_of(&pgwake, "t"), dropped);
}

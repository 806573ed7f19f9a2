//! Which aliases are moved, and what those show that are not.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::support::{Database, FaultProxy, Pgwake};

const TABLES: [&str; 3] = ["a", "b", "c"];

#[test]
fn only_the_aliases_whose_rows_may_have_changed_are_moved() {
    let create = |name| {
        format!("CREATE TABLE {name} (id int PRIMARY KEY); INSERT INTO {name} VALUES (1), (2)")
    };
    let database = Database::new(&TABLES.map(create).join("; "));
    // The tables of each call that has set a filter.
    let calls = Arc::new(Mutex::new(Vec::<BTreeSet<String>>::new()));
    let record = calls.clone();
    let fault_proxy = FaultProxy::new(None, move |request| {
        if request.path.ends_with("_aliases") {
            let body: Value = serde_json::from_str(&request.body).unwrap();
            let actions = body["actions"].as_array().unwrap().iter();
            let moved = actions
                .filter(|action| action["add"].get("filter").is_some())
                .filter_map(|action| action["add"]["alias"].as_str()?.rsplit('.').next());
            record
                .lock()
                .unwrap()
                .push(moved.map(String::from).collect());
        }
        request.forward()
    });
    let mut pgwake = Pgwake::follow(&database, &["--store", &fault_proxy.url()]);
    let take_calls = || {
        let mut calls = std::mem::take(&mut *calls.lock().unwrap());
        calls.retain(|tables| !tables.is_empty());
        calls
    };
    let moved_by = |pgwake: &Pgwake, statements: &str| {
        take_calls();
        database.sql(statements);
        pgwake.assert_equal(&database, &TABLES);
        let calls = take_calls().into_iter().flatten();
        String::from_iter(BTreeSet::from_iter(calls))
    };
    assert_eq!(moved_by(&pgwake, "INSERT INTO a VALUES (3)"), "a");
    let both = "BEGIN; DELETE FROM a WHERE id = 3; INSERT INTO b VALUES (3); COMMIT";
    assert_eq!(moved_by(&pgwake, both), "ab");

    // A commit writes nothing more, and yet changes what the tables show.
    let prepare =
        |name: &str, statements: &str| format!("BEGIN; {statements}; PREPARE TRANSACTION '{name}'");
    let staged = prepare("g", "DELETE FROM a WHERE id = 1; INSERT INTO b VALUES (4)");
    assert!(!moved_by(&pgwake, &staged).contains('c'));
    assert_eq!(moved_by(&pgwake, "INSERT INTO c VALUES (3)"), "c");
    assert_eq!(moved_by(&pgwake, "COMMIT PREPARED 'g'"), "ab");

    // An abort and its vacuum move nothing, and the filter that still names the xid stays right.
    let staged = prepare("g", "DELETE FROM b; INSERT INTO b VALUES (5)");
    moved_by(&pgwake, &staged);
    assert_eq!(moved_by(&pgwake, "ROLLBACK PREPARED 'g'"), "");
    assert_ne!(pgwake.vacuum(), [0; 4]);
    assert_eq!(take_calls(), []);
    assert_eq!(moved_by(&pgwake, "INSERT INTO c VALUES (4)"), "c");
    pgwake.lines(&["verify"]);

    // An alias whose filter has never heard of a streamed transaction, or of its savepoint.
    let other = database.session();
    other.sql(
        "BEGIN; INSERT INTO a VALUES (6); SAVEPOINT s; DELETE FROM b;
         INSERT INTO a SELECT generate_series(10, 3000)",
    );
    assert!(!moved_by(&pgwake, "SELECT pg_current_xact_id()").contains('c'));
    other.sql("ROLLBACK TO s; COMMIT");
    assert!(!moved_by(&pgwake, "SELECT 1").contains('c'));

    // The next run does not know where an open transaction has written.
    moved_by(&pgwake, &prepare("g", "DELETE FROM c WHERE id = 1"));
    pgwake.kill_and_start();
    moved_by(&pgwake, "INSERT INTO a VALUES (7)");
    assert_eq!(moved_by(&pgwake, "INSERT INTO a VALUES (8)"), "a");
    assert!(moved_by(&pgwake, "COMMIT PREPARED 'g'").contains('c'));
    assert_eq!(moved_by(&pgwake, "INSERT INTO b VALUES (9)"), "b");
}

//! One store takes the place of another, and readers keep the former one until then.

use serde_json::{Value, json};

use crate::support::{
    Database, Failpoint, FaultProxy, NOISE, Pgwake, SMALL_JOURNAL, Search, assert_mentions,
    brokers, eventually,
};

const ALL: [&str; 2] = ["t", "u"];

/// Restarts the pipeline with SQLite, or with this prefix in the cluster.
fn restart_on(pgwake: &mut Pgwake, prefix: Option<&str>) {
    pgwake.kill();
    pgwake.search = prefix.map(|_| Search::shared());
    let store = prefix.map_or("sqlite".into(), |_| Search::shared().url);
    pgwake.set("--store", &store);
    if let Some(prefix) = prefix {
        pgwake.set("--index-prefix", prefix);
        pgwake.prefix = prefix.into();
    }
    pgwake.start();
}

/// The same, up to the first step of the fill.
fn begin_on(pgwake: &mut Pgwake, prefix: Option<&str>) -> Failpoint {
    let job = pgwake.arm("job-beginning");
    restart_on(pgwake, prefix);
    let job = job.reached();
    // It waits until the new store has shown all that it is going to.
    pgwake.lines(&["filter"]);
    job
}

fn assert_replaced(pgwake: &Pgwake, database: &Database) {
    pgwake.assert_equal(database, &ALL);
    eventually("the former store is gone", || {
        let has = |name: &str| pgwake.dir().join(name).exists();
        !(has("store.former") || (has("store.next") && has("store.sqlite")))
    });
}

#[test]
fn stores_take_turns_and_lost_indexes_are_filled_again() {
    let database = Database::shared(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a'), (2, 'b');
         CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (1); {NOISE}"
    ));
    let search = Search::shared();
    let mut pgwake = Pgwake::new(&database.url, &SMALL_JOURNAL).with_feed(&brokers());
    let (topics, a) = (pgwake.topics(), pgwake.prefix.clone());
    let b = format!("{a}-b");
    let count =
        |prefix: &str| search.count(&format!("{prefix}.public.t"), json!({"match_all": {}}));
    let mut rows = 2;
    let mut insert = || {
        rows += 1;
        database.sql(&format!("INSERT INTO t VALUES ({rows})"));
        rows
    };
    pgwake.search = None;
    pgwake.set("--store", "sqlite");
    pgwake = pgwake.started();
    pgwake.trim_journal(&database);
    pgwake.wait();
    pgwake.expect_repairs(&[
        "the store is new",
        "without this store",
        "has missed changes",
    ]);

    // From SQLite to the cluster, back in mid-fill, and there for good.
    let job = begin_on(&mut pgwake, Some(&a));
    insert();
    let sql = "SELECT count(*) FROM t";
    assert_eq!(pgwake.sqlite().query_row(sql, [], |row| row.get(0)), Ok(2));
    assert_eq!(pgwake.json(&["query", "t"]).len(), 2);
    assert!(!pgwake.shows("t"));
    assert_mentions(
        &pgwake.status()["warnings"].to_string(),
        &["being replaced"],
    );
    let error = pgwake.error(&["query", "t", "--as-of", &database.lsn()]);
    assert_mentions(&error, &["former store has not come that far"]);
    restart_on(&mut pgwake, None);
    drop(job);
    assert_replaced(&pgwake, &database);
    restart_on(&mut pgwake, Some(&a));
    assert_replaced(&pgwake, &database);

    // Another prefix, with a kill while the files are moved.
    let arranging = pgwake.arm("store-arranging");
    restart_on(&mut pgwake, Some(&b));
    let arranging = arranging.reached();
    let job = begin_on(&mut pgwake, Some(&b));
    drop(arranging);
    let rows = insert();
    assert_eq!((count(&a), pgwake.shows("t")), (rows - 1, false));
    assert_eq!(pgwake.json(&["query", "t"]).len() as u64, rows - 1);
    drop(job);
    assert_replaced(&pgwake, &database);
    assert_eq!((count(&a), count(&b)), (rows - 1, rows));

    // Back to the first, whose indexes have missed changes, and the second's are deleted as logged.
    pgwake.trim_journal(&database);
    pgwake.wait();
    restart_on(&mut pgwake, Some(&a));
    assert_replaced(&pgwake, &database);
    let advice = format!("DELETE /{b}-");
    eventually("it says how", || pgwake.log().contains(&advice));
    let log = pgwake.log();
    let path = log[log.find(&advice).unwrap()..].split_whitespace().nth(1);
    search.call("DELETE", path.unwrap(), Value::Null);
    assert!(search.indexes(&format!("{b}*")).is_empty());

    // The same cluster under another name is the same store. A new template is a refill.
    pgwake.expect_repairs(&[]);
    let proxy = FaultProxy::new(None, |request| request.forward());
    let template = json!({"tables": {"t": {"fields": {"v": {"type": "keyword"}}}}});
    let path = pgwake.dir().with_file_name("template.json");
    std::fs::write(path, template.to_string()).unwrap();
    let of_u = search.indexes(&pgwake.alias("u"));
    pgwake.stop();
    pgwake.set("--store", &proxy.url());
    pgwake.set("--index-template", "template.json");
    pgwake.start();
    pgwake.assert_equal(&database, &ALL);
    let mapping = search.call("GET", &format!("{a}.public.t/_mapping"), Value::Null);
    let (_, mapping) = mapping.as_object().unwrap().iter().next().unwrap();
    assert_eq!(mapping["mappings"]["properties"]["v"]["type"], "keyword");

    // One index is lost, with the version index and without; then all are.
    pgwake.expect_repairs(&["public.t: the store lacks some"]);
    for loses_file in [false, true] {
        pgwake.stop();
        search.call(
            "DELETE",
            &search.indexes(&pgwake.alias("t"))[0],
            Value::Null,
        );
        if loses_file {
            pgwake.lose_store_file();
        }
        pgwake.start();
        pgwake.assert_equal(&database, &ALL);
    }
    assert_eq!(search.indexes(&pgwake.alias("u")), of_u);
    pgwake.expect_repairs(&["the store is new"]);
    pgwake.stop();
    search.call("DELETE", &format!("{a}-*"), Value::Null);
    pgwake.start();
    pgwake.assert_equal(&database, &ALL);

    // And to SQLite, while `query` still reads the cluster.
    let job = begin_on(&mut pgwake, None);
    assert_eq!(pgwake.json(&["query", "t"]).len() as u64, rows);
    assert!(!pgwake.shows("t"));
    drop(job);
    assert_replaced(&pgwake, &database);
    assert_eq!((count(&a), topics.count("t")), (rows, rows));
    search.call("DELETE", &format!("{a}-*"), Value::Null);
}

//! What each format version left on disk and in OpenSearch still opens with all its data.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rusqlite::Connection;
use rusqlite::types::FromSql;
use serde_json::{Value, json};

use crate::support::{Pgwake, Search, assert_mentions, sorted};

fn lines(path: &Path) -> Vec<Value> {
    fs::read_to_string(path)
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// Restores a fixture's indexes under their original names, which its manifest records.
fn restore_indexes(home: &Path, search: &Search) {
    search.raw("DELETE", "fixture-*", &[]);
    for (name, index) in lines(&home.join("indexes.json"))[0].as_object().unwrap() {
        search.call(
            "PUT",
            name,
            json!({"mappings": index["mappings"], "aliases": index["aliases"]}),
        );
    }
    let documents = lines(&home.join("documents.json")).remove(0);
    let action = |hit: &Value| {
        format!(
            "{}\n{}\n",
            json!({"index": {"_index": hit["_index"], "_id": hit["_id"]}}),
            hit["_source"]
        )
    };
    let bulk: String = documents["hits"]["hits"]
        .as_array()
        .unwrap()
        .iter()
        .map(action)
        .collect();
    assert_eq!(
        search
            .raw("POST", "_bulk?refresh&filter_path=errors", bulk.as_bytes())
            .unwrap()
            .1,
        br#"{"errors":false}"#
    );
}

/// Unpacks a fixture beside the data directory, and returns that folder.
fn unpack(pgwake: &Pgwake, version: &str) -> PathBuf {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/formats");
    let home = pgwake.dir().parent().unwrap().to_owned();
    let unpacked = Command::new("tar")
        .arg("-xzf")
        .arg(fixtures.join(version).join("data.tar.gz"))
        .current_dir(&home)
        .status();
    assert!(unpacked.unwrap().success());
    home
}

/// Opens the fixture's SQLite store as any client may.
fn store(home: &Path) -> Connection {
    Connection::open(home.join("sqlite/store.sqlite")).unwrap()
}

fn select<T: FromSql>(home: &Path, sql: &str) -> Vec<T> {
    let db = store(home);
    let mut statement = db.prepare(sql).unwrap();
    let rows = statement.query_map([], |row| row.get(0)).unwrap();
    rows.map(Result::unwrap).collect()
}

/// The table's own view and `pgwake_rows` have the rows that the source had.
#[track_caller]
fn assert_views(home: &Path, table: &str) {
    let expected = sorted(lines(&home.join(format!("{table}.jsonl"))));
    let sql = format!(
        "SELECT row FROM pgwake_rows JOIN pgwake_views USING (table_id) WHERE name = '{table}'"
    );
    let parse = |row: &String| serde_json::from_str(row).unwrap();
    let rows = select::<String>(home, &sql).iter().map(parse).collect();
    assert_eq!(sorted(rows), expected);
    for name in expected[0].as_object().unwrap().keys() {
        let count = expected.iter().filter(|row| !row[name].is_null()).count();
        let sql = format!("SELECT count({name}) FROM {table}");
        assert_eq!(select::<usize>(home, &sql), [count], "{sql}");
    }
}

/// The feed is what it was, with the old rows that `--full-rows` takes from the store.
#[track_caller]
fn assert_replays(pgwake: &Pgwake, home: &Path) {
    let ours = format!(r#""version":"{}""#, env!("CARGO_PKG_VERSION"));
    let replayed = pgwake
        .lines(&["replay", "--dir", "sqlite"])
        .join("\n")
        .replace(&ours, r#""version":"""#);
    assert_eq!(
        replayed + "\n",
        fs::read_to_string(home.join("replay.jsonl")).unwrap()
    );
}

#[test]
fn a_store_of_version_1_is_migrated_by_its_first_write_and_survives_a_kill_in_that() {
    let pgwake = Pgwake::new("", &[]);
    let home = unpack(&pgwake, "1");
    // As the view of a source's table with that name would be.
    let namesake = "CREATE VIEW PGWAKE_LABELS AS SELECT 1;
                    INSERT INTO pgwake_views VALUES ('PGWAKE_LABELS', 99)";
    store(&home).execute_batch(namesake).unwrap();
    let assert_whole = |version: u32| {
        let keyed = pgwake.json(&["query", "keyed", "--dir", "sqlite"]);
        assert_eq!(sorted(keyed), sorted(lines(&home.join("keyed.jsonl"))));
        pgwake.lines(&["inspect", "keyless", "--dir", "sqlite"]);
        pgwake.lines(&["audit", "--dir", "sqlite"]);
        pgwake.lines(&["vacuum", "--dry-run", "--dir", "sqlite"]);
        assert_views(&home, "keyed");
        assert_views(&home, "keyless");
        assert_eq!(select::<u32>(&home, "PRAGMA user_version"), [version]);
    };
    assert_replays(&pgwake, &home);
    assert_whole(1);

    let vacuum = ["vacuum", "--dir", "sqlite"];
    let migrating = pgwake.arm("store-migrating");
    let mut child = pgwake.command(&vacuum).spawn().unwrap();
    let migrating = migrating.reached();
    child.kill().unwrap();
    child.wait().unwrap();
    drop(migrating);
    assert_whole(1);

    pgwake.lines(&vacuum);
    assert_whole(2);
    let newer = store(&home).execute_batch("PRAGMA user_version = 3");
    newer.unwrap();
    for command in [&vacuum[..], &["query", "keyed", "--dir", "sqlite"]] {
        assert_mentions(&pgwake.error(command), &["the store", "version 3"]);
    }
}

#[test]
fn each_fixture_opens_with_all_its_data() {
    for version in ["1", "2"] {
        let (pgwake, search) = (Pgwake::new("", &[]), Search::shared());
        let home = unpack(&pgwake, version);
        let mut tables = vec!["keyed", "keyless", "shaped"];
        tables.retain(|table| home.join(format!("{table}.jsonl")).exists());
        restore_indexes(&home, &search);
        let assert_rows = |place: &[&str]| {
            for table in &tables {
                let found = pgwake.json(&[&["query", table], place].concat());
                assert_eq!(
                    sorted(found),
                    sorted(lines(&home.join(format!("{table}.jsonl")))),
                    "{place:?}"
                );
            }
        };

        for place in [
            &["--dir", "sqlite"][..],
            &["--dir", "opensearch", "--store", &search.url],
        ] {
            let ask = |command: &[&str]| pgwake.json(&[command, &place[..2]].concat());
            assert_rows(place);
            let aborted: Vec<Value> = ask(&["audit"])
                .iter()
                .map(|abort| abort["xid"].clone())
                .collect();
            assert_eq!(aborted, lines(&home.join("aborted.txt")));
            assert_eq!(
                ask(&["audit", "--xid", &aborted[1].to_string(), "--rows"])[0]["after"]["id"],
                3
            );
            let status = ask(&["status", "--source", "host=/nowhere user=nobody"]).remove(0);
            assert!(status["hidden"].to_string().contains("prepared"));
            assert!(
                status["stages"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .all(|stage| stage["position"] != "0/0"),
                "{status}"
            );
            assert_eq!(
                pgwake.json(&[&["vacuum", "--retain", "0s"], place].concat())[0]["dead_versions"],
                2
            );
            assert_rows(place);
        }
        search.raw("DELETE", "fixture-*", &[]);

        tables.iter().for_each(|table| assert_views(&home, table));
        pgwake.lines(&["rebuild", "--dir", "sqlite"]);
        tables.iter().for_each(|table| assert_views(&home, table));
        assert_rows(&["--dir", "sqlite"]);
        assert_replays(&pgwake, &home);
    }
}

//! What each format version left on disk and in OpenSearch still opens with all its data.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Pgwake, Search, sorted};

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

#[test]
fn each_fixture_opens_with_all_its_data() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/formats");
    for version in ["1", "2"] {
        let (pgwake, search) = (Pgwake::new("", &[]), Search::shared());
        let (home, archive) = (
            pgwake.dir().parent().unwrap().to_owned(),
            fixtures.join(version).join("data.tar.gz"),
        );
        assert!(
            Command::new("tar")
                .arg("-xzf")
                .arg(archive)
                .current_dir(&home)
                .status()
                .unwrap()
                .success()
        );
        restore_indexes(&home, &search);
        let assert_rows = |place: &[&str]| {
            for table in ["keyed", "keyless"] {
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

        pgwake.lines(&["rebuild", "--dir", "sqlite"]);
        assert_rows(&["--dir", "sqlite"]);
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
}

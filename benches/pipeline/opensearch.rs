//! Inserts into OpenSearch, against a plain bulk load of the same documents on the same node.

use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::measure::{RUNS, Samples, catch_up, megabytes, seconds, shipped};
use crate::support::{Database, Pgwake, Search, unique};
use crate::workload::{ROW, TABLE};

const ROWS: usize = 300_000;
const REQUEST_DOCUMENTS: usize = 2000;
const REQUESTS_AT_ONCE: usize = 4;

/// The bodies of bulk requests with pgwake's own documents and ids.
fn bodies(search: &Search, alias: &str) -> Vec<String> {
    let page = |first: usize| {
        let body =
            json!({"size": REQUEST_DOCUMENTS, "sort": ["pgwake.id"], "search_after": [first]})
                .to_string();
        let answer = search
            .raw(
                "POST",
                &format!("{alias}/_search?filter_path=hits.hits._source"),
                body.as_bytes(),
            )
            .unwrap()
            .1;
        type Members<T> = std::collections::BTreeMap<String, T>;
        let hits: Members<Members<Vec<Members<Box<RawValue>>>>> =
            serde_json::from_slice(&answer).unwrap();
        hits["hits"]["hits"]
            .iter()
            .zip(first + 1..)
            .map(|(hit, id)| format!("{{\"index\":{{\"_id\":\"{id}\"}}}}\n{}\n", hit["_source"]))
            .collect()
    };
    (0..ROWS).step_by(REQUEST_DOCUMENTS).map(page).collect()
}

fn plain_load(search: &Search, mappings: &Value, bodies: &[String]) -> f64 {
    let index = unique("plain");
    search.call(
        "PUT",
        &index,
        json!({
            "mappings": mappings,
            "settings": {"refresh_interval": "-1", "number_of_replicas": 0},
        }),
    );
    let queue = std::sync::Mutex::new(bodies.iter());
    let next = || queue.lock().unwrap().next();
    let send = || {
        while let Some(body) = next() {
            assert_eq!(
                search
                    .raw(
                        "POST",
                        &format!("{index}/_bulk?filter_path=errors"),
                        body.as_bytes()
                    )
                    .unwrap()
                    .1,
                br#"{"errors":false}"#
            );
        }
    };
    let time = seconds(|| {
        std::thread::scope(|scope| (0..REQUESTS_AT_ONCE).for_each(|_| drop(scope.spawn(send))));
        search.call("POST", &format!("{index}/_refresh"), Value::Null);
    });
    assert_eq!(search.count(&index, json!({"match_all": {}})), ROWS as u64);
    search.call("DELETE", &index, Value::Null);
    time
}

/// The journals are filled first, so that the source takes no core from either side. The first pair
/// only warms the node up.
pub fn inserts() {
    let (database, search) = (Database::new(TABLE), Search::shared());
    let start = |_| {
        shipped(
            &database.url,
            &["--slot", &unique("bench"), "--store", "none"],
        )
        .started()
    };
    let mut pgwakes: Vec<Pgwake> = (0..=RUNS).map(start).collect();
    database.sql(&format!(
        "DO $$ BEGIN FOR n IN 0..{ROWS} / 1000 - 1 LOOP INSERT INTO t SELECT {ROW} FROM \
         generate_series(n * 1000, n * 1000 + 999) g; COMMIT; END LOOP; END $$"
    ));
    for pgwake in &mut pgwakes {
        pgwake.wait();
        pgwake.stop();
    }
    let pair = |mut pgwake: Pgwake| {
        let prefix = pgwake.prefix.clone();
        *pgwake.arguments.last_mut().unwrap() = search.url.clone();
        pgwake.add(&["--index-prefix", &prefix]);
        let (ours, memory, alias) = (
            catch_up(&mut pgwake),
            megabytes(pgwake.peak_memory_bytes()),
            pgwake.alias("t"),
        );
        pgwake.stop();
        assert_eq!(search.count(&alias, json!({"match_all": {}})), ROWS as u64);
        let (index, bodies) = (
            search.call("GET", &alias, Value::Null),
            bodies(&search, &alias),
        );
        search.call("DELETE", &format!("{prefix}-*"), Value::Null);
        [
            ROWS as f64 / ours,
            ROWS as f64
                / plain_load(
                    &search,
                    &index.as_object().unwrap().values().next().unwrap()["mappings"],
                    &bodies,
                ),
            memory,
        ]
    };
    let figures: Vec<[f64; 3]> = pgwakes.into_iter().map(pair).collect();
    let [ours, plain, memory] = [0, 1, 2].map(|nth| {
        figures[1..]
            .iter()
            .map(|each| each[nth])
            .collect::<Samples>()
    });
    println!("pgwake: {ours} documents a second, peak {memory} MB; a plain bulk load: {plain}");
    println!(
        "ratio {:.2} (target at least 0.8)",
        ours.median() / plain.median()
    );
}

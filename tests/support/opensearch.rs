//! An application's view of the cluster, and a node of one test's own.

use std::collections::BTreeMap;
use std::fs::File;
use std::process::{Child, Command};

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{eventually, free_port, variable};

/// A JSON client for OpenSearch, which also serves for any other HTTP server of a test.
#[derive(Clone)]
pub struct Search {
    pub url: String,
    agent: ureq::Agent,
}

impl Search {
    pub fn new(url: &str) -> Self {
        Self {
            url: url.into(),
            agent: ureq::Agent::config_builder()
                .http_status_as_error(false)
                .proxy(None)
                .build()
                .into(),
        }
    }

    pub fn shared() -> Self {
        Self::new(&variable("PGWAKE_TEST_OPENSEARCH"))
    }

    /// The status and the body, or `None` while the node is down.
    pub fn raw(&self, method: &str, path: &str, body: &[u8]) -> Option<(u16, Vec<u8>)> {
        let request = ureq::http::Request::builder().method(method).uri(format!(
            "{}/{}",
            self.url,
            path.trim_start_matches('/')
        ));
        let request = request.header("content-type", "application/json");
        let mut response = if body.is_empty() {
            self.agent.run(request.body(()).unwrap())
        } else {
            self.agent.run(request.body(body).unwrap())
        }
        .ok()?;
        Some((
            response.status().as_u16(),
            response
                .body_mut()
                .with_config()
                .limit(1 << 30)
                .read_to_vec()
                .ok()?,
        ))
    }

    /// A request that must succeed. A null `body` sends none.
    #[track_caller]
    pub fn call(&self, method: &str, path: &str, body: Value) -> Value {
        let (status, answer) = self
            .raw(
                method,
                path,
                if body.is_null() {
                    String::new()
                } else {
                    body.to_string()
                }
                .as_bytes(),
            )
            .unwrap();
        assert!(status < 300, "{path}: {}", String::from_utf8_lossy(&answer));
        serde_json::from_slice(&answer).unwrap()
    }

    pub fn count(&self, alias: &str, query: Value) -> u64 {
        self.call("POST", &format!("{alias}/_count"), json!({"query": query}))["count"]
            .as_u64()
            .unwrap()
    }

    /// The `_source` of the documents that match.
    pub fn documents(&self, alias: &str, query: &Value) -> Vec<Value> {
        let (mut documents, mut after) = (Vec::new(), json!([0]));
        loop {
            let body = json!({
                "query": query,
                "size": 5000,
                "sort": ["pgwake.id"],
                "search_after": after,
            });
            let mut page = self.call("POST", &format!("{alias}/_search"), body);
            let hits = page["hits"]["hits"].as_array_mut().unwrap();
            let Some(last) = hits.last() else {
                return documents;
            };
            after = last["sort"].clone();
            documents.extend(hits.iter_mut().map(|hit| hit["_source"].take()));
        }
    }

    /// The exact rows of the documents that match, each in the shape that it was written in.
    pub fn rows(&self, alias: &str, query: &Value) -> Vec<String> {
        let row = |document: &Value| document["pgwake"]["row"].as_str().unwrap().to_string();
        self.documents(alias, query).iter().map(row).collect()
    }

    /// The rows that an alias shows in the fields of these columns. A missing field is NULL.
    pub fn shown_rows(&self, alias: &str, columns: &[String]) -> Vec<String> {
        let documents = self.documents(alias, &json!({"match_all": {}}));
        let row = |document: &Value| shown_row(document, columns);
        documents.iter().map(row).collect()
    }

    /// The indexes that an alias or a pattern stands for.
    pub fn indexes(&self, name: &str) -> Vec<String> {
        let found = self.call("GET", &format!("{name}/_alias"), Value::Null);
        found.as_object().unwrap().keys().cloned().collect()
    }
}

/// A field may have its value rounded, or as a string. Where it stands for one of the stored row's
/// values, that is taken, to be compared digit for digit.
fn shown_row(document: &Value, columns: &[String]) -> String {
    let stored: BTreeMap<String, &RawValue> =
        serde_json::from_str(document["pgwake"]["row"].as_str().unwrap()).unwrap();
    let member = |column: &String| {
        let shown = &document[field(column)];
        let text = shown.to_string();
        // Another column's number may have the same digits.
        if shown.is_string() && stored.values().any(|value| value.get() == text) {
            return format!("{}:{text}", json!(column));
        }
        let mut candidates = stored.get(column).into_iter().chain(stored.values());
        let is_renamed = !stored.contains_key(column);
        let exact = candidates
            .find(|value| stands_for(shown, value))
            .filter(|value| is_renamed || std::ptr::eq(**value, stored[column]));
        let value = exact.map_or(text, |value| value.get().into());
        format!("{}:{value}", json!(column))
    };
    let members: Vec<String> = columns.iter().map(member).collect();
    format!("{{{}}}", members.join(","))
}

fn stands_for(shown: &Value, exact: &RawValue) -> bool {
    let exact = exact.get();
    match shown {
        Value::String(text) if text == exact => true,
        Value::Number(number) => exact
            .parse::<f64>()
            .is_ok_and(|exact| (number.as_f64().unwrap() - exact).abs() <= exact.abs() * 1e-15),
        Value::Array(elements) => serde_json::from_str(exact).is_ok_and(|exact: Vec<&RawValue>| {
            let mut pairs = elements.iter().zip(&exact);
            elements.len() == exact.len() && pairs.all(|(shown, exact)| stands_for(shown, exact))
        }),
        Value::Object(members) => {
            serde_json::from_str(exact).is_ok_and(|exact: BTreeMap<String, &RawValue>| {
                let is_shown =
                    |(name, exact): (&String, &&RawValue)| stands_for(&shown[name], exact);
                members.len() == exact.len() && exact.iter().all(is_shown)
            })
        }
        _ => serde_json::from_str(exact).is_ok_and(|exact: Value| exact == *shown),
    }
}

/// A column's field, as the manual gives it.
fn field(column: &str) -> String {
    let escape = |(at, c): (usize, char)| {
        let is_reserved = at == 0 && (c == '_' || c.is_whitespace() || column == "pgwake");
        let text = c.to_string();
        if is_reserved || c == '.' || c == '~' || c.is_control() {
            text.bytes().map(|byte| format!("~{byte:02x}")).collect()
        } else {
            text
        }
    };
    column.char_indices().map(escape).collect()
}

/// A single-node OpenSearch cluster in a temporary folder. Dropping it kills the process.
pub struct Node {
    home: tempfile::TempDir,
    ports: [u16; 2],
    child: Option<Child>,
}

impl Node {
    pub fn new() -> Self {
        let mut node = Self {
            home: tempfile::tempdir().unwrap(),
            ports: [free_port(), free_port()],
            child: None,
        };
        node.start();
        node
    }

    pub fn port(&self) -> u16 {
        self.ports[0]
    }

    pub fn search(&self) -> Search {
        Search::new(&format!("http://127.0.0.1:{}", self.ports[0]))
    }

    pub fn start(&mut self) {
        let (jars, log) = (
            format!("{}/*", variable("PGWAKE_TEST_OPENSEARCH_JARS")),
            File::create(self.home.path().join("log")).unwrap(),
        );
        let mut java = Command::new("java");
        java.args([
            "-Xmx768m",
            "-XX:+UseSerialGC",
            "-XX:TieredStopAtLevel=1",
            "-cp",
            &jars,
            concat!(
                env!("CARGO_MANIFEST_DIR"),
                "/services/opensearch/Launcher.java"
            ),
        ]);
        self.child = Some(
            java.arg(self.home.path())
                .args(self.ports.map(|port| port.to_string()))
                .stdout(log.try_clone().unwrap())
                .stderr(log)
                .spawn()
                .unwrap(),
        );
        eventually("the node answers", || {
            self.search().raw("GET", "", &[]).is_some()
        });
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}

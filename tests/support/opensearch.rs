//! An application's view of the cluster, and a node of one test's own.

use std::fs::File;
use std::process::{Child, Command};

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

    /// The exact rows of the documents that match.
    pub fn rows(&self, alias: &str, query: &Value) -> Vec<String> {
        let (mut rows, mut after) = (Vec::new(), json!([0]));
        loop {
            let body = json!({
                "query": query,
                "size": 5000,
                "sort": ["pgwake.id"],
                "search_after": after,
                "_source": ["pgwake.row"],
            });
            let page = self.call("POST", &format!("{alias}/_search"), body);
            let hits = page["hits"]["hits"].as_array().unwrap();
            let Some(last) = hits.last() else { return rows };
            after = last["sort"].clone();
            rows.extend(hits.iter().map(|hit| {
                hit["_source"]["pgwake"]["row"]
                    .as_str()
                    .unwrap()
                    .to_string()
            }));
        }
    }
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

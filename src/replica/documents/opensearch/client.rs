//! HTTP to the cluster. Every request that pgwake makes can be repeated, so this one retries.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::Value;
use tracing::warn;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::access::Access;
use crate::runtime::{Backoff, Shutdown};
use crate::types::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than the cluster's own minute of waiting for a shard.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(90);
const COMMAND_PATIENCE: Duration = Duration::from_secs(3);
/// No document is larger than a request may be, and escaping can double it.
const ANSWER_BYTES_MAX: u64 = 1 << 30;

pub struct Client {
    agent: ureq::Agent,
    pub access: Access,
    next_node: AtomicUsize,
    /// The credentials have worked. Elasticsearch refuses good ones while it is starting.
    was_admitted: AtomicBool,
    /// A pipeline retries until this. A command has none, and soon gives up.
    shutdown: Option<Shutdown>,
}

pub struct Answer {
    pub status: u16,
    pub body: Vec<u8>,
}

/// Statuses, of a request or of one item, that say to try again.
pub fn is_passing(status: u16) -> bool {
    status == 429 || status >= 500
}

/// An error's type and reason, and those of its cause.
pub fn reason(error: &Value) -> String {
    match (error["type"].as_str(), error.get("caused_by")) {
        (Some(kind), cause) => format!(
            "{kind}: {:.300}{}",
            error["reason"].as_str().unwrap_or_default(),
            cause
                .map(|cause| format!(" ({})", reason(cause)))
                .unwrap_or_default()
        ),
        (None, _) => format!("{:.300}", error.to_string()),
    }
}

impl Answer {
    pub fn error(&self) -> Value {
        serde_json::from_slice::<Value>(&self.body)
            .map_or(Value::Null, |mut answer| answer["error"].take())
    }

    fn refusal(&self, what: &str) -> Error {
        let error = Error::halt(format!(
            "the cluster answered {what} with status {}: {}",
            self.status,
            reason(&self.error())
        ));
        match self.status {
            401 | 403 => error.remedy("give the user in --store with PGWAKE_STORE_PASSWORD, or PGWAKE_STORE_API_KEY, with rights on the indexes that start with the prefix"),
            413 => error.remedy("raise http.max_content_length on the cluster"),
            status if is_passing(status) => error.remedy("see the cluster's health").with_kind(crate::types::ErrorKind::Unavailable),
            _ => error.remedy("mend the cause and start pgwake again; nothing is lost"),
        }
    }

    /// The body of a success.
    pub fn json<T: serde::de::DeserializeOwned>(&self, what: &str) -> Result<T> {
        if self.status >= 300 {
            Err(self.refusal(what))
        } else {
            Ok(serde_json::from_slice(&self.body)?)
        }
    }
}

fn trust(access: &Access) -> Result<TlsConfig> {
    let roots = match &access.authority {
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .map_err(|error| {
                Error::halt(format!("cannot use {} for TLS: {error}", path.display()))
                    .remedy("point --store-ca at a PEM file")
            })?,
        None if access.nodes.iter().any(|node| node.starts_with("https")) => {
            rustls_native_certs::load_native_certs().certs
        }
        None => Vec::new(),
    };
    let roots: Vec<Certificate<'_>> = roots
        .iter()
        .map(|root| Certificate::from_der(root).to_owned())
        .collect();
    #[expect(deprecated, reason = "the same provider as for the source")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    Ok(TlsConfig::builder()
        .root_certs(RootCerts::new_with_certs(&roots))
        .unversioned_rustls_crypto_provider(provider)
        .build())
}

impl Client {
    pub fn new(access: &Access, shutdown: Option<&Shutdown>) -> Result<Self> {
        // No redirects and no proxy from the environment: rows and credentials go only where --store says.
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .tls_config(trust(access)?)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_global(Some(REQUEST_TIMEOUT))
            .max_idle_connections_per_host(8);
        Ok(Self {
            agent: config.build().into(),
            access: access.clone(),
            next_node: AtomicUsize::new(0),
            was_admitted: AtomicBool::new(false),
            shutdown: shutdown.cloned(),
        })
    }

    fn attempt(
        &self,
        node: &str,
        method: &str,
        path: &str,
        body: &[u8],
    ) -> Result<Answer, ureq::Error> {
        let kind = if path.contains("_bulk") {
            "application/x-ndjson"
        } else {
            "application/json"
        };
        let mut request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("{node}/{path}"))
            .header("content-type", kind);
        if let Some(authorization) = &self.access.authorization {
            request = request.header("authorization", authorization);
        }
        let mut response = if body.is_empty() {
            self.agent.run(request.body(())?)?
        } else {
            self.agent.run(request.body(body)?)?
        };
        Ok(Answer {
            status: response.status().as_u16(),
            body: response
                .body_mut()
                .with_config()
                .limit(ANSWER_BYTES_MAX)
                .read_to_vec()?,
        })
    }

    /// Repeats `work` for as long as its fault may pass.
    pub fn retry<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            let error = match work() {
                Err(error) if error.is_retryable() => error,
                outcome => return outcome,
            };
            let pause = backoff.next_pause();
            match &self.shutdown {
                Some(shutdown) if !shutdown.is_requested() => {
                    warn!(
                        "the store will be tried again in {pause:?}: {}",
                        error.cause
                    );
                    shutdown.sleep(pause);
                }
                None if started.elapsed() < COMMAND_PATIENCE => std::thread::sleep(pause),
                _ => return Err(error),
            }
        }
    }

    /// The nodes take turns, and one that fails hands the request to the next at once.
    pub fn call(&self, method: &str, path: &str, body: &[u8]) -> Result<Answer> {
        let nodes = &self.access.nodes;
        let once = |node: &String| match self.attempt(node, method, path, body) {
            Ok(answer) if is_passing(answer.status) => {
                Err(answer.refusal(&format!("{method} /{path:.100}")))
            }
            Ok(answer) if answer.status == 401 && self.was_admitted.load(Ordering::Relaxed) => {
                Err(answer
                    .refusal(method)
                    .with_kind(crate::types::ErrorKind::Unavailable))
            }
            Ok(answer) => {
                self.was_admitted
                    .fetch_or(answer.status < 300, Ordering::Relaxed);
                Ok(answer)
            }
            Err(error) if error.to_string().contains("certificate") => {
                Err(Error::halt(format!("TLS to {node} failed: {error}"))
                    .remedy("point --store-ca at the authority that signs its certificate"))
            }
            Err(error) => Err(Error::unavailable(format!("cannot reach {node}: {error}"))
                .remedy("check --store, and that the cluster is running")),
        };
        self.retry(|| {
            let first = self.next_node.fetch_add(1, Ordering::Relaxed);
            let node = |nth: usize| &nodes[first.wrapping_add(nth) % nodes.len()];
            (1..nodes.len()).fold(once(node(0)), |outcome, nth| {
                if outcome.as_ref().is_err_and(|error| error.is_retryable()) {
                    once(node(nth))
                } else {
                    outcome
                }
            })
        })
    }

    /// A request that must succeed.
    pub fn json(&self, method: &str, path: &str, body: Option<&Value>) -> Result<Value> {
        self.call(
            method,
            path,
            body.map(Value::to_string).unwrap_or_default().as_bytes(),
        )?
        .json(&format!("{method} /{path:.100}"))
    }

    /// One that every shard it names must carry out.
    pub fn on_all_shards(&self, path: &str, body: Option<&Value>) -> Result<Value> {
        self.retry(|| match self.json("POST", path, body)? {
            answer
                if answer["_shards"]["failed"].as_u64() > Some(0)
                    || answer["timed_out"] == true =>
            {
                Err(Error::unavailable(format!(
                    "some shards did not answer /{path:.100}"
                )))
            }
            answer => Ok(answer),
        })
    }

    /// A shard that has no copy at the moment counts as neither a success nor a failure, like a missing replica.
    pub fn refresh(&self, indexes: &str) -> Result<()> {
        let is_whole = || {
            let answer = self.on_all_shards(&format!("{indexes}/_refresh"), None)?;
            Ok::<bool, Error>(answer["_shards"]["successful"] == answer["_shards"]["total"])
        };
        self.retry(|| match is_whole()? {
            true => Ok(()),
            false
                if self.json("GET", &format!("_cluster/health/{indexes}"), None)?["status"]
                    == "red" =>
            {
                Err(Error::unavailable(format!(
                    "some shards of {indexes:.100} have no copy"
                )))
            }
            false => is_whole().map(drop),
        })
    }

    /// An index that exists is left as it is.
    pub fn create_index(&self, name: &str, body: &Value) -> Result<()> {
        match self.call("PUT", name, body.to_string().as_bytes())? {
            answer if answer.error()["type"] == "resource_already_exists_exception" => Ok(()),
            answer if answer.error()["type"] == "index_create_block_exception" => Err(
                Error::unavailable("the cluster's disks are too full for a new index"),
            ),
            answer => answer
                .json::<Value>(&format!("the creation of {name}"))
                .map(drop),
        }
    }
}

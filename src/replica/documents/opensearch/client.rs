//! HTTP to the cluster. Every request that pgwake makes can be repeated, so this one retries.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use flate2::{Compression, write::GzEncoder};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::Value;
use tracing::{info, warn};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::access::Access;
use super::refusals::{SizeLimit, is_write_block};
use crate::replica::documents::store::Role;
use crate::replica::index::assert_not_writing;
use crate::runtime::{Retry, RetryLimit, Shutdown};
use crate::types::{Error, ErrorKind, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than the cluster's own minute of waiting for a shard.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(90);
/// How long a command retries.
const COMMAND_RETRY_TIME: Duration = Duration::from_secs(3);
/// No document is larger than a request may be, and escaping can double it.
const ANSWER_BYTES_MAX: u64 = 1 << 30;
/// A smaller request is sent whole before any server could hang up on it.
const HANG_UP_BYTES_MIN: usize = 16 << 10;

pub const TOO_LARGE: u16 = 413;
pub const TOO_LARGE_REMEDY: &str =
    "raise http.max_content_length on the cluster, or the limit of a proxy before it";

/// Sends requests to the nodes, round robin.
pub struct Client {
    agent: ureq::Agent,
    pub access: Access,
    next_node: AtomicUsize,
    /// The credentials have worked. Elasticsearch refuses good ones while it is starting.
    has_authenticated: AtomicBool,
    /// A pipeline retries until this. A command has none, and soon gives up.
    shutdown: Option<Shutdown>,
    size_limit: SizeLimit,
}

/// A request, for any node.
#[derive(Clone, Copy)]
struct Request<'a> {
    method: &'a str,
    path: &'a str,
    body: &'a [u8],
    is_compressed: bool,
    /// The server is asked whether it wants the body.
    asks_first: bool,
}

impl<'a> Request<'a> {
    fn new(method: &'a str, path: &'a str, body: &'a [u8]) -> Self {
        Self {
            method,
            path,
            body,
            is_compressed: false,
            asks_first: false,
        }
    }
}

/// A response, of any status that is not retried.
pub struct Answer {
    pub status: u16,
    pub body: Vec<u8>,
}

/// Whether the status, of a request or of one item, says to try again.
pub fn is_retryable(status: u16) -> bool {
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

    fn is_retryable(&self) -> bool {
        is_retryable(self.status) || (self.status >= 400 && is_write_block(&self.error()))
    }

    fn refusal(&self, what: &str) -> Error {
        let status = self.status;
        let reason = reason(&self.error());
        let cause = format!("the cluster answered {what} with status {status}: {reason}");
        if self.is_retryable() {
            return Error::unavailable(cause).remedy("see the cluster's health");
        }
        Error::precondition(cause).remedy(match status {
            401 | 403 => {
                "give the user in --store with PGWAKE_STORE_PASSWORD, or PGWAKE_STORE_API_KEY, \
                 with rights on the indexes that start with the prefix"
            }
            TOO_LARGE => TOO_LARGE_REMEDY,
            _ => "fix the cause and start pgwake again; nothing is lost",
        })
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

/// Whether a node's certificate was refused, which no retry changes.
fn is_untrusted(error: &ureq::Error) -> bool {
    let tls = match error {
        ureq::Error::Rustls(tls) => Some(tls),
        ureq::Error::Io(io) => io.get_ref().and_then(|inner| inner.downcast_ref()),
        _ => None,
    };
    matches!(
        tls,
        Some(rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented)
    )
}

/// Whether the server closed the connection while the request was being sent.
fn is_hang_up(error: &ureq::Error) -> bool {
    use std::io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset};
    let ureq::Error::Io(io) = error else {
        return false;
    };
    matches!(io.kind(), BrokenPipe | ConnectionAborted | ConnectionReset)
}

fn tls_config(access: &Access) -> Result<TlsConfig> {
    let roots = match &access.authority {
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .map_err(|error| {
                Error::invalid_input(format!("cannot use {} for TLS: {error}", path.display()))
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
    pub fn new(access: &Access, role: Role<'_>) -> Result<Self> {
        // No redirects and no proxy from the environment: rows and credentials go only where
        // --store says.
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .tls_config(tls_config(access)?)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_global(Some(REQUEST_TIMEOUT))
            .max_idle_connections_per_host(8);
        Ok(Self {
            agent: config.build().into(),
            access: access.clone(),
            next_node: AtomicUsize::new(0),
            has_authenticated: AtomicBool::new(false),
            shutdown: match role {
                Role::Pipeline(shutdown) => Some(shutdown.clone()),
                Role::Command | Role::Reader => None,
            },
            size_limit: SizeLimit::default(),
        })
    }

    fn attempt(&self, node: &str, given: Request<'_>) -> Result<Answer, ureq::Error> {
        let Request {
            method, path, body, ..
        } = given;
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
        if given.is_compressed {
            request = request.header("content-encoding", "gzip");
        }
        if given.asks_first {
            request = request.header("expect", "100-continue");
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

    /// Repeats `work` while its error is retryable: a pipeline until its shutdown, which gives
    /// `Cancelled`, and a command for a few seconds.
    pub fn retry<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let Some(shutdown) = &self.shutdown else {
            let retry = Retry::new(RetryLimit::Time(COMMAND_RETRY_TIME));
            return retry.run(&Shutdown::default(), |_| work(), |_, _| {});
        };
        let report = |error: &Error, pause| {
            warn!("the store will be retried in {pause:?}: {}", error.cause);
        };
        Retry::new(RetryLimit::Unlimited).run(shutdown, |_| work(), report)
    }

    /// Sends a request that cannot be split. One that is too large is compressed, since a proxy
    /// counts what it receives.
    pub fn call(&self, method: &str, path: &str, body: &[u8]) -> Result<Answer> {
        if self.size_limit.admits(body.len()) {
            let answer = self.send(Request::new(method, path, body))?;
            if answer.status != TOO_LARGE || body.is_empty() {
                return Ok(answer);
            }
            self.note_too_large(body.len());
        }
        let mut compressed = GzEncoder::new(Vec::new(), Compression::default());
        compressed.write_all(body)?;
        self.send(Request {
            is_compressed: true,
            ..Request::new(method, path, &compressed.finish()?)
        })
    }

    /// Posts as many of the `parts` as fit into a request, from the first on, and says how many
    /// those were. The answer is `TOO_LARGE` only for a part that went alone.
    pub fn post_some(
        &self,
        path: &str,
        parts: &[&[u8]],
        join: impl Fn(&[&[u8]]) -> Vec<u8>,
    ) -> Result<(usize, Answer)> {
        loop {
            let count = self.size_limit.fitting(parts.iter().map(|part| part.len()));
            let some = parts.get(..count).unwrap_or_default();
            let answer = self.send(Request::new("POST", path, &join(some)))?;
            if answer.status != TOO_LARGE || count == 1 {
                return Ok((some.len(), answer));
            }
            self.note_too_large(some.iter().map(|part| part.len()).sum());
        }
    }

    fn note_too_large(&self, bytes: usize) {
        if self.size_limit.note_refused(bytes) {
            info!("the store refused a request of {bytes} bytes, and gets half of that from now");
        }
    }

    /// If a node fails, the next is tried at once, and only then is there a pause.
    fn send(&self, request: Request<'_>) -> Result<Answer> {
        assert_not_writing();
        let nodes = &self.access.nodes;
        self.retry(|| {
            let first = self.next_node.fetch_add(1, Ordering::Relaxed);
            let call_nth = |nth: usize| {
                let node = &nodes[first.wrapping_add(nth) % nodes.len()];
                self.call_node(node, request)
            };
            let mut outcome = call_nth(0);
            for nth in 1..nodes.len() {
                if outcome.as_ref().is_err_and(Error::is_retryable) {
                    outcome = call_nth(nth);
                }
            }
            outcome
        })
    }

    /// One attempt, with whatever calls for another as a retryable error.
    fn call_node(&self, node: &str, mut request: Request<'_>) -> Result<Answer> {
        let Request { method, path, .. } = request;
        let mut outcome = self.attempt(node, request);
        // A server may refuse a request by its length and hang up, and its answer is then lost.
        if request.body.len() >= HANG_UP_BYTES_MIN && outcome.as_ref().is_err_and(is_hang_up) {
            request.asks_first = true;
            outcome = self.attempt(node, request);
        }
        match outcome {
            Ok(answer) if answer.is_retryable() => {
                Err(answer.refusal(&format!("{method} /{path:.100}")))
            }
            Ok(answer)
                if answer.status == 401 && self.has_authenticated.load(Ordering::Relaxed) =>
            {
                Err(answer.refusal(method).with_kind(ErrorKind::Unavailable))
            }
            Ok(answer) => {
                self.has_authenticated
                    .fetch_or(answer.status < 300, Ordering::Relaxed);
                Ok(answer)
            }
            Err(error) if is_untrusted(&error) => Err(Error::precondition(format!(
                "TLS to {node} failed: {error}"
            ))
            .remedy("point --store-ca at the authority that signs its certificate")),
            Err(error) => Err(Error::unavailable(format!("cannot reach {node}: {error}"))
                .remedy("check --store, and that the cluster is running")),
        }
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

    /// A POST that every shard it names must carry out.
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

    /// Makes every write to `indexes` visible to searches. A shard that has no copy at the moment
    /// counts as neither a success nor a failure, like a missing replica; only the health tells the
    /// two apart.
    pub fn refresh(&self, indexes: &str) -> Result<()> {
        let refresh = || self.on_all_shards(&format!("{indexes}/_refresh"), None);
        self.retry(|| {
            let answer = refresh()?;
            if answer["_shards"]["successful"] == answer["_shards"]["total"] {
                return Ok(());
            }
            let health = self.json("GET", &format!("_cluster/health/{indexes}"), None)?;
            if health["status"] == "red" {
                let cause = format!("some shards of {indexes:.100} have no copy");
                return Err(Error::unavailable(cause));
            }
            // Every shard has a copy now, but one may have come back since the first refresh.
            refresh().map(drop)
        })
    }

    /// Creates an index. One that exists is left as it is.
    pub fn create_index(&self, name: &str, body: &Value) -> Result<()> {
        match self.call("PUT", name, body.to_string().as_bytes())? {
            answer if answer.error()["type"] == "resource_already_exists_exception" => Ok(()),
            answer => answer
                .json::<Value>(&format!("the creation of {name}"))
                .map(drop),
        }
    }
}

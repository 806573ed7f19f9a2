//! Which path does what, and who may ask.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::extract::{Path, Query, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::api::{self, Parameters};
use super::{console, metrics};
use crate::admin::health::HealthProbe;
use crate::admin::status::Status;
use crate::settings::Token;
use crate::state::{OpenState, Positions};
use crate::types::{Error, ErrorKind, Result};

/// How many of the API's requests run at once; further ones wait. A scrape has a permit of its own,
/// so that no search holds it up.
const QUERIES_AT_ONCE: usize = 2;

/// The port of `--listen`, bound and not yet served.
pub struct HttpServer {
    listener: TcpListener,
    token: Token,
}

struct Context {
    /// Weak, because a connection can outlive the run, which waits for its files to be closed.
    state: Weak<OpenState>,
    probe: HealthProbe,
    token: Token,
    retain: Duration,
    stall_after: Duration,
    queries: Arc<Semaphore>,
    scrapes: Arc<Semaphore>,
}

type Shared = State<Arc<Context>>;
type Pairs = Query<Vec<(String, String)>>;

/// An error as the API answers it.
struct Refusal(Error);

fn http_status(kind: ErrorKind) -> StatusCode {
    match kind {
        ErrorKind::Unavailable | ErrorKind::Busy | ErrorKind::Cancelled => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        ErrorKind::InvalidInput
        | ErrorKind::Refused
        | ErrorKind::TooLarge
        | ErrorKind::NotFound
        | ErrorKind::Precondition => StatusCode::BAD_REQUEST,
        ErrorKind::Corrupt(_)
        | ErrorKind::Diverged
        | ErrorKind::Fenced
        | ErrorKind::Io
        | ErrorKind::Internal => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Error {
            kind,
            cause,
            remedy,
        } = self.0;
        let body = serde_json::json!({"error": cause, "remedy": remedy});
        (http_status(kind), Json(body)).into_response()
    }
}

impl HttpServer {
    pub fn bind(address: SocketAddr, token: Token) -> Result<Self> {
        let bind = || {
            let listener = std::net::TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            TcpListener::from_std(listener)
        };
        let refuse = |error| {
            Error::precondition(format!("cannot listen on {address}: {error}"))
                .remedy("give --listen another address")
        };
        Ok(Self {
            listener: bind().map_err(refuse)?,
            token,
        })
    }

    /// It holds the token.
    pub fn console_url(&self) -> Result<String> {
        let mut address = self.listener.local_addr()?;
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        Ok(format!("http://{address}/{}", self.token.fragment()))
    }

    pub fn serve(
        self,
        state: &Arc<OpenState>,
        probe: HealthProbe,
        retain: Duration,
        stall_after: Duration,
    ) -> impl Future<Output = ()> + use<> {
        let (queries, scrapes) = (
            Arc::new(Semaphore::new(QUERIES_AT_ONCE)),
            Arc::new(Semaphore::new(1)),
        );
        let context = Arc::new(Context {
            state: Arc::downgrade(state),
            probe,
            token: self.token,
            retain,
            stall_after,
            queries,
            scrapes,
        });
        let routes = Router::new()
            .route("/", get(async || console::page(StatusCode::OK)))
            .route(
                "/api/status",
                get(async |State(context): Shared| {
                    context
                        .status(|status, _| Json(status))
                        .await
                        .map_err(Refusal)
                }),
            )
            .route(
                "/api/audit",
                get(async |State(context): Shared, Query(pairs): Pairs| {
                    context
                        .query(move |state| api::audit(state, &Parameters(pairs)))
                        .await
                }),
            )
            .route(
                "/api/audit/{xid}/rows",
                get(
                    async |State(context): Shared, Path(xid), Query(pairs): Pairs| {
                        context
                            .query(move |state| api::rolled_back(state, xid, &Parameters(pairs)))
                            .await
                    },
                ),
            )
            .route(
                "/api/xids/{xid}",
                get(async |State(context): Shared, Path(xid)| {
                    context.query(move |state| api::xid(state, xid)).await
                }),
            )
            .route(
                "/api/versions",
                get(async |State(context): Shared, Query(pairs): Pairs| {
                    context
                        .query(move |state| api::versions(state, &Parameters(pairs)))
                        .await
                }),
            )
            // It covers only the routes above it.
            .layer(middleware::from_fn_with_state(
                context.clone(),
                require_token,
            ))
            .route("/metrics", get(scrape))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .with_state(context);
        async move {
            let _ = axum::serve(self.listener, routes).await;
        }
    }
}

impl Context {
    /// The work keeps its permit even if the client goes away.
    async fn with_state<T: Send + 'static>(
        &self,
        permits: &Arc<Semaphore>,
        work: impl FnOnce(&OpenState) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let permit = permits.clone().acquire_owned().await;
        let state = self
            .state
            .upgrade()
            .filter(|state| !state.shutdown.is_requested());
        let state = state.ok_or_else(|| Error::cancelled("pgwake is stopping"))?;
        let done = tokio::task::spawn_blocking(move || (work(&state), permit).0).await;
        done.map_err(|error| Error::internal(error.to_string()))?
    }

    async fn query<T: Send + 'static>(
        &self,
        work: impl FnOnce(&OpenState) -> Result<T> + Send + 'static,
    ) -> Result<Json<T>, Refusal> {
        self.with_state(&self.queries, work)
            .await
            .map(Json)
            .map_err(Refusal)
    }

    /// `show` is also told whether the pipeline is ready.
    async fn status<T: Send + 'static>(&self, show: fn(Status, bool) -> T) -> Result<T> {
        let (health, retain, stall_after) =
            (self.probe.health().await, self.retain, self.stall_after);
        self.with_state(&self.scrapes, move |state| {
            let positions = Positions::of(state);
            let is_ready = positions.obstacle(stall_after).is_none();
            Status::gather(&state.directory, positions, health, retain)
                .map(|status| show(status, is_ready))
        })
        .await
    }
}

async fn require_token(State(context): Shared, request: Request, next: Next) -> Response {
    let given = request.headers().get(header::AUTHORIZATION);
    let mut response = if given.is_some_and(|given| context.token.admits(given.as_bytes())) {
        next.run(request).await
    } else {
        // A browser cannot send a header with its first request, so the refusal is the page that
        // asks for the token.
        let error = Error::invalid_input("a token is needed")
            .remedy("send Authorization: Bearer TOKEN; `pgwake console` prints it");
        let body = if request.uri().path() == "/" {
            console::page(StatusCode::UNAUTHORIZED)
        } else {
            Refusal(error).into_response()
        };
        (
            StatusCode::UNAUTHORIZED,
            [(header::WWW_AUTHENTICATE, "Bearer")],
            body,
        )
            .into_response()
    };
    for (name, value) in [
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Anyone may ask, so an error's own words are not shown.
async fn scrape(State(context): Shared) -> Response {
    match context
        .status(|status, is_ready| metrics::render(&status, is_ready))
        .await
    {
        Ok(text) => ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response(),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "see `pgwake status`\n").into_response(),
    }
}

async fn ready(State(context): Shared) -> (StatusCode, String) {
    let stall_after = context.stall_after;
    match context
        .with_state(&context.scrapes, move |state| {
            Ok(Positions::of(state).obstacle(stall_after))
        })
        .await
    {
        Ok(None) => (StatusCode::OK, "ok\n".into()),
        Ok(Some(obstacle)) => (StatusCode::SERVICE_UNAVAILABLE, obstacle + "\n"),
        Err(_) => (
            StatusCode::SERVICE_UNAVAILABLE,
            "pgwake is stopping\n".into(),
        ),
    }
}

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
use crate::pipeline::stages::Stages;
use crate::pipeline::status::Status;
use crate::pipeline::token::Token;
use crate::pipeline::watch::Watch;
use crate::types::{Error, Result};

/// Of the API's requests; further ones wait. A scrape has a turn of its own, so that no search holds it up.
const QUERIES_AT_ONCE: usize = 2;

pub struct Site {
    listener: TcpListener,
    token: Token,
}

struct Context {
    /// Weak, because a connection can outlive the pipeline, which waits for the stages to be let go.
    stages: Weak<Stages>,
    watch: Watch,
    token: Token,
    retain: Duration,
    stall_after: Duration,
    queries: Arc<Semaphore>,
    scrapes: Arc<Semaphore>,
}

type Shared = State<Arc<Context>>;
type Pairs = Query<Vec<(String, String)>>;

struct Refusal(Error);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let transient = self.0.is_retryable();
        let Error { cause, remedy, .. } = self.0;
        let status = if transient {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::BAD_REQUEST
        };
        (
            status,
            Json(serde_json::json!({"error": cause, "remedy": remedy})),
        )
            .into_response()
    }
}

impl Site {
    pub fn bind(address: SocketAddr, token: Token) -> Result<Self> {
        let bind = || {
            let listener = std::net::TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            TcpListener::from_std(listener)
        };
        let refuse = |error| {
            Error::halt(format!("cannot listen on {address}: {error}"))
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
        stages: &Arc<Stages>,
        watch: Watch,
        retain: Duration,
        stall_after: Duration,
    ) -> impl Future<Output = ()> + use<> {
        let (queries, scrapes) = (
            Arc::new(Semaphore::new(QUERIES_AT_ONCE)),
            Arc::new(Semaphore::new(1)),
        );
        let context = Arc::new(Context {
            stages: Arc::downgrade(stages),
            watch,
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
                        .query(move |stages| api::audit(stages, &Parameters(pairs)))
                        .await
                }),
            )
            .route(
                "/api/audit/{xid}/rows",
                get(
                    async |State(context): Shared, Path(xid), Query(pairs): Pairs| {
                        context
                            .query(move |stages| api::rolled_back(stages, xid, &Parameters(pairs)))
                            .await
                    },
                ),
            )
            .route(
                "/api/xids/{xid}",
                get(async |State(context): Shared, Path(xid)| {
                    context.query(move |stages| api::xid(stages, xid)).await
                }),
            )
            .route(
                "/api/versions",
                get(async |State(context): Shared, Query(pairs): Pairs| {
                    context
                        .query(move |stages| api::versions(stages, &Parameters(pairs)))
                        .await
                }),
            )
            // It covers only the routes above it.
            .layer(middleware::from_fn_with_state(context.clone(), guard))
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
    /// The work keeps its turn even if the client goes away.
    async fn with_stages<T: Send + 'static>(
        &self,
        turns: &Arc<Semaphore>,
        work: impl FnOnce(&Stages) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = turns.clone().acquire_owned().await;
        let stages = self
            .stages
            .upgrade()
            .filter(|stages| !stages.shutdown.is_requested());
        let stages = stages.ok_or_else(|| Error::unavailable("pgwake is stopping"))?;
        let done = tokio::task::spawn_blocking(move || (work(&stages), turn).0).await;
        done.map_err(|error| Error::unavailable(error.to_string()))?
    }

    async fn query<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Stages) -> Result<T> + Send + 'static,
    ) -> Result<Json<T>, Refusal> {
        self.with_stages(&self.queries, work)
            .await
            .map(Json)
            .map_err(Refusal)
    }

    /// `show` is also told whether the pipeline is ready.
    async fn status<T: Send + 'static>(&self, show: fn(Status, bool) -> T) -> Result<T> {
        let (health, retain, stall_after) =
            (self.watch.health().await, self.retain, self.stall_after);
        self.with_stages(&self.scrapes, move |stages| {
            let positions = stages.positions();
            let is_ready = positions.obstacle(stall_after).is_none();
            Status::gather(&stages.directory, positions, health, retain)
                .map(|status| show(status, is_ready))
        })
        .await
    }
}

async fn guard(State(context): Shared, request: Request, next: Next) -> Response {
    let given = request.headers().get(header::AUTHORIZATION);
    let mut response = if given.is_some_and(|given| context.token.admits(given.as_bytes())) {
        next.run(request).await
    } else {
        // A browser cannot send a header with its first request, so the refusal is the page that asks for the token.
        let error = Error::halt("a token is needed")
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

/// Anyone may ask, so a fault's own words are not shown.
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
        .with_stages(&context.scrapes, move |stages| {
            Ok(stages.positions().obstacle(stall_after))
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

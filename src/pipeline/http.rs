//! `--listen`: metrics and health. Neither shows a row.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::sync::Mutex;

use super::metrics;
use super::serve::Server;
use super::status::Status;
use crate::base::{Fault, Result};

pub fn listen(address: SocketAddr) -> Result<TcpListener> {
    let bind = || {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    };
    bind().map_err(|error| {
        Fault::halt(format!("cannot listen on {address}: {error}")).remedy("give --listen another address")
    })
}

pub fn serve(listener: TcpListener, server: &Server, retain: Duration) -> impl Future<Output = ()> + use<> {
    // Weak, because a scraper's connection can outlive the pipeline, which waits for the stages to be let go.
    let (stages, watch, alone) =
        (Arc::downgrade(&server.stages), server.watch.clone(), Arc::new(Mutex::new(())));
    let scrape = move || async move {
        let (_alone, health) = (alone.lock().await, watch.health().await);
        let gather = move || {
            let stages = stages.upgrade().ok_or_else(|| Fault::halt("pgwake is stopping"))?;
            Status::gather(&stages.directory, stages.positions(), health, retain)
        };
        match tokio::task::spawn_blocking(gather).await {
            Ok(Ok(status)) => {
                Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], metrics::render(&status)))
            }
            _ => Err((StatusCode::SERVICE_UNAVAILABLE, "see `pgwake status`\n")),
        }
    };
    let routes = Router::new().route("/metrics", get(scrape)).route("/healthz", get(async || "ok\n"));
    async move {
        let _ = axum::serve(listener, routes).await;
    }
}

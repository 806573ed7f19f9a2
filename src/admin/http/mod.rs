//! `--listen`: metrics and health for anyone, and behind a token the API and the console.

mod api;
mod console;
mod metrics;
mod routes;

pub use routes::HttpServer;

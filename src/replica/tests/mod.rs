//! Tests that play a source's history through a real journal into a real index.

mod history;
mod model;
mod prefetch;
mod rebase;
mod scenario;
mod server;
mod shapes;
mod transitions;
mod vacuum;

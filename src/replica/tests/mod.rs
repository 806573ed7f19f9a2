//! Tests that play a source's history through a real journal into a real index.

mod history;
mod prefetch;
mod scenario;
mod vacuum;

//! The binary against real Postgres and real Kafka. `make test` starts them.

#[path = "../support/mod.rs"]
mod support;

mod commands;
mod connections;
mod crashes;
mod refusals;
mod rows;
mod slot;
mod transactions;
mod vacuum;
mod values;

//! The binary against real Postgres and real Kafka. `make test` starts them.

#[path = "../support/mod.rs"]
mod support;

mod audit;
mod autovacuum;
mod commands;
mod connections;
mod crashes;
mod debezium;
mod delivery;
mod history;
mod masks;
mod refusals;
mod replay;
mod rows;
mod slot;
mod stages;
mod transactions;
mod vacuum;
mod values;

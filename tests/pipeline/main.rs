//! The binary against real Postgres and real Kafka. `make test` starts them.

#[path = "../conformance/mod.rs"]
mod conformance;
#[path = "../support/mod.rs"]
mod support;

mod adoption;
mod attaching;
mod audit;
mod autovacuum;
mod backfill;
mod catalog;
mod commands;
mod connections;
mod console;
mod crashes;
mod dead_letters;
mod debezium;
mod delivery;
mod disk;
mod doctor;
mod failover;
mod fills;
mod formats;
mod input;
mod kafka_loss;
mod manual;
mod masks;
mod migrations;
mod older_directory;
mod ownership;
mod parking;
mod publications;
mod recovery;
mod refusals;
mod remote_store;
mod replay;
mod resend;
mod scope;
mod settings;
mod sink;
mod slot;
mod soak;
mod soak_changes;
mod sqlite;
mod stages;
mod tools;
mod web;

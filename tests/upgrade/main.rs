//! Upgrades from each released binary to today's. `make test-upgrade` runs these tests.
//!
//! What is expected comes from the released binary and from Postgres, never from a list kept here.

#[path = "../support/mod.rs"]
mod support;

mod binaries;
mod facts;
mod feed;
mod help;
mod interrupted;
mod outputs;
mod past;
mod tour;
mod under_load;
mod workload;

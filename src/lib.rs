//! pgwake follows a PostgreSQL database through logical replication. It records how every
//! transaction ended, feeds committed changes to Kafka, and keeps a versioned replica.
//!
//! The interface is the `pgwake` command; this library only holds it.

#![forbid(unsafe_code)]

mod admin;
mod backfill;
mod capture;
mod cli;
mod clog;
mod datadir;
mod dead_letter;
mod demo;
mod doctor;
mod feed;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod journal;
mod kafka;
mod partition;
mod postgres;
mod replica;
mod row;
mod runtime;
mod schema;
mod settings;
#[cfg(test)]
mod simulation;
mod startup;
mod state;
mod supervisor;
mod types;
mod verify;

/// Runs the command line of this process.
pub fn main() -> std::process::ExitCode {
    cli::main()
}

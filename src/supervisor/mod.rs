//! `run`: starts a data directory's stages, owns them while they run, and winds them down.

mod admin;
mod backfill;
mod capture;
mod keeper;
mod readers;
mod replica_access;
mod run;
mod threads;

pub use run::run;

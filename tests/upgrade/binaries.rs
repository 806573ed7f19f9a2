//! The released binaries, and the step from one of them to today's.

use std::path::{Path, PathBuf};

use crate::support::Pgwake;

pub fn today() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_pgwake"))
}

/// The binaries that `scripts/released-bin` printed. Without them the test fails.
pub fn released() -> Vec<PathBuf> {
    let listed = std::env::var("PGWAKE_TEST_RELEASED").unwrap_or_default();
    let binaries: Vec<PathBuf> = listed.lines().map(PathBuf::from).collect();
    assert!(
        !binaries.is_empty(),
        "PGWAKE_TEST_RELEASED is not set: run `make test-upgrade`"
    );
    let todays_bytes = std::fs::read(today()).unwrap();
    for binary in &binaries {
        let bytes = std::fs::read(binary).unwrap_or_else(|error| panic!("{binary:?}: {error}"));
        assert!(
            bytes != todays_bytes,
            "{binary:?} is today's binary, not a released one"
        );
    }
    binaries
}

/// Starts today's binary in the same directory, with no flags but `secrets`.
/// Every other setting must come from what the released binary remembered.
pub fn upgrade(pgwake: &mut Pgwake, secrets: &[&str]) {
    let flags = std::mem::take(&mut pgwake.arguments);
    pgwake.binary = today().into();
    pgwake.add(secrets);
    pgwake.start();
    pgwake.arguments = flags;
}

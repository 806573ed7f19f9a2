//! Failpoints: named places at which a test can hold a thread, so that a kill or a race lands
//! inside the work.
//!
//! They exist only with the `failpoints` feature, which `cargo test` turns on and `cargo build`
//! does not. The test and the process meet in the folder that `PGWAKE_FAILPOINTS` names. The `fail`
//! crate cannot tell another process that a point was reached.

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

fn folder() -> Option<PathBuf> {
    if cfg!(feature = "failpoints") {
        std::env::var_os("PGWAKE_FAILPOINTS").map(PathBuf::from)
    } else {
        None
    }
}

/// If the test has created the file `name`, renames it to `name.reached` and blocks until that is
/// removed.
pub fn hold(name: &str) {
    let Some(folder) = folder() else { return };
    let reached = folder.join(format!("{name}.reached"));
    if std::fs::rename(folder.join(name), &reached).is_ok() {
        while reached.exists() {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

/// Appends a line to the file `name`, for the test to check whatever the log's level and format
/// are.
pub fn note(name: &str, line: impl Display) {
    let Some(folder) = folder() else { return };
    if let Ok(mut file) = std::fs::File::options()
        .append(true)
        .create(true)
        .open(folder.join(name))
    {
        let _ = file.write_all(format!("{line}\n").as_bytes());
    }
}

//! The clog's sled databases. sled gives little of its space back, so the database is copied afresh
//! once it is mostly waste. Each copy is a numbered folder, and `current.json` names the live one.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::damage::damaged;
use super::format::v1::{Current, VERSION};
use crate::runtime::{Retry, RetryLimit, Shutdown, files};
use crate::types::{Error, ErrorKind, Result};

const CURRENT_FILE: &str = "current.json";
const CACHE_BYTES: u64 = 1 << 20;
/// How long to wait for sled's file lock, which its threads keep for a moment after a database is
/// dropped.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

pub fn folder(path: &Path, generation: u64) -> PathBuf {
    path.join(generation.to_string())
}

/// The live generation, which is 0 until the first copy.
pub fn current(path: &Path) -> Result<u64> {
    let file = path.join(CURRENT_FILE);
    let is_not_json = |bytes: Vec<u8>| serde_json::from_slice::<serde_json::Value>(&bytes).is_err();
    if std::fs::read(&file).is_ok_and(is_not_json) {
        return Err(damaged("current.json is not JSON"));
    }
    let Current { generation } = files::load(&file, VERSION)?.unwrap_or_default();
    Ok(generation)
}

pub fn set_current(path: &Path, generation: u64) -> Result<()> {
    files::save(&path.join(CURRENT_FILE), VERSION, &Current { generation })
}

/// Opens a generation's database, or creates it.
pub fn open(path: &Path, generation: u64) -> Result<sled::Db> {
    let config = sled::Config::new()
        .path(folder(path, generation))
        .cache_capacity(CACHE_BYTES)
        .flush_every_ms(None)
        .mode(sled::Mode::LowSpace);
    let retry = Retry::new(RetryLimit::Time(LOCK_TIMEOUT));
    match retry.run(&Shutdown::default(), |_| try_open(&config), |_, _| {}) {
        Err(error) if error.is_busy() => Err(error
            .with_kind(ErrorKind::Precondition)
            .remedy("stop the process that has it open")),
        opened => opened,
    }
}

fn try_open(config: &sled::Config) -> Result<sled::Db> {
    let opened = catch_unwind(AssertUnwindSafe(|| config.open()))
        .map_err(|_| damaged("sled cannot read its files"))?;
    opened.map_err(|error| match error {
        sled::Error::Io(error) if is_locked(&error) => Error::busy(error.to_string()),
        // sled's own complaints about a file come as I/O errors without an OS code.
        sled::Error::Io(error) if error.raw_os_error().is_none() => damaged(error),
        other => other.into(),
    })
}

/// sled 0.34 formats the lock's error into a string, so only that text tells a held lock from
/// damage. Probing the lock separately would race with its holder, and set aside a sound clog.
fn is_locked(error: &io::Error) -> bool {
    error.to_string().starts_with("could not acquire lock")
}

/// Removes every other generation. sled's threads may still be at work in one, so a failure is
/// left for the next time.
pub fn remove_others(path: &Path, generation: u64) {
    let is_other = |entry: &std::fs::DirEntry| {
        entry
            .file_name()
            .to_string_lossy()
            .parse()
            .is_ok_and(|number: u64| number != generation)
    };
    path.read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .filter(is_other)
        .for_each(|entry| _ = files::remove(&entry.path()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opening_waits_for_the_last_holder_to_release_its_lock() {
        let home = tempfile::tempdir().unwrap();
        let holder = open(home.path(), 0).unwrap();
        holder.insert("key", "value").unwrap();
        std::thread::spawn(move || {
            std::thread::sleep(Duration::from_millis(200));
            holder.flush().unwrap();
        });
        assert_eq!(
            open(home.path(), 0).unwrap().get("key").unwrap().unwrap(),
            "value"
        );
    }
}

//! The two file locks that keep processes out of each other's way in a data directory.

use std::fs::{File, TryLockError};
use std::time::{Duration, Instant};

use super::layout::DataDir;
use crate::types::{Context, Error, Result};

/// A process that was just killed may hold the run lock a moment longer.
const RUN_LOCK_TIMEOUT: Duration = Duration::from_secs(2);
const LOCK_INTERVAL: Duration = Duration::from_millis(10);

/// A file lock. It is held until it is dropped, or the process ends in any way.
pub struct Lock {
    _file: File,
}

/// Both locks: no other process runs here or has the files open.
pub struct RunLocks {
    _files: Lock,
    _run: Lock,
}

impl RunLocks {
    /// `None` if either is taken.
    pub fn try_take(directory: &DataDir) -> Result<Option<Self>> {
        let both = Lock::try_run(directory)?.zip(Lock::try_files(directory)?);
        Ok(both.map(|(_run, _files)| Self { _files, _run }))
    }

    /// Refuses if another `run` is there, and waits for a command that has the files open.
    pub async fn take(directory: &DataDir) -> Result<Self> {
        let started = Instant::now();
        let _run = loop {
            match Lock::try_run(directory)? {
                Some(lock) => break lock,
                None if started.elapsed() > RUN_LOCK_TIMEOUT => {
                    let cause = format!("another pgwake is already running in {directory}");
                    return Err(
                        Error::precondition(cause).remedy("stop it first, or use another --dir")
                    );
                }
                None => tokio::time::sleep(LOCK_INTERVAL).await,
            }
        };
        loop {
            match Lock::try_files(directory)? {
                Some(_files) => return Ok(Self { _files, _run }),
                None => tokio::time::sleep(LOCK_INTERVAL).await,
            }
        }
    }
}

impl Lock {
    /// The lock that `run` holds for its whole life.
    fn try_run(directory: &DataDir) -> Result<Option<Self>> {
        Self::try_named(directory, "run.lock")
    }

    /// The lock of whoever has the journal and the clog open: `run`, or a command while nothing
    /// runs. sled admits only one process.
    pub fn try_files(directory: &DataDir) -> Result<Option<Self>> {
        Self::try_named(directory, "files.lock")
    }

    fn try_named(directory: &DataDir, name: &str) -> Result<Option<Self>> {
        let path = directory.path().join(name);
        let opened = File::options().append(true).create(true).open(&path);
        let file = opened.context(|| path.display())?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self { _file: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).context(|| path.display()),
        }
    }
}

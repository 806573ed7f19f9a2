//! Gives the file's free space back to the system.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use bytesize::ByteSize;
use rusqlite::Connection;
use rusqlite::backup::{Backup, StepResult};

use crate::runtime::files;
use crate::types::{Context, Error, Result};

/// Truncating begins once this many pages are free, or one in `TRUNCATE_FRACTION`.
const TRUNCATE_PAGES_MIN: u64 = 1000;
const TRUNCATE_FRACTION: u64 = 16;
/// Pages that are moved or copied in one step.
const STEP_PAGES: u64 = 2000;
/// How often the progress of a copy is shown.
const SHOW_INTERVAL: Duration = Duration::from_millis(100);

struct Pages {
    all: u64,
    free: u64,
    /// Of one page.
    bytes: u64,
}

fn pages(db: &Connection) -> Result<Pages> {
    let number = |name| db.pragma_query_value(None, name, |row| row.get::<_, u64>(0));
    Ok(Pages {
        all: number("page_count")?,
        free: number("freelist_count")?,
        bytes: number("page_size")?,
    })
}

/// Moves the log into the file, which only then shrinks. A reader can put that off, and is not
/// waited for.
fn checkpoint(db: &Connection, mode: &str) -> Result<()> {
    let timeout: u64 = db.pragma_query_value(None, "busy_timeout", |row| row.get(0))?;
    db.busy_timeout(Duration::from_millis(100))?;
    let outcome = db.execute_batch(&format!("PRAGMA wal_checkpoint({mode})"));
    db.busy_timeout(Duration::from_millis(timeout))?;
    Ok(outcome?)
}

/// Empties the log, and says whether it could. A reader can put that off.
pub fn empty_log(db: &Connection, path: &Path) -> Result<bool> {
    checkpoint(db, "TRUNCATE")?;
    let mut log = path.as_os_str().to_owned();
    log.push("-wal");
    Ok(std::fs::metadata(log)?.len() == 0)
}

/// Moves some of the last pages into free ones and cuts them off. Returns the bytes, or 0 if it is
/// not worth beginning. Once some have been `freed`, it goes on to the last free page.
pub fn truncate_some(db: &Connection, freed: u64) -> Result<u64> {
    let before = pages(db)?;
    let is_worth_beginning =
        before.free >= TRUNCATE_PAGES_MIN || before.free * TRUNCATE_FRACTION >= before.all;
    if before.free == 0 || (freed == 0 && !is_worth_beginning) {
        return Ok(0);
    }
    db.pragma(None, "incremental_vacuum", STEP_PAGES, |_| Ok(()))?;
    let after = pages(db)?;
    if after.free == 0 {
        checkpoint(db, "TRUNCATE")?;
    }
    Ok(before.all.saturating_sub(after.all) * before.bytes)
}

/// Where `rewrite` keeps its copy. One that a kill leaves behind can be deleted.
pub fn scratch_path(store: &Path) -> PathBuf {
    store.with_extension("compact")
}

fn check_room(path: &Path, needed: u64) -> Result<()> {
    match files::free_bytes(path)? {
        free if free < needed => Err(Error::precondition(format!(
            "a full vacuum needs {} beside {}, and {} are free",
            ByteSize(needed),
            path.display(),
            ByteSize(free)
        ))
        .remedy("free disk space, or run a plain vacuum, which needs none")),
        _ => Ok(()),
    }
}

/// Writes a compact copy, and then writes that back in one transaction. Renaming it instead would
/// leave every client that has the store open with a file that no longer changes.
pub fn rewrite(
    db: &mut Connection,
    path: &Path,
    show: impl Fn(u64, u64) -> ControlFlow<()> + Sync,
) -> Result<u64> {
    let before = pages(db)?;
    let scratch = scratch_path(path);
    let used = (before.all - before.free) * before.bytes;
    files::remove(&scratch)?;
    // The copy, and the same again in the log.
    check_room(path, 2 * used + used / 10)?;
    let rewritten =
        copy_out(db, &scratch, |bytes| show(bytes.min(used), 2 * used)).and_then(|()| {
            copy_back(db, &scratch, |share| {
                show(used + (used as f64 * share) as u64, 2 * used)
            })
        });
    files::remove(&scratch)?;
    rewritten.context(|| "the full vacuum did not finish, and the store is as it was")?;
    checkpoint(db, "TRUNCATE")?;
    Ok(before.all.saturating_sub(pages(db)?.all) * before.bytes)
}

fn copy_out(
    db: &Connection,
    scratch: &Path,
    show: impl Fn(u64) -> ControlFlow<()> + Sync,
) -> Result<()> {
    let interrupt = db.get_interrupt_handle();
    let (finished, running) = mpsc::channel::<()>();
    let show = &show;
    // Made absolute, so that SQLite cannot take it for a URI.
    let name = std::path::absolute(scratch)?;
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while running.recv_timeout(SHOW_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if show(scratch.metadata().map_or(0, |file| file.len())).is_break() {
                    interrupt.interrupt();
                }
            }
        });
        let _finished = finished;
        Ok(db
            .execute("VACUUM INTO ?", [name.to_string_lossy()])
            .map(drop)?)
    })
}

fn copy_back(
    db: &mut Connection,
    scratch: &Path,
    show: impl Fn(f64) -> ControlFlow<()>,
) -> Result<()> {
    let compact = Connection::open(scratch)?;
    let backup = Backup::new(&compact, db)?;
    loop {
        match backup.step(STEP_PAGES as i32)? {
            StepResult::Done => return Ok(()),
            StepResult::More => {}
            _ => {
                return Err(Error::precondition("the store is locked")
                    .remedy("let other programs only read the store"));
            }
        }
        let progress = backup.progress();
        if show(1.0 - f64::from(progress.remaining) / f64::from(progress.pagecount)).is_break() {
            return Err(Error::cancelled("pgwake is stopping"));
        }
    }
}

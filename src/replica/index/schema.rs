//! Opens the file and brings its schema up to date.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, Transaction, TransactionBehavior};

use crate::runtime::failpoint;
use crate::types::{Component, Context, Error, ErrorKind, Result};

/// The format version is the number of migrations applied, kept in `user_version`.
const MIGRATIONS: [&str; 2] = [
    include_str!("../../../migrations/sqlite/0001_versions.sql"),
    include_str!("../../../migrations/sqlite/0002_shapes.sql"),
];

/// FULL, because the journal is trimmed behind each commit. `auto_vacuum` can only be chosen when
/// the file is created.
const WRITER_PRAGMAS: &str = "
    PRAGMA auto_vacuum = INCREMENTAL;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA cache_size = -24000;
    PRAGMA wal_autocheckpoint = 8000;
    PRAGMA journal_size_limit = 67108864";

impl From<rusqlite::Error> for Error {
    fn from(failure: rusqlite::Error) -> Self {
        let error = |kind| Self::new(kind, failure.to_string());
        match failure.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => {
                error(ErrorKind::Io).remedy("free disk space and start pgwake again")
            }
            // Not retried: it has already outlasted the busy timeout.
            Some(ErrorCode::DatabaseBusy) => {
                error(ErrorKind::Precondition).remedy("let other programs only read the store")
            }
            Some(ErrorCode::OperationInterrupted) => error(ErrorKind::Cancelled),
            // With no code, SQLite answered, but not with the rows or types that were stored.
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) | None => {
                damaged(failure.to_string())
            }
            Some(_) => error(ErrorKind::Io),
        }
    }
}

fn version(db: &Connection) -> Result<usize> {
    let version: u32 = db.pragma_query_value(None, "user_version", |row| row.get(0))?;
    Error::check_version("the store", version, MIGRATIONS.len() as u32)?;
    Ok(version as usize)
}

/// Returns the connection and the file's format version.
fn open(path: &Path, flags: OpenFlags) -> Result<(Connection, usize)> {
    let open = || -> Result<(Connection, usize)> {
        let db = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        db.busy_timeout(Duration::from_secs(30))?;
        db.set_prepared_statement_cache_capacity(64);
        let version = version(&db)?;
        Ok((db, version))
    };
    open().context(|| format!("cannot open {}", path.display()))
}

/// It creates a new file's schema, and leaves an older one to `migrate`.
pub fn open_for_writing(path: &Path) -> Result<Connection> {
    let (db, version) = open(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE,
    )?;
    db.execute_batch(WRITER_PRAGMAS)?;
    if version == 0 {
        migrate(&db)?;
    }
    Ok(db)
}

/// Brings the schema up to date, in one transaction. All that only reads must work without that:
/// `status` is no reason to close a file to the release that wrote it. Says whether it migrated.
pub fn migrate(db: &Connection) -> Result<bool> {
    let (old, new) = (version(db)?, MIGRATIONS.len());
    if old == new {
        return Ok(false);
    }
    let migrate = || -> Result<()> {
        let transaction = Transaction::new_unchecked(db, TransactionBehavior::Immediate)?;
        db.execute_batch(&MIGRATIONS[old..].concat())?;
        db.execute_batch(&format!("PRAGMA user_version = {new}"))?;
        failpoint::hold("store-migrating");
        Ok(transaction.commit()?)
    };
    let path = db.path().unwrap_or("the store");
    migrate().context(|| format!("cannot migrate {path} to version {new}"))?;
    Ok(true)
}

/// `None` while there is no store yet.
pub fn open_for_reading(path: &Path) -> Result<Option<Connection>> {
    if !path.exists() {
        return Ok(None);
    }
    let (db, version) = open(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    Ok((version > 0).then_some(db))
}

pub fn gone(path: &Path) -> Error {
    Error::corrupt(Component::Store, format!("{} is gone", path.display()))
        .remedy("start pgwake again, which builds it anew")
}

/// The error for a file that does not hold what was written to it.
pub fn damaged(cause: String) -> Error {
    Error::corrupt(Component::Store, cause)
        .remedy("stop pgwake if it is running, run `pgwake rebuild`, and start it again")
}

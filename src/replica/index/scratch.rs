//! Temporary databases, for what may not fit in memory.

use std::path::Path;

use rusqlite::Connection;

use crate::types::Result;

const PRAGMAS: &str =
    "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -8000";

/// A database that is never durable. Its file has no name, so a kill leaves nothing behind.
pub fn scratch(directory: &Path, schema: &str) -> Result<Connection> {
    let file = tempfile::Builder::new()
        .prefix("scratch-")
        .tempfile_in(directory)?;
    let db = Connection::open(file.path())?;
    db.execute_batch(&format!("{PRAGMAS}; BEGIN; {schema}"))?;
    Ok(db)
}

//! Connections for those who read the store again and again.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rusqlite::Connection;

use super::schema;
use crate::types::Result;

type Idle = Mutex<Vec<Connection>>;

/// Connections that are kept open. Each has a page cache of up to 2 MB.
const IDLE_MAX: usize = 2;

/// A small pool of read connections. A new connection parses every table's view, so opening one
/// for each table would take quadratic time.
pub struct Reader {
    path: PathBuf,
    idle: Arc<Idle>,
}

/// A borrowed connection, in one read transaction: vacuum cannot take anything from under it.
pub(super) struct Lease {
    /// Taken only by `drop`.
    db: Option<Connection>,
    home: Weak<Idle>,
}

impl Reader {
    pub fn new(path: &Path) -> Self {
        Self {
            path: path.into(),
            idle: Arc::default(),
        }
    }

    /// `None` while there is no store yet.
    pub(super) fn begin(&self) -> Result<Option<Lease>> {
        // An idle connection would go on reading a file that has been deleted.
        let idle = self.idle.lock().pop().filter(|_| self.path.exists());
        let db = if idle.is_some() {
            idle
        } else {
            schema::open_for_reading(&self.path)?
        };
        let Some(db) = db else { return Ok(None) };
        db.execute_batch("BEGIN")?;
        Ok(Some(Lease {
            db: Some(db),
            home: Arc::downgrade(&self.idle),
        }))
    }
}

impl Deref for Lease {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.db
            .as_ref()
            .expect("a lease has its connection until it is dropped")
    }
}

impl Drop for Lease {
    /// A connection left in its transaction would show the next reader the past, and keep the log
    /// from being reused.
    fn drop(&mut self) {
        if let Some((db, home)) = self.db.take().zip(self.home.upgrade())
            && db.execute_batch("ROLLBACK").is_ok()
        {
            let mut idle = home.lock();
            if idle.len() < IDLE_MAX {
                idle.push(db);
            }
        }
    }
}

//! What the tests of stores that come and go have in common.

use super::{Pgwake, Session, eventually, position};

/// A table whose changes only fill the journal.
pub const NOISE: &str = "CREATE TABLE noise (id int PRIMARY KEY, v text); \
                         INSERT INTO noise VALUES (1, '')";
/// Stands for a day's retention.
pub const SMALL_JOURNAL: [&str; 2] = ["--journal-max-size", "512kB"];

impl Pgwake {
    /// Gives a flag another value for the next start.
    pub fn set(&mut self, flag: &str, value: &str) {
        match self.arguments.iter().position(|word| word == flag) {
            Some(at) => self.arguments[at + 1] = value.into(),
            None => self.add(&[flag, value]),
        }
    }

    /// Writes to `noise` until the journal has nothing from before this call.
    pub fn trim_journal(&self, source: &Session) {
        let now = position(&source.lsn());
        let is_trimmed = || {
            let retained = self.status()["retained"].take();
            retained["has_first_copy"] == false
                && position(retained["from"].as_str().unwrap()) > now
        };
        eventually("the journal is trimmed", || {
            source.sql("UPDATE noise SET v = repeat(md5(random()::text), 6000)");
            is_trimmed()
        });
        source.sql("UPDATE noise SET v = ''");
    }

    /// Deletes `store.sqlite`.
    pub fn lose_store_file(&self) {
        for suffix in ["", "-wal", "-shm"] {
            let _ = std::fs::remove_file(self.dir().join(format!("store.sqlite{suffix}")));
        }
    }

    /// Whether applications have a view or an alias of this table.
    pub fn shows(&self, table: &str) -> bool {
        match &self.search {
            Some(search) => {
                let path = format!("{}/_alias", self.alias(table));
                search.raw("GET", &path, &[]).unwrap().0 == 200
            }
            None => self
                .sqlite()
                .prepare(&format!("SELECT * FROM {table}"))
                .is_ok(),
        }
    }
}

//! Replaces a clog that cannot be trusted with one that is read from the journal again.

use std::path::Path;

use tracing::warn;

use super::damage::damaged;
use super::outcomes::Clog;
use crate::journal::{Checkpoint, Cursor, Journal};
use crate::runtime::files;
use crate::types::{Component, ErrorKind, Result};

impl Clog {
    /// Checks the clog before `run` opens it. A damaged one is renamed, and kept until another
    /// takes its place.
    pub fn set_aside_if_damaged(path: &Path, journal: &Journal) -> Result<()> {
        let start = Cursor::start_of(journal.start());
        let check = || {
            let clog = Self::open(path, start)?;
            clog.disk.check()?;
            if clog.checkpoint().cursor < start {
                return Err(damaged("it ends before the journal begins"));
            }
            Ok(clog.durable_checkpoint() == Checkpoint::default())
        };
        let is_empty = match check() {
            Err(error) if error.kind == ErrorKind::Corrupt(Component::Clog) => {
                let aside = path.with_extension("damaged");
                files::remove(&aside)?;
                std::fs::rename(path, &aside)?;
                warn!("{}; it is now {}", error.cause, aside.display());
                true
            }
            checked => checked?,
        };
        match journal.retained()?.filter(|_| is_empty) {
            Some(retained) if !retained.has_first_copy => warn!(
                "the clog is rebuilt from the journal; the audit from before {} ({}) is gone",
                retained.from, retained.from_time
            ),
            Some(_) => {
                tracing::info!("the clog is built from the journal, which has the whole history")
            }
            None => {}
        }
        Ok(())
    }
}

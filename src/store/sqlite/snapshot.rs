//! A reader's unchanging picture of the store. It needs no running pipeline, and delays none.

use std::ops::ControlFlow;
use std::path::Path;

use rusqlite::Connection;

use super::catalog::Catalog;
use super::scan::{self, Scan};
use super::schema;
use crate::base::{Mark, Result};
use crate::journal::Checkpoint;
use crate::store::{HiddenList, Table, Version, VersionId};

pub struct Snapshot {
    db: Connection,
    catalog: Catalog,
}

impl Snapshot {
    /// `None` while there is no store yet.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let Some(db) = schema::open_for_reading(path)? else { return Ok(None) };
        // One read transaction for its whole life: vacuum cannot take anything from under it.
        db.execute_batch("BEGIN")?;
        Ok(Some(Self { catalog: Catalog::load(&db)?, db }))
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.catalog.checkpoint
    }

    pub fn horizon(&self) -> Mark {
        self.catalog.horizon
    }

    pub fn hidden(&self) -> &HiddenList {
        &self.catalog.hidden
    }

    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.catalog.tables.values()
    }

    pub fn visit(&self, scan: Scan<'_>, mut each: impl FnMut(Version) -> Result<()>) -> Result<()> {
        scan::visit(&self.db, scan, None, |version| each(version).map(ControlFlow::Continue))
    }

    pub fn row(&self, id: VersionId) -> Result<String> {
        scan::row(&self.db, id)
    }
}

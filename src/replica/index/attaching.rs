//! The index's part in attaching: what it keeps of that, and forgetting what its server has lost.

use std::collections::BTreeSet;

use super::catalog::{Catalog, Placement};
use super::snapshot::Snapshot;
use super::views;
use super::write::VersionIndex;
use crate::replica::format::v2;
use crate::replica::mvcc::{Attachment, Gap, Location, Scope, Table, TableId};
use crate::row::TableOid;
use crate::types::{Context, Result};

const VERSION_IDS: &str = "SELECT id FROM pgwake_live WHERE table_id = ?1
    UNION ALL SELECT id FROM pgwake_ended WHERE table_id = ?1";

impl VersionIndex {
    pub fn attachment(&self) -> &Attachment {
        &self.catalog.attachment
    }

    /// Stores it, and gives their views to the tables that it no longer hides.
    pub fn set_attachment(&mut self, attachment: Attachment) -> Result<()> {
        if attachment == self.catalog.attachment {
            return Ok(());
        }
        let json = serde_json::to_string(&v2::Attachment::from(attachment.clone()))?;
        self.execute("UPDATE pgwake_state SET attachment = ?", [json])?;
        let old = std::mem::replace(&mut self.catalog.attachment, attachment);
        let is_shown_now = |table: &&Table| {
            let oid = table.relation.oid;
            self.has_views(oid) && old.hides(oid)
        };
        for table in self.tables().filter(is_shown_now) {
            self.replace_views(table)?;
        }
        Ok(())
    }

    pub(super) fn has_views(&self, oid: TableOid) -> bool {
        self.placement() == Placement::Inline && !self.attachment().hides(oid)
    }

    pub(super) fn replace_views(&self, table: &Table) -> Result<()> {
        views::replace(&self.db, table)
            .context(|| format!("cannot create the view of {}", table.name()))
    }

    /// Records where the documents are, in a transaction of its own.
    pub fn set_location(&mut self, location: Location) -> Result<()> {
        if self.catalog.location.as_ref() == Some(&location) {
            return Ok(());
        }
        let json = serde_json::to_string(&v2::Location::from(location.clone()))?;
        self.transaction(|store| {
            store.catalog.location = Some(location);
            store.execute("UPDATE pgwake_state SET location = ?", [json])
        })
        .map(drop)
    }

    /// Takes out a table whose documents are all lost. Unless it had been dropped, it is to be
    /// filled as a new one.
    pub fn write_off_table(&mut self, id: TableId) -> Result<()> {
        let table = self.table(id)?;
        if table.dropped.is_none() {
            let mut attachment = self.attachment().clone();
            attachment.add_gap(table.relation.oid, Gap::Unfilled);
            self.set_attachment(attachment)?;
        }
        self.pending.get_mut().write_all(&self.db)?;
        for part in ["documents", "digests", "tuples"] {
            let sql = format!("DELETE FROM pgwake_{part} WHERE id IN ({VERSION_IDS})");
            self.execute(&sql, [id.0])?;
        }
        for part in ["live", "ended", "outbox"] {
            let sql = format!("DELETE FROM pgwake_{part} WHERE table_id = ?");
            self.execute(&sql, [id.0])?;
        }
        self.remove_table(id)
    }

    /// Empties the index of an external store that is lost as a whole.
    pub fn write_off_all(&mut self) -> Result<()> {
        self.pending.take();
        self.take_prefetched();
        self.db.execute_batch(include_str!("sql/write_off.sql"))?;
        self.catalog = Catalog::load(&self.db, Scope::AllTables)?;
        Ok(())
    }

    /// Forgets all that names a position or an xid, apart from the versions and the checkpoint.
    pub fn forget_history(&mut self) -> Result<()> {
        (self.db).execute_batch(include_str!("sql/forget_history.sql"))?;
        self.catalog.hidden = Default::default();
        self.set_horizon(Default::default())
    }
}

impl Snapshot {
    pub fn attachment(&self) -> &Attachment {
        &self.catalog.attachment
    }

    /// `None` for inline rows, and in an index that only the first release has written.
    pub fn location(&self) -> Option<&Location> {
        self.catalog.location.as_ref()
    }

    /// The tables in which a change may yet end a version that is not kept in Postgres's own text.
    /// It reads every version of a table that has none such.
    pub fn tables_without_old_rows(&self) -> Result<BTreeSet<TableOid>> {
        let mut statement = self.db.prepare(include_str!("sql/lacks_old_rows.sql"))?;
        let mut found = BTreeSet::new();
        for table in self.catalog.tables.values() {
            if table.dropped.is_none() && statement.exists([table.id.0])? {
                found.insert(table.relation.oid);
            }
        }
        Ok(found)
    }
}

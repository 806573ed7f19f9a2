//! The store in SQLite: the rows stay in the index's own file, behind a view for each table.
//!
//! A row is written in the same transaction as its version, so the commit publishes it, and the
//! two cannot differ.

use std::sync::Arc;

use super::published::Published;
use super::store::{Connector, DocumentStore, Effort, Role};
use crate::replica::filter::Filter;
use crate::replica::index::{FileOnly, IndexHandle, Placement, RowSource, Snapshot};
use crate::replica::mvcc::{Location, Table, TableId, Version, View};
use crate::row::Relation;
use crate::types::Result;

/// `--store sqlite`. It has no settings and no state of its own.
pub struct Inline;

impl Connector for Inline {
    fn describe(&self) -> String {
        "sqlite".into()
    }

    fn location(&self) -> Option<Location> {
        None
    }

    fn connect(&self, _: &str, _: Role<'_>) -> Result<Arc<dyn DocumentStore>> {
        Ok(Arc::new(Self))
    }

    fn diagnose(&self, _: &str) -> Option<(&'static str, Result<String>)> {
        None
    }
}

impl RowSource for Inline {
    fn rows(&self, versions: &[&Version]) -> Result<Vec<Option<String>>> {
        FileOnly.rows(versions)
    }
}

impl DocumentStore for Inline {
    fn placement(&self) -> Placement {
        Placement::Inline
    }

    fn check_is_free(&self) -> Result<()> {
        Ok(())
    }

    fn ping(&self) -> Result<()> {
        Ok(())
    }

    fn has_documents_of(&self, index: &Snapshot) -> Result<bool> {
        Ok(index.placement() == Placement::Inline)
    }

    fn write_off_losses(&self, _: &IndexHandle, _: &Published) -> Result<()> {
        Ok(())
    }

    fn publish(&self, _: &IndexHandle, _: &Published) -> Result<()> {
        Ok(())
    }

    /// A view takes a new shape at once.
    fn refill(&self, _: &IndexHandle) -> Result<Effort> {
        Ok(Effort::Idle)
    }

    fn visible_rows(
        &self,
        index: &Snapshot,
        table: &Table,
        shape: &Arc<Relation>,
        view: &View,
        each: &mut dyn FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        Filter::in_shape(table, shape, &[])?.visible_rows(index, view, each)
    }

    /// The views show a row only through its version, so none can be stray.
    fn remove_strays(&self, _: &IndexHandle, _: TableId) -> Result<()> {
        Ok(())
    }

    /// The rewrite of the index compacts the rows with it.
    fn compact(&self) -> Result<()> {
        Ok(())
    }
}

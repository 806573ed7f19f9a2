//! The store's side of a comparison: a whole table, the rows of some leaves, or some keys.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use crate::partition::{Selection, Side};
use crate::replica::{Documents, Key, Keys, Snapshot, StoreSnapshot, Table, View};
use crate::row::{Relation, TableOid, Type, oid};
use crate::types::Result;

/// The store's side, once it has all that the snapshot sees.
pub struct ReplicaTable {
    pub store: Snapshot,
    pub documents: Documents,
    pub oid: TableOid,
    pub view: View,
}

/// Whether every row could be routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Routing {
    Sound,
    Failed,
}

impl ReplicaTable {
    pub(super) fn table(&self) -> Option<&Table> {
        self.store
            .tables()
            .find(|table| table.relation.oid == self.oid)
    }

    /// Lets the version index fetch rows from the documents' server.
    pub(super) fn attached(self) -> Self {
        Self {
            store: self.documents.attach(self.store),
            ..self
        }
    }

    /// The table, and the shape that the source has under the same snapshot. The store may have
    /// passed that, or not yet heard of it.
    fn table_as(&self, source: &Relation) -> Option<(&Table, Arc<Relation>)> {
        let table = self.table()?;
        let shape = match source.oid {
            TableOid::NONE => table.relation.clone(),
            _ => table.reading_of(source),
        };
        Some((table, shape))
    }

    /// Visits the rows in the shape of `source`.
    pub(super) fn read(
        &self,
        source: &Relation,
        each: impl FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        let Some((table, shape)) = self.table_as(source) else {
            return Ok(());
        };
        self.documents
            .visible_rows(&self.store, table, &shape, &self.view, each)
    }

    /// The same for the rows with these keys.
    pub(super) fn read_keys(
        &self,
        source: &Relation,
        keys: &BTreeSet<Key>,
        each: impl FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        let Some((table, shape)) = self.table_as(source) else {
            return Ok(());
        };
        self.store
            .rows_by_key(table, &shape, &self.view, Keys::These(keys), each)
    }

    /// The same for the rows inside `selection`.
    pub(super) fn read_inside(
        &self,
        source: &Relation,
        selection: &Selection,
        mut each: impl FnMut(&str) -> Result<()>,
    ) -> Result<Routing> {
        let routing = Cell::new(Routing::Sound);
        let take = |row: &str| match selection.side_of_row(row) {
            Side::Inside => each(row),
            Side::Outside => Ok(()),
            Side::Unknown => {
                routing.set(Routing::Failed);
                Ok(())
            }
        };
        let is_indexed = |(table, _): &(&Table, _)| {
            selection.is_decided_by_key() && has_key_of(&table.relation, source)
        };
        let Some((table, shape)) = self.table_as(source).filter(is_indexed) else {
            return self.read(source, take).map(|()| routing.get());
        };
        let plain = Key::plain_column(source).map(|index| &source.columns[index].ty);
        let is_integer = matches!(
            plain,
            Some(Type::Builtin(oid::INT2 | oid::INT4 | oid::INT8))
        );
        let ranges = is_integer.then(|| selection.key_ranges());
        // A key that says nothing leaves it to the row.
        let is_wanted = |key: &Key| {
            Side::Outside
                != match key {
                    Key::Integer(integer) => selection.side_of_plain_key(&integer.to_string()),
                    Key::Text(text) if plain.is_some() => selection.side_of_plain_key(text),
                    Key::Text(json) => selection.side_of_joined_key(json),
                }
        };
        let keys = Keys::Matching {
            within: ranges.as_deref(),
            is_wanted: &is_wanted,
        };
        self.store
            .rows_by_key(table, &shape, &self.view, keys, take)?;
        Ok(routing.get())
    }
}

/// Whether the index's keys are made of the columns of the source's key.
fn has_key_of(stored: &Relation, source: &Relation) -> bool {
    let mut pairs = stored.key_columns().zip(source.key_columns());
    stored.key.len() == source.key.len()
        && pairs.all(|(ours, theirs)| ours.is(theirs) && ours.ty.reads_like(&theirs.ty))
}

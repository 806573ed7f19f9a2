//! Keeps the store's tables in step with the relations that changes carry.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;

use crate::journal::{Op, TableState};
use crate::replica::index::{Missing, Scan, VersionIndex};
use crate::replica::mvcc::{Cause, Key, Stale, Stamp, Statistics, Table, TableId, Version};
use crate::row::{Layout, Relation, TableOid};
use crate::types::{Position, Result, Xid};

/// A table that changes are applied to, with what apply caches of it.
pub struct Target {
    pub id: TableId,
    pub layout: Layout,
    /// Its stale mark is apply's own, so a further mismatch need not write it again.
    has_mismatch: Cell<bool>,
    /// No live version has a higher key. `None` until it is needed.
    pub highest_key: RefCell<Option<Key>>,
}

impl Target {
    fn new(id: TableId, relation: &Arc<Relation>) -> Self {
        Self {
            id,
            layout: Layout::new(relation.clone()),
            has_mismatch: Cell::new(false),
            highest_key: RefCell::default(),
        }
    }

    /// Marks the table stale for a change that did not fit it. The first such reason stands.
    pub fn report_mismatch(&self, store: &mut VersionIndex, reason: &str) -> Result<()> {
        if self.has_mismatch.replace(true) {
            Ok(())
        } else {
            mark_stale(store, self.id, reason)
        }
    }
}

/// The store's tables, by their OID on the source.
pub struct Tables(HashMap<TableOid, Target>);

impl Tables {
    pub fn new(store: &VersionIndex) -> Self {
        let target = |table: &Table| Target::new(table.id, &table.relation);
        Self(
            store
                .tables()
                .map(|table| (table.relation.oid, target(table)))
                .collect(),
        )
    }

    fn known(&self, oid: TableOid) -> Option<&Target> {
        self.0.get(&oid)
    }

    /// Sets or clears the table's stale mark as the journal says.
    ///
    /// A finished job clears only its own mark. One that apply has put in its place since stands
    /// for a mismatch that the job did not see.
    pub fn apply_state(
        &self,
        store: &mut VersionIndex,
        state: &TableState,
        job_done: bool,
    ) -> Result<()> {
        let Some(target) = self.known(state.oid) else {
            return Ok(());
        };
        let table = store.table(target.id)?;
        let stale = match (state.stale(), job_done) {
            (Some(job), true) if table.stale_reason() != Some(job) => return Ok(()),
            (_, true) => None,
            (Some(reason), false) => Some(Stale::new(Cause::Journal, reason)),
            (None, false) => return Ok(()),
        };
        target.has_mismatch.set(false);
        store.save_table(Table {
            stale,
            ..table.clone()
        })
    }

    /// What must be fetched before `target` can give the table's versions other keys.
    pub fn missing(
        &mut self,
        store: &VersionIndex,
        relation: &Arc<Relation>,
        writer: &Stamp,
        op: &Op<'_>,
    ) -> Result<Option<Missing>> {
        let Some(target) = self.0.get_mut(&relation.oid) else {
            return Ok(None);
        };
        let is_rekeyed = !target.layout.describes(relation)
            && *op != Op::Dropped
            && writer.staged_by.is_none()
            && changes_keys(&store.table(target.id)?.relation, relation);
        Ok(is_rekeyed
            .then(|| store.missing_keys(target.id, relation))
            .flatten())
    }

    /// The table for a change, created or altered to match its relation. `None` if it would have to
    /// change for a writer that may yet abort.
    pub fn target(
        &mut self,
        store: &mut VersionIndex,
        relation: &Arc<Relation>,
        writer: &Stamp,
        op: &Op<'_>,
    ) -> Result<Option<&Target>> {
        if *op == Op::Dropped {
            return Ok(self.known(relation.oid));
        }
        let known = self
            .0
            .get_mut(&relation.oid)
            .map(|target| (target.id, target.layout.describes(relation)));
        // A table that was replaced may be back under the same description.
        let returns = |id| *op == Op::Declare && store.table(id).is_ok_and(|table| table.replaced);
        if !matches!(known, Some((id, true)) if !returns(id)) {
            if writer.staged_by.is_some() {
                return Ok(None);
            }
            let id = define(store, known.map(|(id, _)| id), relation, writer)?;
            self.0.insert(relation.oid, Target::new(id, relation));
        }
        Ok(self.0.get(&relation.oid))
    }
}

/// Creates or alters a table, and marks it stale if its rows may no longer be right.
fn define(
    store: &mut VersionIndex,
    known: Option<TableId>,
    relation: &Arc<Relation>,
    writer: &Stamp,
) -> Result<TableId> {
    let id = known.unwrap_or(store.unused_table_id());
    let namesake = store
        .tables()
        .find(|table| table.id != id && !table.replaced && *table.name() == relation.name);
    if let Some(namesake) = namesake {
        store.save_table(Table {
            replaced: true,
            ..namesake.clone()
        })?;
    }
    let relation = relation.clone();
    if known.is_none() {
        let statistics = Statistics {
            frozen: store.horizon().xmin,
            ..Statistics::default()
        };
        store.save_table(Table {
            statistics,
            ..Table::new(id, relation)
        })?;
        if writer.xid != Xid::FROZEN {
            mark_stale(
                store,
                id,
                "it joined after the first copy, so any rows that it already had are missing",
            )?;
        }
        return Ok(id);
    }
    let old = store.table(id)?.clone();
    store.save_table(Table {
        relation: relation.clone(),
        replaced: false,
        ..old.clone()
    })?;
    if !old.relation.has_columns_of(&relation) {
        mark_stale(
            store,
            id,
            "its columns changed, and rows not written since still have the old ones",
        )?;
    }
    if changes_keys(&old.relation, &relation) {
        rekey(store, id, &relation)?;
    }
    Ok(id)
}

fn changes_keys(old: &Relation, new: &Relation) -> bool {
    let names = |relation: &Relation| {
        relation
            .key_columns()
            .map(|column| column.name.clone())
            .collect::<Vec<_>>()
    };
    let plain = |relation: &Relation| Key::plain_column(relation).is_some();
    // A renamed key column keeps its place, and its old rows do not know the new name.
    let moved = old.key != new.key && names(old) != names(new);
    moved || plain(old) != plain(new)
}

/// After a change of replica identity, later changes find their rows by other columns.
fn rekey(store: &mut VersionIndex, id: TableId, relation: &Relation) -> Result<()> {
    for scan in [Scan::Live(id), Scan::ended_from(id, Position::default())] {
        store.change_each(scan, |store, version| {
            let key = store.key_under(relation, version)?;
            if key != version.key {
                store.replace(
                    version,
                    &Version {
                        key,
                        ..version.clone()
                    },
                )?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

fn mark_stale(store: &mut VersionIndex, id: TableId, reason: &str) -> Result<()> {
    store.save_table(Table {
        stale: Some(Stale::new(Cause::Values, reason)),
        ..store.table(id)?.clone()
    })
}

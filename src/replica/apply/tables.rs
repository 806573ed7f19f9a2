//! Keeps the store's tables in step with the relations that changes carry.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use crate::journal::{Membership, Op, TableState};
use crate::replica::index::{Missing, Scan, VersionIndex};
use crate::replica::mvcc::{
    Cause, Key, Projector, Reshaped, Stale, Stamp, Start, Statistics, Table, TableId, Version,
    stale,
};
use crate::row::{Layout, Projection, Relation, TableOid, TupleWriter};
use crate::types::{Position, Result, Xid};

/// A table that changes are applied to, with what apply caches of it.
pub struct Target {
    pub id: TableId,
    /// Of the relation that its changes carry.
    pub layout: Layout,
    /// Where its present shape begins.
    pub start: Start,
    /// Onto that shape.
    pub projector: RefCell<Projector>,
    /// Renames former labels in a change, if the table has any.
    relabelling: Option<Projection>,
    /// No live version has a higher key. `None` until it is needed.
    pub highest_key: RefCell<Option<Key>>,
}

impl Target {
    fn new(table: &Table, relation: &Arc<Relation>) -> Self {
        let present = &table.relation;
        let mut columns = present.columns.iter();
        let has_renames = columns.any(|column| !column.renamed_labels.is_empty());
        Self {
            id: table.id,
            layout: Layout::new(relation.clone()),
            start: table.start,
            projector: RefCell::new(Projector::new(table, present)),
            relabelling: has_renames.then(|| Projection::new(present, present)),
            highest_key: RefCell::default(),
        }
    }

    /// `op` with the labels that the table has now. The stream has those of the time of the
    /// change, and under a former one it would not find its row.
    pub fn relabel<'a>(&self, op: Op<'a>, writers: &'a mut [TupleWriter; 2]) -> Result<Op<'a>> {
        let Some(projection) = &self.relabelling else {
            return Ok(op);
        };
        let [first, second] = writers;
        Ok(match op {
            Op::Read(row) => Op::Read(projection.tuple(row, first)?),
            Op::Insert(row) => Op::Insert(projection.tuple(row, first)?),
            Op::Update { old, new } => Op::Update {
                old: match old {
                    Some(old) => Some(projection.tuple(old, first)?),
                    None => None,
                },
                new: projection.tuple(new, second)?,
            },
            Op::Delete(row) => Op::Delete(projection.tuple(row, first)?),
            Op::Reconcile { row, rows, had } => Op::Reconcile {
                row: projection.tuple(row, first)?,
                rows,
                had,
            },
            without_row => without_row,
        })
    }
}

/// When a change is applied, which says whether its relation is the newest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// At its place in the journal.
    InOrder,
    /// At its transaction's commit, after whatever was journaled in between.
    Redone,
}

/// What came of looking for a change's table.
pub enum Found<'a> {
    Target(&'a Target),
    /// The store lacks it, and the change is none that creates one.
    Nothing,
    /// It would have to change for a writer that may yet abort.
    NeedsRedo,
    /// Its versions need other keys, for which shipped rows must be read. Nothing has been written.
    NeedsFetch(Missing),
}

/// The store's tables, by their OID on the source.
pub struct Tables(HashMap<TableOid, Target>);

impl Tables {
    pub fn new(store: &VersionIndex) -> Self {
        let entry = |table: &Table| (table.relation.oid, Target::new(table, &table.relation));
        Self(store.tables().map(entry).collect())
    }

    /// Lets go of the tables that have expired. Vacuum may remove them between two transactions.
    pub fn forget_expired(&mut self, store: &VersionIndex) {
        let is_kept = |table: &Table| !table.has_expired(&store.horizon());
        self.0
            .retain(|_, target| store.table(target.id).is_ok_and(is_kept));
    }

    /// Sets or clears the table's stale mark as the journal says.
    pub fn apply_state(
        &self,
        store: &mut VersionIndex,
        state: &TableState,
        job_done: bool,
    ) -> Result<()> {
        let Some(target) = self.0.get(&state.oid) else {
            return Ok(());
        };
        let table = store.table(target.id)?;
        let stale = stale::after_state(table.stale.as_ref(), state, job_done);
        let stale = stale.or_else(|| awaited(store, state.oid));
        // Readers lose an excluded table, as if another had its name. Its return declares it.
        let is_excluded = state.membership == Membership::Excluded;
        let stale = stale.filter(|_| !is_excluded);
        let replaced = table.replaced || is_excluded;
        if stale == table.stale && replaced == table.replaced {
            return Ok(());
        }
        store.save_table(Table {
            stale,
            replaced,
            ..table.clone()
        })
    }

    /// Takes the table off the store's need if its fill is over, and the need's mark off the table.
    pub fn note_fill(
        &self,
        store: &mut VersionIndex,
        state: &TableState,
        position: Position,
    ) -> Result<()> {
        if store.attachment().awaits(state.oid).is_none() {
            return Ok(());
        }
        let mut attachment = store.attachment().clone();
        attachment.note(state, position);
        let is_over = attachment.awaits(state.oid).is_none() && state.stale().is_none();
        store.set_attachment(attachment)?;
        let Some(target) = self.0.get(&state.oid).filter(|_| is_over) else {
            return Ok(());
        };
        let mut table = store.table(target.id)?.clone();
        match table.stale.take_if(|mark| mark.cause == Cause::Journal) {
            Some(_) => store.save_table(table),
            None => Ok(()),
        }
    }

    /// Marks each table that waits for a fill as stale.
    pub fn mark_awaited(&self, store: &mut VersionIndex) -> Result<()> {
        for (oid, target) in &self.0 {
            let table = store.table(target.id)?;
            if let (None, None, stale @ Some(_)) =
                (&table.stale, table.dropped, awaited(store, *oid))
            {
                let table = table.clone();
                store.save_table(Table { stale, ..table })?;
            }
        }
        Ok(())
    }

    /// Creates the table if the store lacks it.
    pub fn provide(
        &mut self,
        store: &mut VersionIndex,
        relation: &Arc<Relation>,
        writer: Stamp,
    ) -> Result<()> {
        if !self.0.contains_key(&relation.oid) {
            self.target(store, relation, &writer, &Op::Declare, Turn::InOrder)?;
        }
        Ok(())
    }

    /// Each table, by its OID.
    pub fn iter(&self) -> impl Iterator<Item = (&TableOid, &Target)> {
        self.0.iter()
    }

    /// The table for a change, created or altered to match its relation.
    pub fn target(
        &mut self,
        store: &mut VersionIndex,
        relation: &Arc<Relation>,
        writer: &Stamp,
        op: &Op<'_>,
        turn: Turn,
    ) -> Result<Found<'_>> {
        let known = self
            .0
            .get_mut(&relation.oid)
            .map(|target| (target.id, target.layout.describes(relation)));
        // A table that was replaced may be back under the same description.
        let returns = |id| {
            matches!(op, Op::Declare | Op::Reshape)
                && store.table(id).is_ok_and(|table| table.replaced)
        };
        let changed = match known {
            Some((id, true)) if !returns(id) => None,
            Some(_) if *op == Op::Dropped => None,
            _ if writer.staged_by.is_some() => return Ok(Found::NeedsRedo),
            None if matches!(op, Op::Dropped | Op::Reshape) => None,
            None => Some(create(store, relation, writer)?),
            Some((id, _)) => {
                let reshaped = reshaped(store, id, relation, writer, turn)?;
                if reshaped.changes_keys
                    && let Some(missing) = store.missing_keys(&reshaped.table)
                {
                    return Ok(Found::NeedsFetch(missing));
                }
                alter(store, reshaped)?;
                Some(id)
            }
        };
        if let Some(id) = changed {
            let target = Target::new(store.table(id)?, relation);
            self.0.insert(relation.oid, target);
        }
        let target = self.0.get(&relation.oid);
        Ok(target.map_or(Found::Nothing, Found::Target))
    }
}

/// The stale mark of a table that waits for a fill.
fn awaited(store: &VersionIndex, oid: TableOid) -> Option<Stale> {
    let reason = store.attachment().awaits(oid)?;
    Some(Stale::new(Cause::Journal, reason))
}

fn create(store: &mut VersionIndex, relation: &Arc<Relation>, writer: &Stamp) -> Result<TableId> {
    let id = store.unused_table_id();
    let statistics = Statistics {
        frozen: store.horizon().xmin,
        ..Statistics::default()
    };
    let table = Table {
        statistics,
        has_exact_texts: true,
        stale: awaited(store, relation.oid),
        ..Table::new(id, relation.clone())
    };
    save_under_its_name(store, table)?;
    if writer.xid != Xid::FROZEN && awaited(store, relation.oid).is_none() {
        let reason = "it joined after the first copy, so any rows that it already had are missing";
        mark_stale(store, id, Cause::Values, reason)?;
    }
    Ok(id)
}

fn reshaped(
    store: &VersionIndex,
    id: TableId,
    relation: &Arc<Relation>,
    writer: &Stamp,
    turn: Turn,
) -> Result<Reshaped> {
    let table = store.table(id)?;
    let start = Start {
        first_id: store.next_id(),
        lsn: writer.at,
        xid: writer.xid,
        ..Start::first(relation)
    };
    Ok(match turn {
        Turn::InOrder => table.reshaped(relation, start),
        Turn::Redone => table.reshaped(&table.with_present_labels(relation), start),
    })
}

/// Stores a table's new shape. It reads no row, unless keys change.
fn alter(store: &mut VersionIndex, reshaped: Reshaped) -> Result<()> {
    let id = reshaped.table.id;
    if reshaped.table.earlier.len() > store.table(id)?.earlier.len() {
        store.close_shape(id)?;
    }
    save_under_its_name(store, reshaped.table)?;
    if !reshaped.is_exact {
        let reason = "its columns changed, and rows not written since still have the old ones";
        mark_stale(store, id, Cause::Values, reason)?;
    }
    if reshaped.changes_keys {
        rekey(store, id)?;
    }
    Ok(())
}

/// Saves a table, and takes its name from any other that has it.
fn save_under_its_name(store: &mut VersionIndex, table: Table) -> Result<()> {
    let namesake = store
        .tables()
        .find(|other| other.id != table.id && !other.replaced && other.name() == table.name());
    if let Some(namesake) = namesake {
        store.save_table(Table {
            replaced: true,
            ..namesake.clone()
        })?;
    }
    store.save_table(Table {
        replaced: false,
        dropped: None,
        ..table
    })
}

/// Gives each version the key that it has under the present shape, by which later changes find it.
fn rekey(store: &mut VersionIndex, id: TableId) -> Result<()> {
    let table = store.table(id)?;
    let mut projector = Projector::new(table, &table.relation);
    for scan in [Scan::Live(id), Scan::ended_from(id, Position::default())] {
        store.change_each(scan, |store, version| {
            let key = store.key_under(&mut projector, version)?;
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

/// Marks a table stale for a change that did not fit it.
pub fn mark_stale(store: &mut VersionIndex, id: TableId, cause: Cause, reason: &str) -> Result<()> {
    let table = store.table(id)?;
    match stale::after_mismatch(table.stale.as_ref(), cause, reason) {
        None => Ok(()),
        stale => store.save_table(Table {
            stale,
            ..table.clone()
        }),
    }
}

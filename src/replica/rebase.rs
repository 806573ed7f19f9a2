//! Carries a store's present rows over to a new journal, in which tables, columns, xids and LSNs
//! may all have other numbers.
//!
//! 1. Each visible version becomes a frozen one at LSN 0, in its table's new shape, and every other
//!    goes. Any reader sees the same rows throughout, so this may stop after any page.
//! 2. One transaction gives the tables their new numbers, and forgets the old journal.
//!
//! A document's xmin cannot change, so an external version is written anew, like one whose row has
//! to be projected.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::index::{IndexHandle, Placement, RowSource, Scan, VersionIndex};
use super::maintenance::StoreSnapshot;
use super::mvcc::{
    Attachment, Gap, Key, Past, Projector, REBASED, Scope, Shape, Stamp, Start, Statistics, Table,
    TableId, Version, View,
};
use crate::journal::Checkpoint;
use crate::row::{Relation, Tuple, TupleWriter};
use crate::runtime::failpoint;
use crate::types::{Lsn, Mark, Position, Result, TableName, Xid};

/// The rows that wait in memory for one write.
const BATCH_BYTES: usize = 4 << 20;

const FROZEN: Stamp = Stamp {
    xid: Xid::FROZEN,
    staged_by: None,
    at: Lsn(0),
};

/// One rebase of a store that apply is not writing.
pub(super) struct Rebase<'a> {
    pub index: &'a IndexHandle,
    pub rows: Arc<dyn RowSource>,
    /// Ships the outbox.
    pub publish: &'a dyn Fn() -> Result<()>,
    /// Fails once the rebase is to be given up.
    pub check: &'a dyn Fn() -> Result<()>,
    /// The tables as they are in the new journal.
    pub shapes: &'a [Arc<Relation>],
}

impl Rebase<'_> {
    fn by_name(&self) -> BTreeMap<&TableName, &Arc<Relation>> {
        (self.shapes.iter().map(|shape| (&shape.name, shape))).collect()
    }

    /// The first step.
    pub fn freeze(&self) -> Result<()> {
        self.index.write(give_up_the_past)?;
        let shapes = self.by_name();
        let tables = Vec::from_iter(self.index.writer.lock().tables().cloned());
        for table in tables {
            let shape = shapes.get(table.name()).filter(|_| !table.replaced);
            let table = self.index.write(|store| match shape {
                Some(shape) => reshape(store, table.id, shape),
                None => take_name(store, table.id),
            })?;
            let ended = Scan::ended_from(table.id, Position::default());
            for scan in [ended, Scan::Live(table.id)] {
                self.freeze_versions(&table, scan)?;
            }
        }
        (self.publish)()
    }

    fn freeze_versions(&self, table: &Table, scan: Scan<'_>) -> Result<()> {
        let mut projector = Projector::new(table, &table.relation);
        let mut last = None;
        loop {
            (self.check)()?;
            let page = self.index.writer.lock().page(scan, last.as_ref())?;
            last = page.last().cloned();
            if last.is_none() {
                return Ok(());
            }
            let mut snapshot = self.index.snapshot(Scope::NoTable)?;
            snapshot.read_rows_from(self.rows.clone());
            let view = View::At(snapshot.checkpoint().position);
            let (mut gone, mut restamped, mut rewritten) = (Vec::new(), Vec::new(), Vec::new());
            for version in page {
                let is_in_shape = table.place_of(version.id) == table.earlier.len();
                if table.replaced || !snapshot.hidden().is_visible(&version, &view) {
                    gone.push(version);
                } else if is_in_shape && version.xmin == FROZEN && version.xmax.is_none() {
                    continue;
                } else if is_in_shape && snapshot.placement() == Placement::Inline {
                    restamped.push(version);
                } else {
                    rewritten.push(version);
                }
            }
            let (mut batch, mut bytes) = (Vec::new(), 0);
            snapshot.fetch(rewritten, |version, row| {
                // The comparison that follows brings a lost row back.
                let Some(row) = row else {
                    gone.push(version);
                    return Ok(());
                };
                bytes += row.len();
                batch.push((version, row));
                if bytes >= BATCH_BYTES {
                    bytes = 0;
                    self.index
                        .write(|store| rewrite(store, &mut projector, batch.drain(..)))?;
                }
                Ok(())
            })?;
            drop(snapshot);
            self.index.write(|store| {
                rewrite(store, &mut projector, batch.drain(..))?;
                for version in &restamped {
                    let frozen = Version {
                        xmin: FROZEN,
                        xmax: None,
                        ..version.clone()
                    };
                    store.replace(version, &frozen)?;
                }
                gone.iter().try_for_each(|it| store.remove(it).map(drop))
            })?;
            failpoint::hold("store-rebasing");
            if self.index.is_backed_up() {
                (self.publish)()?;
            }
        }
    }

    /// The second step. With a `gap`, the store asks by itself for every table to be compared.
    pub fn renumber(&self, store: &mut VersionIndex, history: u64, gap: Option<Gap>) -> Result<()> {
        let old = store.attachment().clone();
        let mut new = Attachment {
            need: None,
            gaps: BTreeMap::new(),
            past: Past::All,
            // A need for them is forgotten here, so they are looked for again.
            has_old_rows: old.has_old_rows && old.need.is_none(),
            ..old.clone()
        };
        new.epoch.history = history;
        let was_whole = old.gaps.is_empty() && store.checkpoint().position > Position::default();
        let mut shapes = self.by_name();
        let mut tables = Vec::new();
        for table in Vec::from_iter(store.tables().cloned()) {
            let shape = (!table.replaced).then(|| shapes.remove(table.name()));
            let Some(shape) = shape.flatten() else {
                store.remove_table(table.id)?;
                continue;
            };
            let lacks = old.gaps.get(&table.relation.oid).copied();
            if let Some(gap) = lacks.or(gap).or((!was_whole).then_some(Gap::Outdated)) {
                new.add_gap(shape.oid, gap);
            }
            tables.push(Table {
                relation: shape.clone(),
                start: Start {
                    checksum: table.start.checksum,
                    ..Start::first(shape)
                },
                earlier: Vec::new(),
                statistics: Statistics {
                    frozen: Xid::NONE,
                    ..table.statistics
                },
                ..table
            });
        }
        for shape in shapes.values().filter(|_| !was_whole || gap.is_some()) {
            new.add_gap(shape.oid, Gap::Unfilled);
        }
        // A table stays hidden under both of its OIDs while it changes them.
        let mut both = old;
        new.gaps
            .iter()
            .for_each(|(oid, gap)| both.add_gap(*oid, *gap));
        store.set_attachment(both)?;
        tables.into_iter().try_for_each(|it| store.save_table(it))?;
        store.set_attachment(new)?;
        store.forget_history()?;
        store.set_checkpoint(Checkpoint {
            position: REBASED,
            ..Checkpoint::default()
        })
    }
}

/// Leaves a store that is still good for its old journal, should the rebase be given up.
fn give_up_the_past(store: &mut VersionIndex) -> Result<()> {
    let hidden = store.hidden().0.iter();
    let open = hidden.filter(|(_, hidden)| hidden.fate.is_open());
    for top in Vec::from_iter(open.map(|(top, _)| *top)) {
        store.hide(top, |hidden| hidden.redo = true)?;
    }
    store.set_horizon(Mark {
        position: store.checkpoint().position,
        ..store.horizon()
    })
}

/// For a table that the new journal lacks.
fn take_name(store: &mut VersionIndex, id: TableId) -> Result<Table> {
    let table = Table {
        replaced: true,
        ..store.table(id)?.clone()
    };
    store.save_table(table.clone()).map(|()| table)
}

/// Gives a table the columns and the key of `shape`, still under its own numbers.
fn reshape(store: &mut VersionIndex, id: TableId, shape: &Relation) -> Result<Table> {
    let mut table = store.table(id)?.clone();
    let wanted = Arc::new(under_numbers_of(&table, shape));
    let present = &table.relation;
    if wanted.has_columns_of(present) && wanted.key == present.key {
        return Ok(table);
    }
    store.close_shape(id)?;
    table.earlier.push(Shape {
        relation: std::mem::replace(&mut table.relation, wanted),
        start: table.start,
    });
    table.start = Start {
        first_id: store.next_id(),
        ..Start::first(&table.relation)
    };
    store.save_table(table.clone()).map(|()| table)
}

/// `shape`, in which each column reads as its namesake in `table` does.
fn under_numbers_of(table: &Table, shape: &Relation) -> Relation {
    let all = table.shapes().flat_map(|(_, shape)| &shape.columns);
    let mut last = all.filter_map(|it| it.number).max().unwrap_or_default();
    let mut shape = Relation {
        oid: table.relation.oid,
        ..shape.clone()
    };
    for column in &mut shape.columns {
        let mut present = table.relation.columns.iter();
        let Some(ours) = present.find(|ours| ours.name == column.name) else {
            last = last.saturating_add(1);
            column.number = Some(last);
            continue;
        };
        column.number = ours.number;
        column.missing = ours.missing.clone();
        column.renamed_labels = ours.renamed_labels.clone();
    }
    shape
}

/// Puts a frozen version, in the table's present shape, in the place of each of these.
fn rewrite(
    store: &mut VersionIndex,
    projector: &mut Projector,
    versions: impl Iterator<Item = (Version, String)>,
) -> Result<()> {
    let mut writer = TupleWriter::default();
    for (version, row) in versions {
        let table = projector.table();
        let (relation, start) = (table.relation.clone(), table.start);
        let tuple = store.tuple(table, version.id)?;
        let row = projector.row(version.id, &row)?;
        let id = store.insert(version.table, Key::of_row(&relation, row)?, FROZEN, row)?;
        if let Some((tuple, _)) = tuple.as_deref().and_then(Tuple::split) {
            let tuple = projector.projection(version.id).tuple(tuple, &mut writer)?;
            store.save_tuple(id, &start, tuple)?;
        }
        store.remove(&version)?;
    }
    Ok(())
}

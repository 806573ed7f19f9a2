//! Completes a change with the row as it was before, from the store. The event then
//! has what `REPLICA IDENTITY FULL` would have sent, unchanged TOAST values included.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use crate::journal::{Change, Commit, Op, Progress};
use crate::replica::{OldRows, Projector};
use crate::row::{Cell, Relation, TableOid, Tuple, TupleWriter, fill_unchanged};
use crate::runtime::Shutdown;
use crate::types::{Position, Result};

/// How often a store that another process writes is asked how far it is.
const OTHER_PROCESS_INTERVAL: Duration = Duration::from_millis(2);

/// A table whose replica identity is not FULL.
struct Known {
    given: Arc<Relation>,
    /// The same, as if it were FULL.
    full: Arc<Relation>,
    /// Onto `given`. It is loaded at the first change that needs it, which apply has then done: so
    /// it has the shape of every version that a change under `given` can end.
    projector: Option<Projector>,
    has_warned: bool,
}

impl Known {
    /// Warns, once. Returns the relation for a change that goes without its old row.
    fn lacks_old_row(&mut self) -> &Arc<Relation> {
        if !std::mem::replace(&mut self.has_warned, true) {
            warn!(
                "the store lacks an old row of {} in its present columns; it is sent without",
                self.given.name
            );
        }
        &self.given
    }
}

/// The source of old rows. It has a transaction's only once apply has done that transaction.
pub struct Previous {
    rows: OldRows,
    /// Apply's progress in the version index, or `None` if apply runs in another process.
    apply: Option<Progress>,
    /// How far apply was when last asked.
    applied: Position,
    relations: HashMap<TableOid, Known>,
}

impl Previous {
    pub fn new(store: &Path, apply: Option<Progress>) -> Result<Self> {
        Ok(Self {
            rows: OldRows::open(store)?,
            apply,
            applied: Position::default(),
            relations: HashMap::new(),
        })
    }

    pub fn is_ready(&mut self, commit: &Commit) -> Result<bool> {
        if !self.applied.covers(commit.lsn) {
            self.applied = match &self.apply {
                Some(apply) => apply.reached().position,
                None => self.rows.applied()?,
            };
        }
        Ok(self.applied.covers(commit.lsn))
    }

    /// Returns once apply has done the transaction, or at a shutdown.
    pub fn wait(&mut self, commit: &Commit, shutdown: &Shutdown) -> Result<()> {
        match &self.apply {
            Some(apply) => {
                shutdown.wait(apply.when(|apply| apply.reached.position.covers(commit.lsn)));
            }
            None => while !self.is_ready(commit)? && shutdown.sleep(OTHER_PROCESS_INTERVAL) {},
        }
        Ok(())
    }

    /// Gives `take` the change with its old row, or as it is if the store lacks that row.
    pub fn complete(
        &mut self,
        relation: &Arc<Relation>,
        change: Change<'_>,
        mut take: impl FnMut(&Arc<Relation>, Change<'_>) -> Result<()>,
    ) -> Result<()> {
        if relation.full_identity || !change.op.has_table() {
            return take(relation, change);
        }
        let describe = || Known {
            given: relation.clone(),
            full: Arc::new(Relation {
                full_identity: true,
                ..(**relation).clone()
            }),
            projector: None,
            has_warned: false,
        };
        let known = self.relations.entry(relation.oid).or_insert_with(describe);
        if !Arc::ptr_eq(&known.given, relation) {
            *known = describe();
        }
        if !matches!(change.op, Op::Update { .. } | Op::Delete(_)) {
            return take(&known.full, change);
        }
        if known.projector.is_none() {
            let table = self.rows.table(relation.oid)?;
            known.projector = table.map(|table| Projector::new(&table, relation));
        }
        let Some(projector) = &mut known.projector else {
            return take(known.lacks_old_row(), change);
        };
        let ended = self.rows.ended_by(projector.table(), change.lsn)?;
        let stored = ended.as_ref().and_then(|old| Tuple::split(&old.tuple));
        let Some((ended, (stored, _))) = ended.as_ref().zip(stored) else {
            return take(known.lacks_old_row(), change);
        };
        let projection = projector.projection(ended.id);
        let (columns, mut writer) = (relation.columns.len(), TupleWriter::default());
        let old = projection.tuple(stored, &mut writer)?;
        let is_whole = old == stored || !old.cells(columns)?.contains(&Cell::Unchanged);
        match change.op {
            Op::Update { old: key, new } if ended.is_in_doubt || !is_whole => {
                // The TOAST values of the columns that kept their type are still right.
                let mut kept = old.cells(columns)?;
                for place in (0..columns).filter(|place| !projection.is_exact(*place)) {
                    kept[place] = Cell::Unchanged;
                }
                let mut new = new.cells(columns)?;
                fill_unchanged(&mut new, &kept);
                let writer = TupleWriter::of(&new);
                let new = writer.tuple();
                let op = Op::Update { old: key, new };
                take(known.lacks_old_row(), Change { op, ..change })
            }
            _ if ended.is_in_doubt || !is_whole => take(known.lacks_old_row(), change),
            Op::Update { new, .. } => {
                let old = Some(old);
                let op = Op::Update { old, new };
                take(&known.full, Change { op, ..change })
            }
            _ => {
                let op = Op::Delete(old);
                take(&known.full, Change { op, ..change })
            }
        }
    }
}

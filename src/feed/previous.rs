//! Completes a change with the row as it was before, from the store. The event then
//! has what `REPLICA IDENTITY FULL` would have sent, unchanged TOAST values included.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use crate::journal::{Change, Commit, Op, Progress};
use crate::replica::{OldRows, Shape};
use crate::row::{Relation, TableOid, Tuple};
use crate::runtime::Shutdown;
use crate::types::{Position, Result};

/// How often a store that another process writes is asked how far it is.
const OTHER_PROCESS_INTERVAL: Duration = Duration::from_millis(2);

/// A table whose replica identity is not FULL.
struct Known {
    given: Arc<Relation>,
    /// The same, as if it were FULL.
    full: Arc<Relation>,
    shape: Shape,
    has_warned: bool,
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
            shape: Shape::of(relation),
            has_warned: false,
        };
        let known = self.relations.entry(relation.oid).or_insert_with(describe);
        if !Arc::ptr_eq(&known.given, relation) {
            *known = describe();
        }
        if !matches!(change.op, Op::Update { .. } | Op::Delete(_)) {
            return take(&known.full, change);
        }
        let bytes = self.rows.ended_by(change.lsn, known.shape)?;
        let op = match (bytes.as_deref().and_then(Tuple::split), change.op) {
            (Some((old, _)), Op::Update { new, .. }) => Op::Update {
                old: Some(old),
                new,
            },
            (Some((old, _)), _) => Op::Delete(old),
            (None, _) => {
                if !std::mem::replace(&mut known.has_warned, true) {
                    warn!(
                        "the store lacks an old row of {} in its present columns; \
                         it is sent without",
                        relation.name
                    );
                }
                return take(relation, change);
            }
        };
        take(&known.full, Change { op, ..change })
    }
}

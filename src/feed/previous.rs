//! Completes a change with the row as it was before, from the store. The encoder then
//! sees what `REPLICA IDENTITY FULL` would have sent, unchanged TOAST values included.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use crate::journal::{Change, Commit, Op};
use crate::replica::{OldRows, Shape};
use crate::row::{Relation, TableOid, Tuple};
use crate::runtime::Shutdown;
use crate::types::{Position, Result};

struct Known {
    given: Arc<Relation>,
    full: Arc<Relation>,
    shape: Shape,
    warned: bool,
}

pub struct Previous {
    rows: OldRows,
    applied: Position,
    relations: HashMap<TableOid, Known>,
}

impl Previous {
    pub fn new(store: &Path) -> Result<Self> {
        Ok(Self {
            rows: OldRows::open(store)?,
            applied: Position::default(),
            relations: HashMap::new(),
        })
    }

    pub fn is_ready(&mut self, commit: &Commit) -> Result<bool> {
        if !self.applied.covers(commit.lsn) {
            self.applied = self.rows.applied()?;
        }
        Ok(self.applied.covers(commit.lsn))
    }

    /// Returns once apply has done the transaction, or at a stop.
    pub fn wait(&mut self, commit: &Commit, shutdown: &Shutdown) -> Result<()> {
        while !self.is_ready(commit)? && shutdown.sleep(Duration::from_millis(2)) {}
        Ok(())
    }

    pub fn complete(
        &mut self,
        relation: &Arc<Relation>,
        change: Change<'_>,
        mut encode: impl FnMut(&Arc<Relation>, Change<'_>) -> Result<()>,
    ) -> Result<()> {
        if relation.full_identity || !change.op.has_table() {
            return encode(relation, change);
        }
        let describe = || Known {
            given: relation.clone(),
            full: Arc::new(Relation {
                full_identity: true,
                ..(**relation).clone()
            }),
            shape: Shape::of(relation),
            warned: false,
        };
        let known = self.relations.entry(relation.oid).or_insert_with(describe);
        if !Arc::ptr_eq(&known.given, relation) {
            *known = describe();
        }
        if !matches!(change.op, Op::Update { .. } | Op::Delete(_)) {
            return encode(&known.full, change);
        }
        let bytes = self.rows.ended_by(change.lsn, known.shape)?;
        let op = match (bytes.as_deref().and_then(Tuple::split), change.op) {
            (Some((old, _)), Op::Update { new, .. }) => Op::Update {
                old: Some(old),
                new,
            },
            (Some((old, _)), _) => Op::Delete(old),
            (None, _) => {
                if !std::mem::replace(&mut known.warned, true) {
                    warn!(
                        "the store lacks an old row of {} in its present columns; it is sent without",
                        relation.name
                    );
                }
                return encode(relation, change);
            }
        };
        encode(&known.full, Change { op, ..change })
    }
}

//! How far the cluster is: all that a lost index needs beside the documents themselves.

use std::collections::BTreeMap;

use crate::journal::Checkpoint;
use crate::replica::format::{v1, v2};
use crate::replica::index::Snapshot;
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{HiddenList, Statistics, Table, TableId, VersionId};
use crate::runtime::files;
use crate::types::{Mark, Result, XidSnapshot};

/// The version index's catalog at the end of a round.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    pub pipeline_id: String,
    /// How often the version index has been restored.
    pub generation: u32,
    pub checkpoint: Checkpoint,
    /// The cluster has every write up to this number.
    pub sequence: u64,
    /// And every version up to this one.
    pub last_id: VersionId,
    pub horizon: Mark,
    pub first_snapshot: Option<XidSnapshot>,
    pub hidden: HiddenList,
    /// Without their statistics.
    pub tables: BTreeMap<TableId, Table>,
}

impl State {
    /// The state that follows `recorded` once all of `index` is shipped.
    pub fn of(index: &Snapshot, recorded: &Self) -> Result<Self> {
        let without_statistics = |table: &Table| Table {
            statistics: Statistics::default(),
            ..table.clone()
        };
        Ok(Self {
            pipeline_id: recorded.pipeline_id.clone(),
            generation: recorded.generation,
            checkpoint: index.checkpoint(),
            sequence: index.outbox_end(),
            last_id: index.last_id(),
            horizon: index.horizon(),
            first_snapshot: index.first_snapshot()?,
            hidden: index.hidden().clone(),
            tables: index
                .tables()
                .map(|table| (table.id, without_statistics(table)))
                .collect(),
        })
    }

    pub fn to_json(&self) -> Result<Vec<u8>> {
        let hidden = self.hidden.0.iter();
        let stored = v1::State {
            pipeline_id: self.pipeline_id.clone(),
            generation: self.generation,
            checkpoint: self.checkpoint.into(),
            sequence: self.sequence,
            last_id: self.last_id.0,
            horizon: self.horizon.into(),
            first_snapshot: self.first_snapshot.clone().map(Into::into),
            hidden: hidden
                .map(|(top, hidden)| (*top, hidden.clone().into()))
                .collect(),
            tables: self
                .tables
                .iter()
                .map(|(id, table)| (id.0, table.into()))
                .collect(),
        };
        files::to_versioned_json(v1::VERSION, &stored)
    }

    /// `what` names its place in an error.
    pub fn from_json(what: &str, json: &[u8]) -> Result<Self> {
        let stored: v1::State = files::from_versioned_json(what, v1::VERSION, json)?;
        let hidden = stored.hidden.into_iter();
        let table = |(id, definition): (i64, v1::TableDefinition)| {
            let id = TableId(id);
            Ok((
                id,
                v2::TableDefinition::from(definition).into_table(id, Statistics::default())?,
            ))
        };
        Ok(Self {
            pipeline_id: stored.pipeline_id,
            generation: stored.generation,
            checkpoint: stored.checkpoint.into(),
            sequence: stored.sequence,
            last_id: VersionId(stored.last_id),
            horizon: stored.horizon.into(),
            first_snapshot: stored.first_snapshot.map(Into::into),
            hidden: HiddenList(hidden.map(|(top, hidden)| (top, hidden.into())).collect()),
            tables: stored
                .tables
                .into_iter()
                .map(table)
                .collect::<Result<_>>()?,
        })
    }
}

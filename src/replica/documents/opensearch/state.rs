//! How far the cluster is: all that a lost index needs beside the documents themselves.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::plan::{Fill, Plan, Plans, Refill, ShapedIndex};
use crate::journal::Checkpoint;
use crate::replica::format::{v1, v2};
use crate::replica::index::Snapshot;
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{
    Attachment, HiddenList, REBASED, Statistics, Table, TableId, VersionId,
};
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
    /// Without their statistics, and without those that have expired.
    pub tables: BTreeMap<TableId, Table>,
    /// The highest id that any table has had.
    pub last_table_id: TableId,
    /// These are recorded ahead of the rest, so they may have a newer shape or table.
    pub plans: Plans,
    pub attachment: Attachment,
}

impl State {
    /// The state that follows `recorded` once all of `index` is shipped.
    pub fn of(index: &Snapshot, recorded: &Self) -> Result<Self> {
        let without_statistics = |table: &Table| Table {
            statistics: Statistics::default(),
            ..table.clone()
        };
        let tables: BTreeMap<TableId, Table> = index
            .unexpired_tables()
            .map(|table| (table.id, without_statistics(table)))
            .collect();
        let mut plans = recorded.plans.clone();
        plans.retain(|id, _| tables.contains_key(id));
        for fill in plans.values_mut().filter_map(Plan::fill_mut) {
            fill.is_removing = false;
        }
        Ok(Self {
            pipeline_id: recorded.pipeline_id.clone(),
            generation: recorded.generation,
            checkpoint: index.checkpoint(),
            sequence: index.outbox_end(),
            last_id: index.last_id(),
            horizon: index.horizon(),
            first_snapshot: index.first_snapshot()?,
            hidden: index.hidden().clone(),
            tables,
            last_table_id: index.last_table_id(),
            attachment: index.attachment().clone(),
            plans,
        })
    }

    /// Whether `index` has been rebased onto a new journal since this state.
    pub fn precedes_rebase_of(&self, index: &Snapshot) -> bool {
        index.checkpoint().position == REBASED
            && index.attachment().epoch.history != self.attachment.epoch.history
    }

    /// The state that follows such a one, which had all of the index's documents.
    pub fn rebased(&self, index: &Snapshot) -> Result<Self> {
        let mut state = Self::of(index, self)?;
        for (id, plan) in &mut state.plans {
            if let Some((old, new)) = self.tables.get(id).zip(state.tables.get(id)) {
                plan.renumber(&old.relation, &new.relation);
            }
        }
        Ok(state)
    }

    pub fn to_json(&self) -> Result<Vec<u8>> {
        let hidden = self.hidden.0.iter();
        let is_implied = |id: &TableId, plan: &Plan| {
            let table = self.tables.get(id);
            table.is_some_and(|table| *plan == Plan::first(table))
        };
        let plans = self.plans.iter().filter(|(id, plan)| !is_implied(id, plan));
        let stored = v2::State {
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
            last_table_id: self.last_table_id.0,
            plans: plans.map(|(id, plan)| (id.0, plan.into())).collect(),
            attachment: Some(self.attachment.clone())
                .filter(|attachment| *attachment != Attachment::default())
                .map(Into::into),
        };
        files::to_versioned_json(v2::STATE_VERSION, &stored)
    }

    /// Reads version 1 or 2. `what` names its place in an error.
    pub fn from_json(what: &str, json: &[u8]) -> Result<Self> {
        // The first attempt refuses any later version, and the second says what is wrong.
        let stored = match files::from_versioned_json::<v1::State>(what, v1::VERSION, json) {
            Ok(old) => v2::State::from(old),
            Err(_) => files::from_versioned_json(what, v2::STATE_VERSION, json)?,
        };
        let hidden = stored.hidden.into_iter();
        let table = |(id, definition): (i64, v2::TableDefinition)| {
            let id = TableId(id);
            Ok((id, definition.into_table(id, Statistics::default())?))
        };
        let tables: Result<BTreeMap<TableId, Table>> =
            stored.tables.into_iter().map(table).collect();
        let tables = tables?;
        let implied = tables.values().map(|table| (table.id, Plan::first(table)));
        let mut plans: Plans = implied.collect();
        let listed = stored.plans.into_iter();
        plans.extend(listed.map(|(id, plan)| (TableId(id), plan.into())));
        Ok(Self {
            pipeline_id: stored.pipeline_id,
            generation: stored.generation,
            checkpoint: stored.checkpoint.into(),
            sequence: stored.sequence,
            last_id: VersionId(stored.last_id),
            horizon: stored.horizon.into(),
            first_snapshot: stored.first_snapshot.map(Into::into),
            hidden: HiddenList(hidden.map(|(top, hidden)| (top, hidden.into())).collect()),
            tables,
            last_table_id: TableId(stored.last_table_id),
            attachment: stored.attachment.map(Into::into).unwrap_or_default(),
            plans,
        })
    }
}

impl From<&Plan> for v2::Plan {
    fn from(plan: &Plan) -> Self {
        let index = |index: &ShapedIndex| v2::ShapedIndex {
            number: index.number,
            shape: (&*index.shape).into(),
        };
        let fill = |fill: &Fill| v2::Fill {
            index: index(&fill.index),
            after: fill.after.0,
            end: fill.end.0,
            done: fill.done,
            all: fill.all,
            is_removing: fill.is_removing,
        };
        Self {
            serving: index(&plan.serving),
            refill: plan.refill.as_ref().map(|refill| v2::Refill {
                reason: refill.reason.clone(),
                fill: refill.fill.as_ref().map(fill),
            }),
            last_number: plan.last_number,
        }
    }
}

impl From<v2::Plan> for Plan {
    fn from(stored: v2::Plan) -> Self {
        let index = |index: v2::ShapedIndex| ShapedIndex {
            number: index.number,
            shape: Arc::new(index.shape.into()),
        };
        let fill = |fill: v2::Fill| Fill {
            index: index(fill.index),
            after: VersionId(fill.after),
            end: VersionId(fill.end),
            done: fill.done,
            all: fill.all,
            is_removing: fill.is_removing,
        };
        Self {
            serving: index(stored.serving),
            refill: stored.refill.map(|refill| Refill {
                reason: refill.reason,
                fill: refill.fill.map(fill),
            }),
            last_number: stored.last_number,
        }
    }
}

//! How far the cluster is: all that a lost index needs beside the documents themselves.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::journal::Checkpoint;
use crate::replica::index::Snapshot;
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{Hidden, Statistics, Table};
use crate::types::{Mark, Result, Xid, XidSnapshot};

pub const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub pipeline_id: String,
    /// How often the local index has been built again.
    pub generation: u32,
    pub checkpoint: Checkpoint,
    /// The cluster has every write up to this number, and every version up to this id.
    pub sequence: u64,
    pub last_id: i64,
    pub horizon: Mark,
    pub first_snapshot: Option<XidSnapshot>,
    pub hidden: Vec<(Xid, Hidden)>,
    pub tables: BTreeMap<i64, Table>,
}

impl State {
    pub fn of(store: &Snapshot, recorded: &Self) -> Result<Self> {
        Ok(Self {
            pipeline_id: recorded.pipeline_id.clone(),
            generation: recorded.generation,
            checkpoint: store.checkpoint(),
            sequence: store.sequence().unwrap_or_default(),
            last_id: store.last_id().0,
            horizon: store.horizon(),
            first_snapshot: store.first_snapshot()?,
            hidden: store.hidden().0.clone().into_iter().collect(),
            tables: store
                .tables()
                .map(|table| {
                    (
                        table.id.0,
                        Table {
                            statistics: Statistics::default(),
                            ..table.clone()
                        },
                    )
                })
                .collect(),
        })
    }
}

//! What OpenSearch holds beside the rows: each document's version, and the pipeline's state.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::index::{Fate, TableDefinition};
use super::key::Key;
use crate::journal::format::v1::Checkpoint;
use crate::types::Xid;
use crate::types::format::v1::{Mark, XidSnapshot};

/// The member of a document that holds its `Meta`, and after those fields its `row` as a string.
pub const META: &str = "pgwake";

/// A document's version. An `_at` is an LSN as a number, and a `_top` is set even if not staged.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meta {
    pub id: i64,
    pub xmin: Xid,
    pub xmin_top: Xid,
    pub xmin_at: u64,
    pub xmin_staged: bool,
    #[serde(flatten)]
    pub ending: Ending,
    pub bytes: i64,
    pub digest: i64,
}

/// The part of `Meta` that a later write replaces.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ending {
    /// The outbox's number of the latest write that the document has had.
    pub sequence: u64,
    pub key: Key,
    pub xmax: Option<Xid>,
    pub xmax_top: Option<Xid>,
    pub xmax_at: Option<u64>,
    pub xmax_staged: bool,
}

/// The one document of `<prefix>-state`, as versioned JSON in its string `state`.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub pipeline_id: String,
    pub generation: u32,
    pub checkpoint: Checkpoint,
    pub sequence: u64,
    pub last_id: i64,
    pub horizon: Mark,
    pub first_snapshot: Option<XidSnapshot>,
    pub hidden: Vec<(Xid, Hidden)>,
    pub tables: BTreeMap<i64, TableDefinition>,
}

/// An entry of the hidden list in `State`.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hidden {
    pub fate: Fate,
    pub redo: bool,
    pub aborted_subxids: BTreeSet<Xid>,
}

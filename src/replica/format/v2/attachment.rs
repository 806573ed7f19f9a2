//! What a store keeps of how it has attached, and what the directory keeps of its stores.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::journal::format::v2::FillNeed;
use crate::row::TableOid;
use crate::types::{Lsn, Xid};

/// The version number in `stores.json`, which holds an `Epoch`.
pub const STORES_VERSION: u32 = 1;

/// The JSON in `pgwake_state.attachment`, and a member of the state in OpenSearch.
#[derive(Serialize, Deserialize)]
pub struct Attachment {
    pub id: u64,
    pub epoch: Epoch,
    pub need: Option<FillNeed>,
    pub unfilled: BTreeSet<TableOid>,
    pub outdated: BTreeSet<TableOid>,
    pub past: Past,
    pub has_old_rows: bool,
}

/// A stored [`crate::replica::mvcc::Epoch`].
#[derive(Serialize, Deserialize)]
pub struct Epoch {
    pub history: u64,
    pub turn: u32,
}

/// A stored [`crate::replica::mvcc::Past`].
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Past {
    All,
    None,
    Since { lsn: Lsn, xid: Xid },
}

/// The JSON in `pgwake_state.location`.
#[derive(Serialize, Deserialize)]
pub struct Location {
    pub urls: String,
    pub prefix: String,
}

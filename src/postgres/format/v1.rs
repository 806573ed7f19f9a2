//! Version 1 of the comment on pgwake's own publication. It is released: change nothing here.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::row::TableOid;

pub const VERSION: u32 = 1;
/// The whole comment; or, with a space and a `WithdrawnTables` after it, its start.
pub const MARKER: &str = "created by pgwake";

/// The tables that are to be put back, each with its column list and row filter as SQL.
#[derive(Serialize, Deserialize)]
pub struct WithdrawnTables {
    pub withdrawn: BTreeMap<TableOid, String>,
}

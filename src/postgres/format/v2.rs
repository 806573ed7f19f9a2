//! Version 2 of the comment on pgwake's own publication. It begins with version 1's marker.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::row::TableOid;

pub const VERSION: u32 = 2;

/// What follows the marker. One of version 1 reads as this.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Comment {
    pub withdrawn: BTreeMap<TableOid, String>,
    /// The pipeline's terms, which have a version of their own. Each has the members of
    /// `publication::Noted`.
    #[serde(default)]
    pub terms: Option<Value>,
}

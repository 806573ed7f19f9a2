//! What format 2 of the journal adds: the masks' coverage. It is released, so nothing here may
//! change.
//!
//! A journal without masks is still written in format 1. One with masks has to be refused by a
//! pgwake that knows only format 1, which would forget what must stay masked.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::v1;
use crate::row::TableOid;

/// The version in a frame's header, whose layout is that of format 1.
pub const VERSION: u8 = 2;

/// A record of either format: the variants of `v1::Record`, in their order, and then `Masked`.
#[derive(Serialize, Deserialize)]
pub enum Record<'a> {
    State(&'a str),
    Relation(&'a str),
    Change {
        relation: v1::Cursor,
        #[serde(borrow)]
        change: v1::Change<'a>,
    },
    Event(v1::Event),
    /// A `Masked` as JSON. Unlike an event, it may stand inside a chunk.
    Masked(&'a str),
}

/// The state that opens a segment: one JSON object with the members of both parts. They are parsed
/// separately, because serde cannot read maps with numeric keys through `flatten`.
#[derive(Serialize)]
pub struct JournalState {
    #[serde(flatten)]
    pub base: v1::JournalState,
    #[serde(flatten)]
    pub masks: StateMasks,
}

/// The member that format 2 adds to the state.
#[derive(Serialize, Deserialize)]
pub struct StateMasks {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub masked: Option<Masked>,
}

/// A stored [`crate::journal::Masked`].
#[derive(Serialize, Deserialize)]
pub struct Masked {
    pub coverage: Vec<Coverage>,
    pub to_repair: BTreeSet<TableOid>,
}

/// A stored [`crate::journal::Coverage`].
#[derive(Serialize, Deserialize)]
pub struct Coverage {
    pub tables: BTreeMap<TableOid, BTreeSet<i16>>,
    pub names: BTreeSet<String>,
    pub shapes: BTreeSet<Vec<String>>,
    pub unrelated: BTreeSet<BTreeSet<String>>,
    pub positions: BTreeMap<TableOid, BTreeSet<i16>>,
}

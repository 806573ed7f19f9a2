//! What format 2 of the journal adds: the masks' coverage, tables' shapes and sightings, and
//! changes for one stage. All that format 1 can hold is still written as it has it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::v1;
use crate::row::TableOid;
use crate::row::format::v2::{Details, Relation};
use crate::types::{Lsn, Position, Timestamp, Xid};

/// The version in a frame's header, whose layout is that of format 1.
pub const VERSION: u8 = 2;

/// A record of either format: the variants of `v1::Record`, in their order, and then its own.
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
    /// A change that names its audience.
    Addressed {
        relation: v1::Cursor,
        change: v1::Change<'a>,
        audience: Audience,
    },
    Reshape {
        relation: v1::Cursor,
        lsn: Lsn,
    },
    /// The event of that name, with `TableAdditions` as JSON.
    Table {
        table: v1::TableState,
        job_done: bool,
        additions: &'a str,
    },
    /// The event of that name, with a `Sighted` as JSON.
    Sighted {
        xid: Xid,
        table: TableOid,
        what: &'a str,
    },
}

/// A stored [`crate::journal::Audience`].
#[derive(Serialize, Deserialize)]
pub enum Audience {
    All,
    Feed,
    Store,
}

/// The state that opens a segment: one JSON object with the members of both parts. They are parsed
/// separately, because serde cannot read maps with numeric keys through `flatten`.
#[derive(Serialize)]
pub struct JournalState {
    #[serde(flatten)]
    pub base: v1::JournalState,
    #[serde(flatten)]
    pub additions: StateAdditions,
}

/// The members that format 2 adds to the state.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StateAdditions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub masked: Option<Masked>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub table_additions: BTreeMap<TableOid, TableAdditions>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub sightings: BTreeMap<TableOid, Vec<Sighting>>,
    /// Those of the unfinished transactions.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sighted: Vec<(Xid, TableOid, Sighted, Position)>,
}

/// What format 2 adds to a table's state.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TableAdditions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub details: Option<Details>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shape: Option<Relation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub judged_to: Option<Position>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub job_leaves: Option<BTreeSet<TableOid>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topic: Option<TopicState>,
    #[serde(skip_serializing_if = "Option::is_none")]
    /// Set for the job of a fill.
    pub job_audience: Option<Audience>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub job_condition: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fills: Option<Fills>,
    /// Format 1's part has it as `Left`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_excluded: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exposure: Option<Exposure>,
}

/// A stored [`crate::journal::Fills`].
#[derive(Serialize, Deserialize)]
pub struct Fills {
    pub feed: Fill,
    pub store: Fill,
    pub excerpts: Vec<Excerpt>,
}

/// A stored [`crate::journal::Excerpt`].
#[derive(Serialize, Deserialize)]
pub struct Excerpt {
    pub audience: Audience,
    pub condition: String,
}

/// A stored [`crate::journal::Fill`].
#[derive(Serialize, Deserialize)]
pub struct Fill {
    pub ordered_at: Position,
    pub owed: Option<Owed>,
}

/// A stored [`crate::journal::Owed`].
#[derive(Serialize, Deserialize)]
pub struct Owed {
    pub extent: Extent,
    pub reason: String,
}

/// A stored [`crate::journal::Extent`].
#[derive(Serialize, Deserialize)]
pub enum Extent {
    Differences,
    All,
    Swept,
}

/// A stored [`crate::journal::FillNeed`]. Destinations keep it with their checkpoints.
#[derive(Serialize, Deserialize)]
pub struct FillNeed {
    pub since: Position,
    pub tables: BTreeSet<TableOid>,
    pub extent: Extent,
    pub reason: String,
}

/// The record `fill <id> <destination>` in the journal's state topic.
#[derive(Serialize, Deserialize)]
pub struct FillNeeds {
    pub needs: Vec<FillNeed>,
}

/// A stored [`crate::journal::TopicState`].
#[derive(Serialize, Deserialize)]
pub struct TopicState {
    pub gone: Vec<GoneKeys>,
    pub resend: Option<Resend>,
    pub behind: Option<String>,
    pub clearance: Clearance,
    pub dropped_columns: BTreeSet<String>,
    pub is_empty: bool,
}

/// A stored [`crate::journal::Clearance`].
#[derive(Serialize, Deserialize)]
pub enum Clearance {
    Limited,
    Withheld,
    Requested,
}

/// A stored [`crate::journal::GoneKeys`].
#[derive(Serialize, Deserialize)]
pub struct GoneKeys {
    pub shape: Relation,
    pub from: Position,
    pub to: Option<Position>,
}

/// A stored [`crate::journal::Resend`].
#[derive(Serialize, Deserialize)]
pub struct Resend {
    pub reason: String,
    pub after: Option<String>,
}

/// A stored [`crate::journal::Sighting`].
#[derive(Serialize, Deserialize)]
pub struct Sighting {
    pub what: Sighted,
    pub xid: Xid,
    pub from: Position,
    pub to: Position,
}

/// A stored [`crate::journal::Sighted`].
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sighted {
    Shape(Relation),
    Leaf(TableOid),
    Label(u64),
    OldLabels,
    Truncate(Relation),
    TopicEmptied,
    Skipped,
}

/// A stored [`crate::journal::Masked`].
#[derive(Serialize, Deserialize)]
pub struct Masked {
    pub coverage: Vec<Coverage>,
    pub to_repair: BTreeSet<TableOid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamps: Option<Vec<MaskStamp>>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub tightened: BTreeSet<u64>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub to_resend: BTreeSet<TableOid>,
}

/// A stored [`crate::journal::MaskStamp`]. The manifest has them too.
#[derive(Serialize, Deserialize)]
pub struct MaskStamp {
    pub mask: u64,
    pub revision: u32,
    pub laxity: u8,
    pub table: Option<TableOid>,
}

/// A stored [`crate::journal::Exposure`].
#[derive(Serialize, Deserialize)]
pub struct Exposure {
    pub time: Timestamp,
    pub ended_at: Option<Position>,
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

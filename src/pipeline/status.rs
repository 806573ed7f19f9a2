//! What `status` reports.

use serde::{Deserialize, Serialize};

use super::directory::{Manifest, Phase};
use crate::base::{Mark, Position, Xid};
use crate::capture::Link;
use crate::store::{Snapshot, Table};

/// The part that comes from whoever has the journal open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Positions {
    /// `None` while nothing runs.
    pub link: Option<Link>,
    /// Capture's: what is durable in the journal.
    pub position: Position,
    pub mark: Option<Mark>,
    pub journal_bytes: u64,
    pub stages: Vec<StagePosition>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StagePosition {
    pub stage: String,
    pub position: Position,
    /// Journal bytes that it has yet to read.
    pub lag_bytes: u64,
}

#[derive(Debug, Serialize)]
pub struct Status {
    pub running: bool,
    pub state: &'static str,
    /// Why it is reconnecting, or why it halted.
    pub cause: Option<String>,
    pub source: String,
    pub slot: String,
    pub publication: String,
    pub position: Position,
    pub mark: Option<Mark>,
    pub horizon: Option<Mark>,
    pub journal_bytes: u64,
    pub stages: Vec<StagePosition>,
    pub hidden: Vec<HiddenXid>,
    pub tables: Vec<TableStatus>,
}

#[derive(Debug, Serialize)]
pub struct HiddenXid {
    pub xid: Xid,
    pub state: &'static str,
}

#[derive(Debug, Serialize)]
pub struct TableStatus {
    pub table: String,
    /// Versions without an xmax, and with one.
    pub live: i64,
    pub dead: i64,
    pub stale: Option<String>,
}

impl Status {
    pub fn new(manifest: Manifest, positions: Positions, store: Option<&Snapshot>) -> Self {
        let (state, cause) = match (&positions.link, manifest.halt) {
            (Some(Link::Connecting), _) => ("connecting", None),
            (Some(Link::Copying), _) => ("copying", None),
            (Some(Link::Streaming), _) => ("streaming", None),
            (Some(Link::Reconnecting(cause)), _) => ("reconnecting", Some(cause.clone())),
            (None, _) if manifest.phase == Phase::Dropped => ("dropped", None),
            (None, Some(fault)) => ("halted", Some(fault.to_string())),
            (None, None) => ("stopped", None),
        };
        let table = |table: &Table| TableStatus {
            table: table.name().to_string(),
            live: table.live,
            dead: table.ended,
            stale: table.stale.clone(),
        };
        let hidden = store.into_iter().flat_map(|store| &store.hidden().0);
        Self {
            running: positions.link.is_some(),
            state,
            cause,
            source: manifest.settings.get("source").map(|values| values.concat()).unwrap_or_default(),
            slot: manifest.origin.slot,
            publication: manifest.origin.publication,
            position: positions.position,
            mark: positions.mark,
            horizon: store.map(Snapshot::horizon).filter(|horizon| *horizon != Mark::default()),
            journal_bytes: positions.journal_bytes,
            stages: positions.stages,
            hidden: hidden.map(|(xid, hidden)| HiddenXid { xid: *xid, state: hidden.fate.name() }).collect(),
            tables: store
                .into_iter()
                .flat_map(Snapshot::tables)
                .filter(|each| !each.replaced)
                .map(table)
                .collect(),
        }
    }
}

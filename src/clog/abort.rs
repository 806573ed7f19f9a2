//! What is known of one aborted xid, and the count of its rows.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

use crate::journal::{Cursor, Op, Reader, Seen, read_chain};
use crate::types::{Position, Result, Timestamp, Xid};

/// One aborted xid. Its JSON is public: the audit, the API and the aborts topic show it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Abort {
    pub xid: Xid,
    pub seen: Seen,
    /// It had aborted by this position and time.
    pub position: Position,
    pub time: Timestamp,
    /// And not before these. Where one equals its partner, that is exact.
    pub earliest_position: Option<Position>,
    pub earliest_time: Option<Timestamp>,
    /// The top-level xid, for a savepoint.
    pub parent: Option<Xid>,
    pub gid: Option<String>,
    /// The rolled-back rows that the stream showed. A transaction's include those of its
    /// savepoints.
    pub tables: Vec<RowCounts>,
}

/// The rolled-back changes to one table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowCounts {
    pub table: String,
    pub inserts: u64,
    pub updates: u64,
    pub deletes: u64,
    pub truncates: u64,
}

/// Where the journal has a streamed or prepared transaction's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chain {
    pub start: Cursor,
    pub last: Cursor,
}

/// An abort with its places in the journal, as the control socket carries it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AbortRecord {
    pub abort: Abort,
    pub chain: Option<Chain>,
    /// The first event that named it. That is where the feed sends it to the aborts topic.
    #[serde(rename = "told")]
    pub named_at: Option<Cursor>,
}

impl Abort {
    pub fn rows(&self) -> u64 {
        self.tables
            .iter()
            .map(|counts| counts.inserts + counts.updates + counts.deletes + counts.truncates)
            .sum()
    }
}

fn count(tables: &mut Vec<RowCounts>, table: &str, op: Op<'_>) {
    let place = tables
        .iter()
        .rposition(|counts| counts.table == table)
        .unwrap_or_else(|| {
            tables.push(RowCounts {
                table: table.into(),
                ..RowCounts::default()
            });
            tables.len() - 1
        });
    let counts = &mut tables[place];
    *match op {
        Op::Update { .. } => &mut counts.updates,
        Op::Delete(_) => &mut counts.deletes,
        Op::Truncate => &mut counts.truncates,
        _ => &mut counts.inserts,
    } += 1;
}

/// The rows of `top` as a whole, and of each subxid that `wanted` picks.
pub(super) fn count_rows(
    reader: &mut Reader,
    top: Xid,
    chain: Chain,
    mut wanted: impl FnMut(Xid) -> Result<bool>,
) -> Result<BTreeMap<Xid, Vec<RowCounts>>> {
    let mut counts: BTreeMap<Xid, Vec<RowCounts>> = BTreeMap::new();
    // Changes come in runs, so the last table's name and the last answer of `wanted` are kept.
    let mut table = None;
    let mut subxid = None;
    // A transaction that a void withdrew no longer holds the journal back.
    if reader.retains(chain.start.batch) {
        let _ = read_chain(reader, top, Some(chain.last), |relation, change, _| {
            if !change.op.has_table() {
                return Ok(ControlFlow::Continue(()));
            }
            table.take_if(|(oid, _)| *oid != relation.oid);
            let (_, name) = table.get_or_insert_with(|| (relation.oid, relation.name.to_string()));
            count(counts.entry(top).or_default(), name, change.op);
            if let Some(by) = change.subxid {
                if subxid.is_none_or(|(known, _)| known != by) {
                    subxid = Some((by, wanted(by)?));
                }
                if subxid == Some((by, true)) {
                    count(counts.entry(by).or_default(), name, change.op);
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(counts)
}

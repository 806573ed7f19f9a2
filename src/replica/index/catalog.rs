//! Loads the small tables, which a store keeps in memory as well.

use std::collections::BTreeMap;

use rusqlite::{Connection, Row, params_from_iter};

use crate::journal::{Address, Checkpoint, Cursor};
use crate::replica::mvcc::{Fate, Hidden, HiddenList, Scope, Table, TableId, VersionId};
use crate::types::{Lsn, Mark, Position, Result, Timestamp, Xid};

pub struct Catalog {
    pub checkpoint: Checkpoint,
    pub horizon: Mark,
    pub tables: BTreeMap<TableId, Table>,
    pub hidden: HiddenList,
    /// The end of the outbox, if the documents are in OpenSearch.
    pub sequence: Option<u64>,
    pub last_id: VersionId,
}

/// Reads `xmin, position, time` from the row's first three columns.
pub fn mark(row: &Row<'_>) -> rusqlite::Result<Mark> {
    Ok(Mark {
        xmin: Xid(row.get(0)?),
        position: Position(row.get(1)?),
        time: Timestamp(row.get(2)?),
    })
}

impl Catalog {
    pub fn load(db: &Connection, scope: Scope) -> Result<Self> {
        let state = "SELECT horizon_xmin, horizon_position, horizon_time,
                            journal_batch, journal_offset, changes_done, position FROM pgwake_state";
        let (horizon, checkpoint) = db.query_row(state, [], |row| {
            let cursor = Cursor {
                batch: Address(row.get(3)?),
                offset: row.get(4)?,
            };
            Ok((
                mark(row)?,
                Checkpoint {
                    cursor,
                    changes_done: row.get(5)?,
                    position: Position(row.get(6)?),
                },
            ))
        })?;
        let (sequence, last_id) =
            db.query_row("SELECT sequence, last_id FROM pgwake_state", [], |row| {
                row.try_into()
            })?;
        Ok(Self {
            sequence,
            last_id: VersionId(last_id),
            checkpoint,
            horizon,
            tables: tables(db, scope)?,
            hidden: hidden(db)?,
        })
    }
}

fn tables(db: &Connection, scope: Scope) -> Result<BTreeMap<TableId, Table>> {
    let (clause, oid) = match scope {
        Scope::AllTables => ("", None),
        Scope::Table(oid) => (
            "WHERE json_extract(definition, '$.relation.oid') = ?",
            Some(oid.0),
        ),
        Scope::StaleTables => (
            "WHERE json_extract(definition, '$.stale') IS NOT NULL",
            None,
        ),
        Scope::NoTable => return Ok(BTreeMap::new()),
    };
    let mut statement = db.prepare(&format!(
        "SELECT id, definition, statistics FROM pgwake_tables {clause}"
    ))?;
    let read = |row: &Row<'_>| -> Result<(TableId, Table)> {
        let id = TableId(row.get(0)?);
        let table = serde_json::from_str(&row.get::<_, String>(1)?)?;
        Ok((
            id,
            Table {
                id,
                statistics: serde_json::from_str(&row.get::<_, String>(2)?)?,
                ..table
            },
        ))
    };
    statement
        .query_and_then(params_from_iter(oid), read)?
        .collect()
}

fn hidden(db: &Connection) -> Result<HiddenList> {
    let mut savepoints = db.prepare("SELECT xid FROM pgwake_savepoints WHERE top = ?")?;
    let read = |row: &Row<'_>| -> Result<(Xid, Hidden)> {
        let top = Xid(row.get(0)?);
        let fate = match (row.get(2)?, &*row.get::<_, String>(1)?) {
            (Some(lsn), _) => Fate::Committed(Lsn(lsn)),
            (None, "prepared") => Fate::Prepared,
            (None, "aborted") => Fate::Aborted,
            (None, _) => Fate::InProgress,
        };
        let aborted_subxids = savepoints
            .query_map([top.0], |row| row.get(0).map(Xid))?
            .collect::<Result<_, _>>()?;
        Ok((
            top,
            Hidden {
                fate,
                redo: row.get(3)?,
                aborted_subxids,
            },
        ))
    };
    db.prepare("SELECT xid, state, commit_lsn, redo FROM pgwake_hidden")?
        .query_and_then([], read)?
        .collect::<Result<_>>()
        .map(HiddenList)
}

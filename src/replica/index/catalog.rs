//! The index's small tables, which the writer and each snapshot keep in memory.

use std::collections::BTreeMap;

use rusqlite::{Connection, Row, params_from_iter};
use serde::de::DeserializeOwned;

use super::schema::damaged;
use crate::journal::{Address, Checkpoint, Cursor};
use crate::replica::format::{v1, v2};
use crate::replica::mvcc::{
    Attachment, Hidden, HiddenList, Location, Scope, Table, TableId, VersionId,
};
use crate::types::{Mark, Position, Result, Timestamp, Xid};

const STATE: &str = "SELECT horizon_xmin, horizon_position, horizon_time, journal_batch,
    journal_offset, changes_done, position, sequence, last_id FROM pgwake_state";

/// Where an index's rows are kept. It is fixed once anything has been applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// In its own file, behind a view for each table.
    Inline,
    /// On a server, which gets each write through the outbox.
    External,
}

/// All of the index but its versions, rows and marks.
pub struct Catalog {
    pub checkpoint: Checkpoint,
    pub horizon: Mark,
    pub tables: BTreeMap<TableId, Table>,
    pub hidden: HiddenList,
    pub placement: Placement,
    /// The sequence number of the latest write that was queued.
    pub outbox_end: u64,
    pub last_id: VersionId,
    /// No new table gets an id up to this one, though `tables` may lack them.
    pub reserved_table_id: TableId,
    pub attachment: Attachment,
    pub location: Option<Location>,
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
        let tables = tables(db, scope)?;
        let hidden = hidden(db)?;
        // Version 1 has none of these columns, and never removed a table.
        let added = |row: &Row<'_>| {
            let [attachment, location] = ["attachment", "location"].map(|name| row.get(name).ok());
            let reserved = TableId(row.get("reserved_table_id").unwrap_or(0));
            Ok((reserved, attachment, location))
        };
        let (reserved_table_id, attachment, location): (_, Option<String>, Option<String>) =
            db.query_row("SELECT * FROM pgwake_state", [], added)?;
        let attachment = attachment.as_deref().map(parse::<v2::Attachment>);
        let attachment = attachment.transpose()?.map(Into::into).unwrap_or_default();
        let location = location.as_deref().map(parse::<v2::Location>);
        let location = location.transpose()?.map(Into::into);
        let read = |row: &Row<'_>| {
            let sequence: Option<u64> = row.get(7)?;
            Ok(Self {
                horizon: mark(row)?,
                checkpoint: Checkpoint {
                    cursor: Cursor {
                        batch: Address(row.get(3)?),
                        offset: row.get(4)?,
                    },
                    changes_done: row.get(5)?,
                    position: Position(row.get(6)?),
                },
                placement: sequence.map_or(Placement::Inline, |_| Placement::External),
                outbox_end: sequence.unwrap_or_default(),
                last_id: VersionId(row.get(8)?),
                reserved_table_id,
                attachment,
                location,
                tables,
                hidden,
            })
        };
        let mut catalog = db.query_row(STATE, [], read)?;
        if let Scope::Table(_) = scope {
            // Its OID may be another table's by now.
            let horizon = catalog.horizon;
            catalog.tables.retain(|_, it| !it.has_expired(&horizon));
        }
        Ok(catalog)
    }

    /// The highest id that a table has had, if all tables are loaded.
    pub fn last_table_id(&self) -> TableId {
        let last = self.tables.keys().next_back().copied();
        last.unwrap_or_default().max(self.reserved_table_id)
    }

    /// `pgwake_state.sequence`, which is NULL for inline rows.
    pub fn stored_sequence(&self) -> Option<u64> {
        (self.placement == Placement::External).then_some(self.outbox_end)
    }
}

fn json_column<T: DeserializeOwned>(row: &Row<'_>, column: usize) -> Result<T> {
    parse(&row.get::<_, String>(column)?)
}

fn parse<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| damaged(format!("malformed JSON: {error}")))
}

pub fn tables(db: &Connection, scope: Scope) -> Result<BTreeMap<TableId, Table>> {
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
        let definition: v2::TableDefinition = json_column(row, 1)?;
        let statistics: v1::Statistics = json_column(row, 2)?;
        Ok((id, definition.into_table(id, statistics.into())?))
    };
    statement
        .query_and_then(params_from_iter(oid), read)?
        .collect()
}

fn hidden(db: &Connection) -> Result<HiddenList> {
    let mut savepoints = db.prepare("SELECT xid FROM pgwake_savepoints WHERE top = ?")?;
    let read = |row: &Row<'_>| -> Result<(Xid, Hidden)> {
        let top = Xid(row.get(0)?);
        let fate = v1::Fate::from_columns(&row.get::<_, String>(1)?, row.get(2)?).into();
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

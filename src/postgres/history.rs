//! Evidence on whether a server's WAL is still the one that was read.

use std::collections::BTreeMap;

use super::replication::Replication;
use super::sql::Sql;
use crate::row::TableOid;
use crate::types::{Lsn, Position, Result, TableName, Timestamp, Xid32, quote_identifier};

/// When the server was last started. A copy of its files cannot have the same time.
pub async fn started(sql: &Sql) -> Result<Timestamp> {
    Ok(Timestamp(
        sql.value(
            "SELECT (extract(epoch FROM pg_postmaster_start_time()) * 1000000)::int8",
            &[],
        )
        .await?,
    ))
}

/// Where the history of timeline `present` leaves timeline `earlier`; `None` if it was never on it.
pub async fn branched_at(
    replication: &mut Replication,
    present: u32,
    earlier: u32,
) -> Result<Option<Position>> {
    if present < earlier {
        return Ok(None);
    }
    let file = replication
        .query(&format!("TIMELINE_HISTORY {present}"))
        .await?
        .pop()
        .unwrap_or_default();
    Ok(file.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()?.parse() == Ok(earlier)).then(|| words.next()?.parse().ok())?
    }))
}

/// What an idle slot still has before a position.
pub struct Overlap {
    pub last_commit: Option<Lsn>,
    pub has_witness: bool,
}

/// Decodes that WAL again without consuming it. `witness` is the LSN and the time of a commit to
/// look for.
pub async fn overlap(
    sql: &Sql,
    slot: &str,
    publication: &str,
    before: Position,
    witness: Option<(Lsn, Timestamp)>,
    messages: bool,
) -> Result<Overlap> {
    let query = include_str!("queries/overlap.sql");
    let (lsn, time) = witness.unwrap_or_default();
    let protocol = if sql.version >= 15_00_00 { "3" } else { "2" };
    let row = sql
        .slow_row(
            query,
            &[
                &slot,
                &before.to_string(),
                &protocol,
                &quote_identifier(publication),
                &(lsn.0 as i64),
                &time.to_postgres(),
                &(before.0 as i64),
                &messages.to_string(),
            ],
        )
        .await?;
    let last_commit = row
        .try_get::<_, Option<&str>>(0)?
        .and_then(|digits| u64::from_str_radix(digits, 16).ok())
        .map(Lsn);
    Ok(Overlap {
        last_commit,
        has_witness: row.try_get(1)?,
    })
}

/// A table that has the name of a followed one, on a server that may be another.
pub struct Namesake {
    pub oid: TableOid,
    /// The xid that created it, or altered it later.
    pub written_by: Xid32,
    /// The number of each column.
    pub columns: BTreeMap<String, i16>,
}

pub async fn namesakes<'a>(
    sql: &Sql,
    names: impl Iterator<Item = &'a TableName>,
) -> Result<BTreeMap<TableName, Namesake>> {
    let (schemas, tables): (Vec<&str>, Vec<&str>) =
        names.map(|name| (&*name.schema, &*name.table)).unzip();
    let query = include_str!("queries/namesakes.sql");
    let read = |row: &tokio_postgres::Row| {
        let name = TableName {
            schema: row.try_get(1)?,
            table: row.try_get(2)?,
        };
        let (names, numbers): (Vec<String>, Vec<i16>) = (row.try_get(4)?, row.try_get(5)?);
        let table = Namesake {
            oid: TableOid(row.try_get(0)?),
            written_by: Xid32(row.try_get::<_, i64>(3)? as u32),
            columns: names.into_iter().zip(numbers).collect(),
        };
        Ok((name, table))
    };
    let rows = sql.rows(query, &[&schemas, &tables]).await?;
    rows.iter().map(read).collect()
}

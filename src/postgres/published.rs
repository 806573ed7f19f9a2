//! What a publication covers: its tables, with their columns and row filters.

use std::collections::{BTreeMap, BTreeSet};

use tokio_postgres::Row;

use super::catalog::{MessageColumn, RelationMessage};
use super::members::{About, with_members};
use super::sql::Sql;
use crate::row::TableOid;
use crate::types::{Error, Result, TableName, quote_identifier};

/// Up to this many tables are asked for one by one. Each partition that is published under its own
/// name costs a walk of its whole tree.
const SINGLY_MAX: usize = 20;

/// One table as the stream will carry it.
pub struct Published {
    /// The Relation message that the stream would send for it.
    pub description: RelationMessage,
    pub(super) row_filter: Option<String>,
    pub rows_estimate: u64,
}

/// The publication's tables, less those that are `left_out`. Refuses one that the role cannot read
/// whole.
pub async fn published_tables_but(
    sql: &Sql,
    publication: &str,
    left_out: &BTreeSet<TableOid>,
) -> Result<Vec<Published>> {
    let mut tables = Vec::new();
    for row in find(sql, publication, None).await? {
        if !left_out.contains(&TableOid(row.try_get(0)?)) {
            tables.push(read_published(&row)?);
        }
    }
    Ok(tables)
}

/// The publication's tables that the role cannot read whole, each with the reason.
pub async fn unreadable(sql: &Sql, publication: &str) -> Result<BTreeMap<TableOid, Error>> {
    let mut refusals = BTreeMap::new();
    for row in find(sql, publication, None).await? {
        if let Err(refusal) = read_published(&row) {
            refusals.insert(TableOid(row.try_get(0)?), refusal);
        }
    }
    Ok(refusals)
}

/// The tables of which two publications send the same columns of the same rows.
pub async fn sent_alike(sql: &Sql, first: &str, second: &str) -> Result<BTreeSet<TableOid>> {
    let mut sent = Vec::new();
    for publication in [first, second] {
        let mut tables = BTreeMap::new();
        for row in find(sql, publication, None).await? {
            let columns_and_rows = (row.try_get(6)?, row.try_get(4)?);
            tables.insert(TableOid(row.try_get(0)?), columns_and_rows);
        }
        sent.push(tables);
    }
    type Sent = (Option<Vec<String>>, Option<String>);
    let is_alike = |(oid, first): &(&TableOid, &Sent)| sent[1].get(oid) == Some(first);
    Ok(sent[0]
        .iter()
        .filter(is_alike)
        .map(|(oid, _)| *oid)
        .collect())
}

/// One table, if it is published.
pub async fn published_table(
    sql: &Sql,
    publication: &str,
    oid: TableOid,
) -> Result<Option<Published>> {
    let rows = find(sql, publication, Some(oid)).await?;
    rows.first().map(read_published).transpose()
}

/// The messages that the stream would send for these tables, whether or not the role can read them.
pub async fn relation_messages(
    sql: &Sql,
    publication: &str,
    oids: &BTreeSet<TableOid>,
) -> Result<Vec<RelationMessage>> {
    let mut rows = Vec::new();
    if oids.len() > SINGLY_MAX {
        rows = find(sql, publication, None).await?;
    } else {
        for oid in oids {
            rows.extend(find(sql, publication, Some(*oid)).await?);
        }
    }
    let mut messages = rows.iter().map(read_message).collect::<Result<Vec<_>>>()?;
    messages.retain(|message| oids.contains(&message.oid));
    Ok(messages)
}

async fn find(sql: &Sql, publication: &str, only: Option<TableOid>) -> Result<Vec<Row>> {
    // Before 18 no generated column is sent.
    let sent = match sql.version {
        ..18_00_00 => "attgenerated = '' AND (attnum = ANY (list)) IS NOT FALSE",
        _ => {
            "coalesce(attnum = ANY (list),
                       attgenerated = '' OR attgenerated = 's' AND pubgencols = 's')"
        }
    };
    let about = only.map_or(About::AllTables, |_| About::OneTable);
    let query = format!(
        include_str!("queries/published.sql"),
        members = with_members(sql.version, about),
        sent = sent,
    );
    match only {
        Some(oid) => sql.rows(&query, &[&publication, &oid.0]).await,
        None => {
            sql.rows_without_loops(&query, &[&publication, &None::<u32>])
                .await
        }
    }
}

fn read_published(row: &Row) -> Result<Published> {
    let description = read_message(row)?;
    let name = &description.name;
    let me: &str = row.try_get(12)?;
    if !row.try_get::<_, bool>(10)? {
        let schema = quote_identifier(&name.schema);
        let table = name.quoted();
        return Err(
            Error::precondition(format!("role {me} has no permission to read {name}")).remedy(
                format!(
                    "run GRANT USAGE ON SCHEMA {schema} TO {me}; GRANT SELECT ON {table} TO {me};"
                ),
            ),
        );
    }
    if row.try_get(11)? {
        return Err(Error::precondition(format!(
            "row-level security would hide rows of {name} from role {me}"
        ))
        .remedy(format!("run ALTER ROLE {me} BYPASSRLS;")));
    }
    Ok(Published {
        description,
        row_filter: row.try_get(4)?,
        rows_estimate: row.try_get::<_, i64>(5)? as u64,
    })
}

fn read_message(row: &Row) -> Result<RelationMessage> {
    fn list<'a, T: tokio_postgres::types::FromSql<'a>>(
        row: &'a Row,
        index: usize,
    ) -> Result<Vec<T>> {
        Ok(row.try_get::<_, Option<Vec<T>>>(index)?.unwrap_or_default())
    }
    let columns = (list(row, 6)?
        .into_iter()
        .zip(list(row, 7)?)
        .zip(list(row, 8)?)
        .zip(list(row, 9)?))
    .map(|(((name, type_oid), typmod), in_identity)| MessageColumn {
        name,
        type_oid,
        typmod,
        in_identity,
    })
    .collect();
    Ok(RelationMessage {
        oid: TableOid(row.try_get(0)?),
        name: TableName {
            schema: row.try_get(1)?,
            table: row.try_get(2)?,
        },
        full_identity: row.try_get(3)?,
        columns,
    })
}

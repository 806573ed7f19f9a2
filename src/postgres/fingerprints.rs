//! Reads the fingerprints of the publication's tables from the catalog. It takes no lock on any.

use std::collections::BTreeMap;

use tokio_postgres::Row;

use super::members::{About, with_members};
use super::sql::Sql;
use crate::row::{Fingerprint, TableOid};
use crate::types::{Result, TableName};

/// A published table as the catalog has it now: its fingerprint, and what helps to interpret a
/// change in that.
#[derive(Clone, Debug)]
pub struct Observed {
    pub fingerprint: Fingerprint,
    /// The labels of the enums that it uses, oldest first.
    pub labels: Vec<String>,
    /// Partitions that were created in place and never truncated, so that the stream has had all
    /// their rows.
    pub born_inside: Vec<u32>,
    /// It is published by its own name or its root's, and not with a schema or a whole database.
    pub is_listed: bool,
}

const QUERY: &str = include_str!("queries/fingerprints.sql");

/// Every table that the publication sends under its own name.
pub async fn observe(sql: &Sql, publication: &str) -> Result<BTreeMap<TableOid, Observed>> {
    let query = format!("{}, {QUERY}", with_members(sql.version, About::AllTables));
    sql.rows_without_loops(&query, &[&publication])
        .await?
        .iter()
        .map(read)
        .collect()
}

fn read(row: &Row) -> Result<(TableOid, Observed)> {
    let hash = |name: &str| row.try_get(name).map(Fingerprint::hash);
    let labels: Vec<String> = row.try_get("labels")?;
    let fingerprint = Fingerprint {
        name: TableName {
            schema: row.try_get(1)?,
            table: row.try_get(2)?,
        },
        membership: hash("membership")?,
        columns: hash("columns")?,
        writers: hash("writers")?,
        identity: hash("identity")?,
        labels: (labels.len(), Fingerprint::hash(&labels.join("\0"))),
        files: row
            .try_get::<_, Vec<u32>>("oids")?
            .into_iter()
            .zip(row.try_get::<_, Vec<u32>>("nodes")?)
            .collect(),
        details: None,
    };
    Ok((
        TableOid(row.try_get(0)?),
        Observed {
            fingerprint,
            labels,
            born_inside: row.try_get("born")?,
            is_listed: row.try_get("listed")?,
        },
    ))
}

/// Those of `oids` that are still tables in their own right. One that has become a partition has
/// its rows under its root.
pub async fn existing(sql: &Sql, oids: &[TableOid]) -> Result<Vec<TableOid>> {
    let oids: Vec<u32> = oids.iter().map(|oid| oid.0).collect();
    let rows = sql
        .rows(
            "SELECT oid FROM pg_class WHERE oid = ANY ($1) AND NOT relispartition",
            &[&oids],
        )
        .await?;
    rows.iter()
        .map(|row| Ok(TableOid(row.try_get(0)?)))
        .collect()
}

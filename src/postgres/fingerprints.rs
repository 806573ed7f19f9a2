//! Reads the fingerprints of the publication's tables from the catalog. It holds no lock on any.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::zip;

use tokio_postgres::Row;
use tokio_postgres::types::FromSql;

use super::members::{About, with_members};
use super::sql::Sql;
use crate::row::{Details, Fingerprint, Label, TableOid};
use crate::types::{Result, TableName};

/// A published table as the catalog has it now: its fingerprint, and what helps to interpret a
/// change in that.
#[derive(Clone, Debug)]
pub struct Observed {
    pub fingerprint: Fingerprint,
    /// The labels of the enums that it uses, oldest first.
    pub labels: Vec<String>,
    /// Those that cannot have had another name in this table's rows, by OID.
    pub trusted_labels: BTreeSet<u32>,
    /// Its partitions at every level, if they are sent under its name.
    pub partitions: Vec<Partition>,
    /// The stream has none of the changes to such a partition.
    pub has_unlogged_leaf: bool,
    /// The publication leaves out no kind of change.
    pub is_complete: bool,
    /// It is published by its own name or its root's, and not with a schema or a whole database.
    pub is_listed: bool,
}

/// A partition, which may have partitions of its own.
#[derive(Clone, Copy, Debug)]
pub struct Partition {
    pub oid: TableOid,
    pub parent: TableOid,
    /// The xid of its row in `pg_inherits`, which is new after a detach and an attach.
    pub linked_by: u32,
    pub is_default: bool,
    /// It was made by PARTITION OF, and has never been attached.
    pub is_created_in_place: bool,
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

/// An array, which is NULL where it would be empty.
fn list<'a, T: FromSql<'a>>(row: &'a Row, name: &str) -> Result<Vec<T>> {
    Ok(row.try_get::<_, Option<Vec<T>>>(name)?.unwrap_or_default())
}

fn read_partitions(row: &Row) -> Result<Vec<Partition>> {
    let links = zip(list::<u32>(row, "parents")?, list::<i64>(row, "links")?);
    let flags = zip(list(row, "defaults")?, list(row, "born")?);
    let partition = |(oid, ((parent, link), (is_default, is_created_in_place)))| Partition {
        oid: TableOid(oid),
        parent: TableOid(parent),
        linked_by: link as u32,
        is_default,
        is_created_in_place,
    };
    Ok(zip(list(row, "partitions")?, zip(links, flags))
        .map(partition)
        .collect())
}

fn read_labels(row: &Row, names: &[String]) -> Result<Vec<Label>> {
    let rows = zip(list(row, "label_oids")?, list::<i64>(row, "label_writers")?);
    let label = |((oid, writer), name): ((u32, i64), &String)| Label {
        oid,
        writer: writer as u32,
        name: Fingerprint::hash(name),
    };
    Ok(zip(rows, names).map(label).collect())
}

fn read(row: &Row) -> Result<(TableOid, Observed)> {
    let hash = |name: &str| row.try_get(name).map(Fingerprint::hash);
    let labels: Vec<String> = list(row, "labels")?;
    let partitions = read_partitions(row)?;
    let readings = list(row, "readings")?.into_iter().map(Fingerprint::hash);
    let details = Details {
        last_column: row.try_get("relnatts")?,
        publishing: hash("publishing")?,
        types: zip(list(row, "types")?, readings).collect(),
        keys: hash("keys")?,
        links: partitions
            .iter()
            .map(|each| (each.oid.0, each.linked_by))
            .collect(),
        labels: read_labels(row, &labels)?,
    };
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
        files: zip(list(row, "oids")?, list(row, "nodes")?).collect(),
        details: Some(details),
    };
    let observed = Observed {
        fingerprint,
        labels,
        trusted_labels: list(row, "trusted_labels")?.into_iter().collect(),
        partitions,
        has_unlogged_leaf: row.try_get("unlogged")?,
        is_complete: row.try_get("complete")?,
        is_listed: row.try_get("listed")?,
    };
    Ok((TableOid(row.try_get(0)?), observed))
}

/// Those of `leaves` that have no page. None is taken for empty while one of them is locked.
pub async fn empty(sql: &Sql, leaves: &[TableOid]) -> Result<BTreeSet<TableOid>> {
    let oids: Vec<u32> = leaves.iter().map(|oid| oid.0).collect();
    let query =
        "SELECT ARRAY(SELECT oid FROM unnest($1::oid[]) oid WHERE pg_relation_size(oid) = 0)";
    match sql.value::<Vec<u32>>(query, &[&oids]).await {
        Err(error) if error.is_busy() => Ok(BTreeSet::new()),
        empty => Ok(empty?.into_iter().map(TableOid).collect()),
    }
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

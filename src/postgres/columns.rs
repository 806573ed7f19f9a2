//! Tables' columns by number, with who last changed each. It locks no table.

use std::collections::BTreeSet;

use tokio_postgres::Row;

use super::sql::Sql;
use crate::row::TableOid;
use crate::types::{Result, TableName, Xid, Xid32};

/// How far an open xid can be beyond the newest that has ended. A frozen row keeps its 32-bit xmin,
/// which may widen to any xid; one further ahead than this is no real transaction's.
const OPEN_XIDS_MAX: u64 = 1 << 24;

const QUERY: &str = include_str!("queries/columns.sql");

/// A table as the catalog has it now, which may be later than the stream.
#[derive(Clone, Debug)]
pub struct CatalogTable {
    pub oid: TableOid,
    pub name: TableName,
    pub is_partition: bool,
    /// Its parents, by partitioning or by inheritance.
    pub parents: Vec<TableOid>,
    pub has_column_list: bool,
    /// A transaction that has changed the table and not committed. It may have added columns.
    pub altered_by: Option<Xid>,
    /// By number, the dropped ones included.
    pub columns: Vec<CatalogColumn>,
}

/// A row of `pg_attribute`. A dropped column keeps its row, and its number is never used again.
#[derive(Clone, Debug)]
pub struct CatalogColumn {
    pub number: i16,
    pub name: String,
    /// Its type's `typlen`.
    pub length: i16,
    pub is_dropped: bool,
    pub is_generated: bool,
    /// The columns that it is generated from.
    pub inputs: Vec<i16>,
    /// The transaction that last added, altered or dropped it; `None` if it is as its table was
    /// created.
    pub written_by: Option<Xid>,
    /// A transaction that has changed it and not committed.
    pub altered_by: Option<Xid>,
}

impl CatalogTable {
    pub fn live_columns(&self) -> impl Iterator<Item = &CatalogColumn> {
        self.columns.iter().filter(|column| !column.is_dropped)
    }
}

fn xid(row: &Row, name: &str) -> Result<Option<Xid>> {
    let near = Xid(row.try_get::<_, i64>("near")?.unsigned_abs());
    let xid = Xid32(row.try_get::<_, i64>(name)? as u32).widen(near);
    Ok(Some(xid).filter(|xid| xid.is_normal() && xid.0 < near.0 + OPEN_XIDS_MAX))
}

/// Reads the `tables`, those of `unless_partitions` that are no partitions, every table with a
/// column in `names`, and their ancestors.
pub async fn read(
    sql: &Sql,
    tables: &[TableOid],
    unless_partitions: &[TableOid],
    names: &[String],
) -> Result<Vec<CatalogTable>> {
    let numbers = |oids: &[TableOid]| oids.iter().map(|oid| oid.0).collect::<Vec<u32>>();
    let mut found: Vec<CatalogTable> = Vec::new();
    for row in sql
        .rows(
            QUERY,
            &[&numbers(tables), &numbers(unless_partitions), &names],
        )
        .await?
    {
        let oid = TableOid(row.try_get("oid")?);
        let column = CatalogColumn {
            number: row.try_get("attnum")?,
            name: row.try_get("attname")?,
            length: row.try_get("attlen")?,
            is_dropped: row.try_get("attisdropped")?,
            is_generated: row.try_get("generated")?,
            inputs: row.try_get("inputs")?,
            written_by: if row.try_get("original")? {
                None
            } else {
                xid(&row, "xmin")?
            },
            altered_by: xid(&row, "xmax")?,
        };
        match found.last_mut().filter(|table| table.oid == oid) {
            Some(table) => table.columns.push(column),
            None => found.push(CatalogTable {
                oid,
                name: TableName {
                    schema: row.try_get("nspname")?,
                    table: row.try_get("relname")?,
                },
                is_partition: row.try_get("relispartition")?,
                parents: row
                    .try_get::<_, Vec<u32>>("parents")?
                    .into_iter()
                    .map(TableOid)
                    .collect(),
                has_column_list: row.try_get("has_column_list")?,
                altered_by: xid(&row, "altered_by")?,
                columns: vec![column],
            }),
        }
    }
    Ok(found)
}

/// The names of the columns, in any of the user's tables, that `matches`.
pub async fn names_matching(
    sql: &Sql,
    matches: impl Fn(&TableName, &str) -> bool,
) -> Result<BTreeSet<String>> {
    let mut found = BTreeSet::new();
    for row in sql
        .rows(include_str!("queries/column_names.sql"), &[])
        .await?
    {
        let table = TableName {
            schema: row.try_get(0)?,
            table: row.try_get(1)?,
        };
        let names: Vec<String> = row.try_get(2)?;
        found.extend(names.into_iter().filter(|name| matches(&table, name)));
    }
    Ok(found)
}

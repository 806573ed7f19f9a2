//! Tables' names, and those of their ancestors. It locks no table.

use std::collections::BTreeMap;
use std::iter::zip;

use tokio_postgres::Row;

use super::sql::Sql;
use crate::row::TableOid;
use crate::types::{Result, TableName};

const QUERY: &str = include_str!("queries/lineage.sql");

/// A table's name, and those of the tables that it is a partition or a child of.
#[derive(Clone, Debug)]
pub struct Lineage {
    pub name: TableName,
    /// At every level, the nearest first.
    pub ancestors: Vec<TableName>,
}

/// Those of all the user's tables; with `only`, that of one.
pub async fn lineages(sql: &Sql, only: Option<TableOid>) -> Result<BTreeMap<TableOid, Lineage>> {
    let rows = match only {
        Some(oid) => {
            sql.rows(&QUERY.replace("{only}", "oid = $1"), &[&oid.0])
                .await?
        }
        None => sql.rows(&QUERY.replace("{only}", "true"), &[]).await?,
    };
    let read = |row: &Row| {
        let parts = zip(
            row.try_get::<_, Vec<String>>(1)?,
            row.try_get::<_, Vec<String>>(2)?,
        );
        let mut names = parts.map(|(schema, table)| TableName { schema, table });
        let lineage = names.next().map(|name| Lineage {
            name,
            ancestors: names.collect(),
        });
        let oid = TableOid(row.try_get(0)?);
        Ok(lineage.map(|lineage| (oid, lineage)))
    };
    rows.iter()
        .map(read)
        .filter_map(Result::transpose)
        .collect()
}

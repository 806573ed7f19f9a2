//! Tables' columns by number, with who last changed each, for the masks. It locks no table.

use tokio_postgres::Row;

use super::sql::Sql;
use crate::row::TableOid;
use crate::types::{Result, TableName, Xid, Xid32};

/// A frozen row keeps its 32-bit xmin, which may widen to any xid. One that is this far beyond the
/// newest that has ended is no real transaction's.
const OPEN_XIDS_MAX: u64 = 1 << 24;

/// Tables `$1`, those of `$2` that are no partitions, any with a column named in `$3`, and the
/// ancestors of all these. A column that is as its table was created has the same xmin and cmin as
/// the system columns.
const QUERY: &str = r"
    WITH RECURSIVE wanted(oid) AS (
        (SELECT oid FROM pg_class WHERE oid = ANY ($1)
         UNION SELECT oid FROM pg_class WHERE oid = ANY ($2) AND NOT relispartition
         UNION SELECT attrelid FROM pg_attribute WHERE cardinality($3::name[]) > 0 AND attname = ANY ($3))
        UNION SELECT inhparent FROM wanted JOIN pg_inherits ON inhrelid = oid
    )
    SELECT c.oid, nspname::text, relname::text, relispartition, c.xmax::text::int8 AS altered_by,
           ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid) AS parents,
           EXISTS (SELECT FROM pg_publication_rel r WHERE prrelid = c.oid
                   AND to_jsonb(r) ->> 'prattrs' IS NOT NULL) AS has_column_list,
           pg_snapshot_xmax(pg_current_snapshot())::text::int8 AS near,
           attnum, attname::text, attisdropped, attgenerated <> '' AS generated,
           a.xmin::text::int8 AS xmin, a.xmax::text::int8 AS xmax,
           (SELECT s.xmin = a.xmin AND s.cmin = a.cmin FROM pg_attribute s
            WHERE s.attrelid = c.oid AND s.attnum = -1) AS original,
           ARRAY(SELECT found[1]::int2 FROM pg_attrdef, regexp_matches(adbin::text, ':varattno (\d+)', 'g') found
                 WHERE attgenerated <> '' AND adrelid = c.oid AND adnum = a.attnum) AS inputs
    FROM wanted JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
    JOIN pg_attribute a ON attrelid = c.oid AND attnum > 0
    WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND c.oid >= 16384
    ORDER BY c.oid, attnum";

#[derive(Clone, Debug)]
pub struct CatalogTable {
    pub oid: TableOid,
    pub name: TableName,
    pub is_partition: bool,
    /// By partitioning or by inheritance.
    pub parents: Vec<TableOid>,
    pub has_column_list: bool,
    /// A transaction that has changed the table and not committed. It may have added columns.
    pub altered_by: Option<Xid>,
    /// By number, the dropped ones included.
    pub columns: Vec<CatalogColumn>,
}

#[derive(Clone, Debug)]
pub struct CatalogColumn {
    pub number: i16,
    pub name: String,
    pub is_dropped: bool,
    pub is_generated: bool,
    /// The columns that it is generated from.
    pub inputs: Vec<i16>,
    /// The transaction that last added, altered or dropped it; `None` if it is as its table was created.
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

/// The `tables`, those of `unless_partitions` that are none, every table with a column in `names`,
/// and their ancestors.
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

//! Looks at the publication's tables in the catalog. It takes no lock on any.

use std::collections::BTreeMap;

use tokio_postgres::Row;

use super::members::{About, with_members};
use super::sql::Sql;
use crate::row::{Fingerprint, TableOid};
use crate::types::{Result, TableName};

#[derive(Clone, Debug)]
pub struct Observed {
    pub fingerprint: Fingerprint,
    /// Oldest first.
    pub labels: Vec<String>,
    /// Partitions that were created in place and never truncated, so that the stream has had all their rows.
    pub born_inside: Vec<u32>,
    /// It is published by its own name or its root's, and not with a schema or a whole database.
    pub is_listed: bool,
}

/// `ATTACH` rewrites a table's column rows and not those of its system columns, which tells it from `PARTITION OF`.
const QUERY: &str = "
    files AS (
        SELECT owner, array_agg(oid ORDER BY oid) AS oids, array_agg(relfilenode ORDER BY oid) AS nodes,
               array_agg(oid) FILTER (WHERE relfilenode = oid AND (SELECT count(DISTINCT concat(xmin, ':', cmin)) = 1
                   FROM pg_attribute WHERE attrelid = l.oid AND attnum <> 0)) AS born
        FROM (SELECT DISTINCT CASE WHEN pubviaroot THEN top ELSE leaf.oid END, leaf.oid, relfilenode FROM leaf, p) l(owner) GROUP BY owner
    ), a AS (
        SELECT attrelid, attnum, attname, atttypid, atttypmod, attisdropped, pg_attribute.xmin AS writer FROM t JOIN pg_attribute ON attrelid = t.oid
        WHERE attnum > 0 AND (list IS NULL OR attnum = ANY (list))
    ), columns AS (
        SELECT attrelid AS owner, string_agg(concat_ws(':', attnum, attname, atttypid, atttypmod), ',' ORDER BY attnum) AS columns,
               string_agg(writer::text, ',' ORDER BY attnum) AS writers FROM a GROUP BY attrelid
    ), used(owner, type) AS (
        SELECT attrelid, atttypid FROM a WHERE atttypid >= 16384
        UNION SELECT owner, part FROM used JOIN pg_type y ON y.oid = type, LATERAL (SELECT typbasetype UNION ALL SELECT typelem
            UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0
            UNION ALL SELECT rngsubtype FROM pg_range WHERE y.oid IN (rngtypid, rngmultitypid)) i(part) WHERE part >= 16384
    ), fields AS (
        SELECT owner, string_agg(concat_ws(':', type, attnum, attname, atttypid), ',' ORDER BY type, attnum) AS fields
        FROM used JOIN pg_type y ON y.oid = type JOIN pg_attribute ON attrelid = typrelid AND attnum > 0 GROUP BY owner
    ), labels AS (
        SELECT owner, array_agg(enumlabel::text ORDER BY e.oid) AS labels FROM used JOIN pg_enum e ON enumtypid = type GROUP BY owner
    )
    SELECT t.oid, nspname::text, relname::text, membership, concat(columns, fields) AS columns, concat(writers) AS writers, entry IS NOT NULL AS listed,
           concat(relreplident, (SELECT string_agg(indkey::text, ',' ORDER BY indisprimary) FROM pg_index
                                 WHERE indrelid = t.oid AND (indisprimary OR indisreplident))) AS identity,
           coalesce(labels, '{}') AS labels, coalesce(oids, '{}') AS oids, coalesce(nodes, '{}') AS nodes, coalesce(born, '{}') AS born
    FROM t JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
    LEFT JOIN files f ON f.owner = t.oid LEFT JOIN columns k ON k.owner = t.oid LEFT JOIN fields d ON d.owner = t.oid LEFT JOIN labels l ON l.owner = t.oid";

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

/// Those that are still tables in their own right. One that has become a partition has its rows under its root.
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

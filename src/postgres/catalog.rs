//! Completes the stream's description of a table from the source's catalog: its key and its types.

use std::collections::HashMap;

use super::sql::Sql;
use crate::row::{Column, Relation, TableOid, Type, oid};
use crate::types::{Error, Result, TableName};

/// Arrays and composites inside each other. The encoder recurses this deep.
const NESTING_MAX: usize = 24;

/// A table as pgoutput describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RelationMessage {
    pub oid: TableOid,
    pub name: TableName,
    pub full_identity: bool,
    pub columns: Vec<MessageColumn>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MessageColumn {
    pub name: String,
    pub type_oid: u32,
    pub typmod: i32,
    pub in_identity: bool,
}

#[derive(Default)]
pub struct Catalog {
    builtin: HashMap<u32, Type>,
    /// From the stream's Type messages: the schema and name of each type's base.
    announced: HashMap<u32, (String, String)>,
}

impl Catalog {
    pub fn announce(&mut self, type_oid: u32, schema: String, name: String) {
        self.announced.insert(type_oid, (schema, name));
    }

    pub async fn describe(&mut self, sql: &Sql, outline: &RelationMessage) -> Result<Relation> {
        // Debezium gives no default to a column of a domain. With 0 for its table, `pg_get_expr` takes no lock.
        let query = "SELECT attname::text, attnotnull OR typnotnull,
                            CASE WHEN attgenerated = '' AND typtype <> 'd' THEN pg_get_expr(adbin, 0) END
                     FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
                     LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
                     WHERE attrelid = $1 AND attnum > 0";
        let mut declared: HashMap<String, (bool, Option<String>)> = HashMap::new();
        for row in sql.rows(query, &[&outline.oid.0]).await? {
            declared.insert(row.try_get(0)?, (row.try_get(1)?, row.try_get(2)?));
        }
        let mut columns = Vec::with_capacity(outline.columns.len());
        for column in &outline.columns {
            let (required, default) = declared.remove(&column.name).unwrap_or_default();
            let (ty, typmod) = self.resolve(sql, column.type_oid, column.typmod, 0).await?;
            columns.push(Column {
                name: column.name.clone(),
                ty,
                typmod,
                required,
                default,
            });
        }
        let indexes = |keep: &dyn Fn(&MessageColumn) -> bool| -> Vec<usize> {
            (0..outline.columns.len())
                .filter(|&index| keep(&outline.columns[index]))
                .collect()
        };
        let (key, full_identity, deferrable) = if outline.full_identity {
            // The stream flags every column, so the primary key has to come from the catalog.
            // A partition that is not FULL itself sends its key and false NULLs.
            let query = "SELECT ARRAY(SELECT attname::text FROM pg_index i JOIN pg_attribute a ON attrelid = indrelid
                                      WHERE indrelid = $1 AND indisprimary AND attnum = ANY (indkey[:indnkeyatts - 1])),
                                NOT EXISTS (SELECT FROM pg_class WHERE relkind = 'r' AND relreplident <> 'f'
                                            AND relispartition AND oid <> $1
                                            AND $1 IN (SELECT relid FROM pg_partition_ancestors(oid))),
                                NOT EXISTS (SELECT FROM pg_index WHERE indrelid = $1 AND indisprimary AND indimmediate)";
            let row = sql.row(query, &[&outline.oid.0]).await?;
            let primary: Vec<String> = row.try_get(0)?;
            let key = indexes(&|column| primary.contains(&column.name));
            let key = if key.len() == primary.len() {
                key
            } else {
                Vec::new()
            };
            let deferrable = !key.is_empty() && row.try_get(2)?;
            (key, row.try_get(1)?, deferrable)
        } else {
            (indexes(&|column| column.in_identity), false, false)
        };
        let mut relation = Relation {
            oid: outline.oid,
            name: outline.name.clone(),
            columns,
            key,
            record_key: Vec::new(),
            full_identity,
            deferrable,
        };
        relation.record_key = record_key(sql, &relation).await?;
        Ok(relation)
    }

    /// The type with domains resolved, and its modifier, which a domain may supply.
    async fn resolve(
        &mut self,
        sql: &Sql,
        type_oid: u32,
        typmod: i32,
        depth: usize,
    ) -> Result<(Type, i32)> {
        if let Some(ty) = self.builtin.get(&type_oid) {
            return Ok((ty.clone(), typmod));
        }
        if depth > NESTING_MAX {
            return Err(Error::halt(format!(
                "type {type_oid} is nested more than {NESTING_MAX} levels deep"
            ))
            .remedy("leave its column out of the publication"));
        }
        let query = "SELECT t.typtype::text, t.typname::text, t.typbasetype, t.typtypmod, e.oid, ascii(e.typdelim::text),
                            ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder),
                            t.typrelid
                     FROM pg_type t LEFT JOIN pg_type e ON e.oid = t.typelem AND e.typarray = t.oid
                     WHERE t.oid = $1";
        let rows = sql.rows(query, &[&type_oid]).await?;
        let Some(row) = rows.first() else {
            return Box::pin(self.resolve_by_name(sql, type_oid, typmod, depth)).await;
        };
        let (kind, name): (&str, String) = (row.try_get(0)?, row.try_get(1)?);
        let ty = match (kind, row.try_get::<_, Option<u32>>(4)?) {
            ("d", _) => {
                return Box::pin(self.resolve(sql, row.try_get(2)?, row.try_get(3)?, depth + 1))
                    .await;
            }
            (_, Some(element)) => {
                let (element, _) = Box::pin(self.resolve(sql, element, typmod, depth + 1)).await?;
                Type::Array {
                    element: Box::new(element),
                    delimiter: row.try_get::<_, i32>(5)? as u8,
                }
            }
            ("c", _) => Type::Composite(self.fields(sql, row.try_get(7)?, depth).await?),
            ("e", _) => Type::Enum(row.try_get(6)?),
            _ if type_oid < oid::FIRST_ASSIGNED => Type::Builtin(type_oid),
            ("b", _) if name == "hstore" => Type::Hstore,
            _ => Type::Other(name),
        };
        if type_oid < oid::FIRST_ASSIGNED {
            self.builtin.insert(type_oid, ty.clone());
        }
        Ok((ty, typmod))
    }

    async fn fields(
        &mut self,
        sql: &Sql,
        relation: u32,
        depth: usize,
    ) -> Result<Vec<(String, Type)>> {
        let query = "SELECT attname::text, atttypid FROM pg_attribute
                     WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
        let mut fields = Vec::new();
        for row in sql.rows(query, &[&relation]).await? {
            let (ty, _) = Box::pin(self.resolve(sql, row.try_get(1)?, -1, depth + 1)).await?;
            fields.push((row.try_get(0)?, ty));
        }
        Ok(fields)
    }

    /// For a type that the catalog does not show. A domain over a built-in type is
    /// still known exactly, because the stream names its base.
    async fn resolve_by_name(
        &mut self,
        sql: &Sql,
        type_oid: u32,
        typmod: i32,
        depth: usize,
    ) -> Result<(Type, i32)> {
        let (schema, name) = self
            .announced
            .get(&type_oid)
            .cloned()
            .unwrap_or(("?".into(), type_oid.to_string()));
        // pgoutput sends pg_catalog as the empty string.
        if schema.is_empty() {
            let query = "SELECT oid FROM pg_type WHERE typname = $1 AND typnamespace = 'pg_catalog'::regnamespace";
            if let Some(row) = sql.rows(query, &[&name]).await?.first() {
                return self.resolve(sql, row.try_get(0)?, typmod, depth + 1).await;
            }
        }
        Ok((Type::Unresolved(name), typmod))
    }
}

/// As Debezium chooses it: the primary key, or else the first unique index by name.
/// But it must tell all rows apart, and an old row must carry it.
async fn record_key(sql: &Sql, relation: &Relation) -> Result<Vec<usize>> {
    let query = "SELECT array_agg(attname::text ORDER BY place)
                 FROM pg_index JOIN pg_class c ON c.oid = indexrelid, unnest(indkey[:indnkeyatts - 1]) WITH ORDINALITY k(number, place)
                 LEFT JOIN pg_attribute ON attrelid = $1 AND attnum = number
                 WHERE indrelid = $1 AND indisunique AND indisvalid AND indpred IS NULL
                 GROUP BY indisprimary, relname HAVING bool_and(attnotnull IS TRUE AND NOT EXISTS (
            SELECT FROM pg_constraint WHERE conrelid = $1 AND contype = 'n' AND NOT convalidated AND number = ANY (conkey)))
       
                 ORDER BY indisprimary DESC, relname";
    for row in sql.rows(query, &[&relation.oid.0]).await? {
        let place = |name: &&str| {
            relation
                .columns
                .iter()
                .position(|column| column.name == *name)
        };
        let carried = |index: &usize| {
            relation.full_identity || relation.key.is_empty() || relation.key.contains(index)
        };
        let key: Option<Vec<usize>> = row
            .try_get::<_, Vec<&str>>(0)?
            .iter()
            .map(|name| place(name).filter(carried))
            .collect();
        if let Some(key) = key {
            return Ok(key);
        }
    }
    Ok(relation.key.clone())
}

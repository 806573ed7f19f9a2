//! Completes the stream's description of a table from the source's catalog: its key and its types.

use std::collections::HashMap;

use super::sql::Sql;
use crate::row::{Column, Relation, TableOid, Type, oid};
use crate::types::{Error, Result, TableName};

/// How deep arrays and composites may be nested. The encoder recurses this deep.
const NESTING_MAX: usize = 24;

/// A table as pgoutput describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RelationMessage {
    pub oid: TableOid,
    pub name: TableName,
    pub full_identity: bool,
    pub columns: Vec<MessageColumn>,
}

impl RelationMessage {
    fn indexes(&self, keep: impl Fn(&MessageColumn) -> bool) -> Vec<usize> {
        let all = 0..self.columns.len();
        all.filter(|&index| keep(&self.columns[index])).collect()
    }
}

/// A column of a Relation message. It has no number: only its name and its place identify it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MessageColumn {
    pub name: String,
    pub type_oid: u32,
    pub typmod: i32,
    pub in_identity: bool,
}

/// Resolves types for one connection. Only built-in ones are cached, since the user's can be
/// altered.
#[derive(Default)]
pub struct Catalog {
    builtin: HashMap<u32, Type>,
    /// From the stream's Type messages: the schema and name of each type's base.
    announced: HashMap<u32, (String, String)>,
}

impl Catalog {
    /// Takes note of a Type message, for a type that may be dropped by the time it is looked up.
    pub fn announce(&mut self, type_oid: u32, schema: String, name: String) {
        self.announced.insert(type_oid, (schema, name));
    }

    /// Completes a Relation message. The catalog is read as it is now, which may be later than the
    /// message.
    pub async fn describe(&mut self, sql: &Sql, message: &RelationMessage) -> Result<Relation> {
        let query = include_str!("queries/column_declarations.sql");
        let mut declared: HashMap<String, (bool, Option<String>)> = HashMap::new();
        for row in sql.rows(query, &[&message.oid.0]).await? {
            declared.insert(row.try_get(0)?, (row.try_get(1)?, row.try_get(2)?));
        }
        let mut columns = Vec::with_capacity(message.columns.len());
        for column in &message.columns {
            let (required, default) = declared.remove(&column.name).unwrap_or_default();
            let (ty, typmod) = self.resolve(sql, column.type_oid, column.typmod, 0).await?;
            columns.push(Column {
                typmod,
                required,
                default,
                ..Column::new(&column.name, ty)
            });
        }
        let mut relation = Relation {
            oid: message.oid,
            name: message.name.clone(),
            columns,
            key: message.indexes(|column| column.in_identity),
            record_key: Vec::new(),
            full_identity: false,
            deferrable: false,
        };
        if message.full_identity {
            // The stream flags every column, so the primary key has to come from the catalog.
            let query = include_str!("queries/full_identity_key.sql");
            let row = sql.row(query, &[&message.oid.0]).await?;
            let primary: Vec<String> = row.try_get(0)?;
            relation.key = message.indexes(|column| primary.contains(&column.name));
            if relation.key.len() != primary.len() {
                relation.key.clear();
            }
            // A partition that is not FULL itself sends its key and false NULLs.
            relation.full_identity = row.try_get(1)?;
            relation.deferrable = !relation.key.is_empty() && row.try_get(2)?;
        }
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
            return Err(Error::invalid_input(format!(
                "type {type_oid} is nested more than {NESTING_MAX} levels deep"
            ))
            .remedy("leave its column out of the publication"));
        }
        let query = include_str!("queries/type.sql");
        let rows = sql.rows(query, &[&type_oid]).await?;
        let Some(row) = rows.first() else {
            return Box::pin(self.resolve_by_name(sql, type_oid, typmod, depth)).await;
        };
        let kind: &str = row.try_get(0)?;
        let name: String = row.try_get(1)?;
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

    /// Resolves a type that the catalog does not show. A domain over a built-in type is still known
    /// exactly, because the stream names its base.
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
            let query = "SELECT oid FROM pg_type WHERE typname = $1
                         AND typnamespace = 'pg_catalog'::regnamespace";
            if let Some(row) = sql.rows(query, &[&name]).await?.first() {
                return self.resolve(sql, row.try_get(0)?, typmod, depth + 1).await;
            }
        }
        Ok((Type::Unresolved(name), typmod))
    }
}

/// The key of the feed's records, as Debezium chooses it: the primary key, or else the first unique
/// index by name. But it must tell all rows apart, and an old row must carry it.
async fn record_key(sql: &Sql, relation: &Relation) -> Result<Vec<usize>> {
    let query = include_str!("queries/unique_keys.sql");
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

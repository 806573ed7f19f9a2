//! Completes the stream's description of a table from the catalog: its numbers, keys and types.

use std::collections::HashMap;

pub use super::message::{MessageColumn, RelationMessage};
use super::numbering::{self, Numbered, StreamPlace};
use super::sql::Sql;
use crate::row::{Column, Relation, Type, oid};
use crate::types::{Error, Result};

const NESTING_REMEDY: &str = "drop its column, or leave that out of the publication";
/// How deep arrays and composites may be nested. The encoder recurses this deep.
const NESTING_MAX: usize = 24;

/// Resolves types for one connection. Only built-in ones are cached, since the user's can be
/// altered.
#[derive(Default)]
pub struct Catalog {
    builtin: HashMap<u32, Type>,
    /// From the stream's Type messages: the schema and name of each type's base.
    announced: HashMap<u32, (String, String)>,
    /// Why the rows of the table that was last described cannot be encoded.
    objection: Option<Error>,
}

impl Catalog {
    /// Takes note of a Type message, for a type that may be dropped by the time it is looked up.
    pub fn announce(&mut self, type_oid: u32, schema: String, name: String) {
        self.announced.insert(type_oid, (schema, name));
    }

    /// Completes a description that was made under the connection's own snapshot.
    pub async fn describe(&mut self, sql: &Sql, message: &RelationMessage) -> Result<Relation> {
        let declared = declarations(sql, message).await?;
        let numbered = by_name(message, |name| Some(declared.get(name)?.number));
        let relation = self.complete(sql, message, &numbered, declared).await?;
        let remedy = |error: Error| Err(error.remedy(NESTING_REMEDY));
        self.objection.take().map_or(Ok(relation), remedy)
    }

    /// For after `describe_at`, which does not fail for a type that is too deep: the stream would
    /// bring the same message for ever, while a change can be skipped.
    pub fn take_objection(&mut self) -> Option<Error> {
        let cause = self.objection.take()?.cause;
        Some(Error::refused(format!(
            "{cause}, and each change halts until you {NESTING_REMEDY}"
        )))
    }

    /// Completes a Relation message of the stream. The catalog is read as it is now, which may be
    /// much later.
    pub async fn describe_at(
        &mut self,
        sql: &Sql,
        message: &RelationMessage,
        place: &StreamPlace<'_>,
    ) -> Result<Relation> {
        let Some(numbered) = numbering::number(sql, message, place).await? else {
            return self.describe_absent(sql, message, place.known).await;
        };
        let declared = declarations(sql, message).await?;
        let mut relation = self.complete(sql, message, &numbered, declared).await?;
        // The index may be gone since, and the order of its columns with it.
        if let Some(known) = place
            .known
            .and_then(|known| places(&known.record_key, known, &relation))
            && relation.record_key != known
            && known.len() == relation.key.len()
            && known.iter().all(|index| relation.key.contains(index))
            && record_key(sql, &relation, &numbered).await?.is_none()
        {
            relation.record_key = known;
        }
        Ok(relation)
    }

    /// For a table that is dropped, or not yet committed. Its records must keep the key that they
    /// had, and only the last poll still knows that.
    async fn describe_absent(
        &mut self,
        sql: &Sql,
        message: &RelationMessage,
        known: Option<&Relation>,
    ) -> Result<Relation> {
        let number = |name: &str| known?.columns.iter().find(|each| each.name == name)?.number;
        let numbered = by_name(message, number);
        let mut relation = self
            .complete(sql, message, &numbered, HashMap::new())
            .await?;
        if let Some(known) = known {
            let key = places(&known.key, known, &relation).unwrap_or_default();
            if message.full_identity {
                relation.key.clone_from(&key);
                relation.deferrable = known.deferrable && !key.is_empty();
            }
            if relation.key == key {
                relation.record_key = places(&known.record_key, known, &relation).unwrap_or(key);
            }
        }
        Ok(relation)
    }

    async fn complete(
        &mut self,
        sql: &Sql,
        message: &RelationMessage,
        numbered: &[Numbered],
        mut declared: HashMap<String, Declaration>,
    ) -> Result<Relation> {
        let mut columns = Vec::with_capacity(message.columns.len());
        for (column, numbered) in message.columns.iter().zip(numbered) {
            let present_name = numbered.present_name.as_ref();
            let declaration = present_name.and_then(|name| declared.remove(name));
            let declaration = declaration.unwrap_or_default();
            let (ty, typmod) = self.resolve(sql, column.type_oid, column.typmod, 0).await?;
            columns.push(Column {
                typmod,
                required: declaration.required,
                default: declaration.default,
                number: numbered.number,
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
            relation.key =
                indexes_of(numbered, &row.try_get::<_, Vec<&str>>(0)?).unwrap_or_default();
            relation.key.sort_unstable();
            // A partition that is not FULL itself sends its key and false NULLs.
            relation.full_identity = row.try_get(1)?;
            relation.deferrable = !relation.key.is_empty() && row.try_get(2)?;
        }
        let record_key = record_key(sql, &relation, numbered).await?;
        relation.record_key = record_key.unwrap_or_else(|| relation.key.clone());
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
            self.objection = Some(Error::invalid_input(format!(
                "type {type_oid} is nested more than {NESTING_MAX} levels deep"
            )));
            return Ok((Type::Unresolved(type_oid.to_string()), typmod));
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

/// What the catalog says of a column, and the stream does not.
#[derive(Default)]
struct Declaration {
    number: i16,
    required: bool,
    default: Option<String>,
}

/// By the columns' present names.
async fn declarations(
    sql: &Sql,
    message: &RelationMessage,
) -> Result<HashMap<String, Declaration>> {
    let query = include_str!("queries/column_declarations.sql");
    let mut declared = HashMap::new();
    for row in sql.rows(query, &[&message.oid.0]).await? {
        let declaration = Declaration {
            number: row.try_get(1)?,
            required: row.try_get(2)?,
            default: row.try_get(3)?,
        };
        declared.insert(row.try_get(0)?, declaration);
    }
    Ok(declared)
}

fn by_name(message: &RelationMessage, number: impl Fn(&str) -> Option<i16>) -> Vec<Numbered> {
    let numbered = |column: &MessageColumn| Numbered {
        number: number(&column.name),
        present_name: Some(column.name.clone()),
    };
    message.columns.iter().map(numbered).collect()
}

/// The places of the columns that have these names now, if all are there.
fn indexes_of(numbered: &[Numbered], names: &[&str]) -> Option<Vec<usize>> {
    let is = |column: &Numbered, name: &str| column.present_name.as_deref() == Some(name);
    let index = |name: &&str| numbered.iter().position(|column| is(column, name));
    names.iter().map(index).collect()
}

/// The places in `relation` of these columns of `known`, if all are there.
fn places(indexes: &[usize], known: &Relation, relation: &Relation) -> Option<Vec<usize>> {
    let place = |&index: &usize| relation.index_of(known.columns.get(index)?);
    indexes.iter().map(place).collect()
}

/// The key of the feed's records, as Debezium chooses it: the primary key, or else the first unique
/// index by name. But it must tell all rows apart, and an old row must carry it.
async fn record_key(
    sql: &Sql,
    relation: &Relation,
    numbered: &[Numbered],
) -> Result<Option<Vec<usize>>> {
    let query = include_str!("queries/unique_keys.sql");
    let is_carried = |index: &usize| {
        relation.full_identity || relation.key.is_empty() || relation.key.contains(index)
    };
    for row in sql.rows(query, &[&relation.oid.0]).await? {
        let key = indexes_of(numbered, &row.try_get::<_, Vec<&str>>(0)?);
        if key.as_ref().is_some_and(|key| key.iter().all(is_carried)) {
            return Ok(key);
        }
    }
    Ok(None)
}

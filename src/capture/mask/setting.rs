//! A mask as the user gives it, and as the manifest keeps it.

use std::fmt;
use std::str::FromStr;

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use crate::journal::Coverage;
use crate::postgres::Sql;
use crate::row::TableOid;
use crate::types::{Error, Result, TableName};

/// Tables `$1` and their ancestors. A mask on an ancestor reaches the tables below it.
const WITH_ANCESTORS: &str = "
    WITH RECURSIVE line(oid) AS (
        SELECT c.oid FROM unnest($1::text[], $2::text[]) given(schema, name)
        JOIN pg_namespace n ON nspname = schema JOIN pg_class c ON relnamespace = n.oid AND relname = name
        UNION SELECT inhparent FROM line JOIN pg_inherits ON inhrelid = oid
    )
    SELECT c.oid, nspname::text, relname::text
    FROM line JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace";

/// The number of column `$2` of table `$1`, and whether it is part of the key.
const COLUMN: &str = "
    SELECT attnum, EXISTS (SELECT FROM pg_index WHERE indrelid = $1 AND attnum = ANY (indkey[:indnkeyatts - 1])
                           AND CASE relreplident WHEN 'i' THEN indisreplident ELSE indisprimary END)
    FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
    WHERE attrelid = $1 AND attname = $2 AND attnum > 0 AND NOT attisdropped";

/// The strictest comes first, and wins where several masks meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Treatment {
    Exclude,
    Redact,
    Hash,
}

/// `schema.table.column`, or `table.column` in `public`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ColumnName {
    pub table: TableName,
    pub column: String,
}

impl FromStr for ColumnName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let unquoted_dot =
            |&(at, _): &(usize, &str)| text[at..].matches('"').count().is_multiple_of(2);
        let split = text
            .rmatch_indices('.')
            .find(unquoted_dot)
            .and_then(|(at, _)| {
                Some(Self {
                    table: text[..at].parse().ok()?,
                    column: text[at + 1..].parse::<TableName>().ok()?.table,
                })
            });
        split.ok_or_else(|| {
            Error::halt(format!("{text:?} is not a column name"))
                .remedy("write schema.table.column")
        })
    }
}

impl fmt::Display for ColumnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.table, self.column)
    }
}

/// A mask, tied to its column by number as well, so that a rename does not uncover it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mask {
    pub name: ColumnName,
    pub treatment: Treatment,
    table: TableOid,
    number: i16,
}

#[derive(Clone)]
pub struct HashKey(Hmac<Sha256>);

impl HashKey {
    pub fn new(secret: &str) -> Result<Self> {
        let key = Hmac::new_from_slice(secret.as_bytes())
            .ok()
            .filter(|_| secret.len() >= 16);
        key.map(Self).ok_or_else(|| {
            Error::halt("the hash key is too short").remedy("use 16 or more random characters")
        })
    }

    /// HMAC-SHA-256, in hexadecimal.
    pub fn hash(&self, text: &[u8]) -> String {
        let digest = self.0.clone().chain_update(text).finalize().into_bytes();
        digest
            .iter()
            .flat_map(|byte| [byte >> 4, byte & 15])
            .filter_map(|digit| char::from_digit(digit.into(), 16))
            .collect()
    }
}

impl Mask {
    /// The inner error is for a name that matches nothing. A typo would let the values through.
    pub async fn resolve(
        sql: &Sql,
        name: &ColumnName,
        treatment: Treatment,
        followed: &[TableName],
    ) -> Result<Result<Self>> {
        let (schemas, tables): (Vec<&str>, Vec<&str>) = followed
            .iter()
            .map(|name| (&*name.schema, &*name.table))
            .unzip();
        let mut reachable = Vec::new();
        for row in sql.rows(WITH_ANCESTORS, &[&schemas, &tables]).await? {
            let name = TableName {
                schema: row.try_get(1)?,
                table: row.try_get(2)?,
            };
            reachable.push((TableOid(row.try_get(0)?), name));
        }
        let Some((oid, table)) = name.table.find(&reachable, |(_, name)| name) else {
            return Ok(Err(name.table.unknown("what is followed", followed.iter())));
        };
        let Some(row) = sql.rows(COLUMN, &[&oid.0, &name.column]).await?.pop() else {
            return Ok(Err(Error::halt(format!(
                "table {table} has no column {:?}",
                name.column
            ))
            .remedy("write it as the catalog spells it")));
        };
        if treatment != Treatment::Hash && row.try_get(1)? {
            return Err(Error::halt(format!(
                "{name} is part of the key, so rows could not be told apart"
            ))
            .remedy("mask it with --hash-column instead"));
        }
        Ok(Ok(Self {
            name: name.clone(),
            treatment,
            table: *oid,
            number: row.try_get(0)?,
        }))
    }

    /// What it covers before anything else has been looked at.
    pub(super) fn seed(&self) -> Coverage {
        Coverage {
            tables: [(self.table, [self.number].into())].into(),
            names: [self.name.column.clone()].into(),
            ..Coverage::default()
        }
    }

    /// Whether this is the very column that the user named.
    pub(super) fn is_named(&self, table: TableOid, column: &str) -> bool {
        table == self.table && column == self.name.column
    }
}

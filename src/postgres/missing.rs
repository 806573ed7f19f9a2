//! Reads what the rows from before a column was added have in it.
//!
//! Only the leaves have that value, and whatever gives a leaf a new file may erase it or make it
//! wrong. So it is taken from the leaves whose files are as they were before the column came.

use std::collections::BTreeMap;

use super::sql::Sql;
use crate::row::literal::{self, ArrayToken};
use crate::row::{Fingerprint, MissingValue, Relation};
use crate::types::Result;

/// Fills in the missing value of each column that was added after the table was as `before`.
pub async fn fill(sql: &Sql, relation: &mut Relation, before: &Fingerprint) -> Result<()> {
    let Some(last) = before.details.as_ref().map(|details| details.last_column) else {
        return Ok(());
    };
    if relation
        .columns
        .iter()
        .all(|each| each.number <= Some(last))
    {
        return Ok(());
    }
    let (leaves, files): (Vec<u32>, Vec<u32>) = before.files.iter().copied().unzip();
    let query = include_str!("queries/missing_values.sql");
    let mut values: BTreeMap<i16, MissingValue> = BTreeMap::new();
    for row in sql
        .rows(query, &[&relation.oid.0, &last, &leaves, &files])
        .await?
    {
        let value = row.try_get::<_, Option<&str>>(1)?;
        values.insert(row.try_get(0)?, value.map_or(MissingValue::Null, element));
    }
    for column in &mut relation.columns {
        if let Some(value) = column.number.and_then(|number| values.remove(&number)) {
            column.missing = value;
        }
    }
    Ok(())
}

/// The catalog keeps the value as an array of one element.
fn element(array: &str) -> MissingValue {
    let mut value = MissingValue::Unknown;
    literal::array(array.as_bytes(), 0, |token| {
        if let ArrayToken::Element(Some(text)) = token {
            value = MissingValue::Text(String::from_utf8(text.into_owned()).ok()?);
        }
        Some(())
    });
    value
}

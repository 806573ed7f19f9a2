//! Topic names. Pure.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::row::TableOid;
use crate::types::{Error, Result, TableName};

fn is_legal(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-')
}

/// Two names of 63 bytes must still fit Kafka's 249.
const PREFIX_BYTES_MAX: usize = 120;

pub fn check_prefix(prefix: &str) -> Result<String> {
    if prefix.is_empty() || prefix.len() > PREFIX_BYTES_MAX || !prefix.chars().all(is_legal) {
        return Err(
            Error::halt(format!("{prefix:?} cannot be part of a topic name")).remedy(format!(
                "use up to {PREFIX_BYTES_MAX} letters, digits, dots, dashes and underscores"
            )),
        );
    }
    Ok(prefix.into())
}

/// The user's own name for a table's topic, after the prefix.
#[derive(Clone, Debug)]
pub struct Route {
    table: TableName,
    name: String,
}

impl FromStr for Route {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (table, name) = text.rsplit_once('=').ok_or_else(|| {
            Error::halt(format!("{text:?} has no =")).remedy("write schema.table=name")
        })?;
        Ok(Self {
            table: table.parse()?,
            name: check_prefix(name)?,
        })
    }
}

/// Which table has each topic. Kafka takes `.` and `_` in a name for the same, so here they are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claims {
    topics: BTreeMap<String, (TableName, Option<TableOid>)>,
}

impl Claims {
    /// The table's topic: `<prefix>.<schema>.<table>`, with underscores for what Kafka refuses.
    /// Refuses one that another table has. A renamed table and a recreated one are no others.
    pub fn topic(
        &mut self,
        prefix: &str,
        routes: &[Vec<Route>],
        table: &TableName,
        oid: Option<TableOid>,
    ) -> Result<String> {
        let mut routes = routes.iter().flatten();
        if let Some(route) = routes.find(|route| route.table.find(&[table], |name| name).is_some())
        {
            return Ok(format!("{prefix}.{}", route.name));
        }
        // Java counts a character beyond the basic plane as two.
        let legal = |c: char| std::iter::repeat_n(if is_legal(c) { c } else { '_' }, c.len_utf16());
        let topic: String = format!("{prefix}.{}.{}", table.schema, table.table)
            .chars()
            .flat_map(legal)
            .collect();
        let key = topic.replace('.', "_");
        if let Some((other, _)) = self
            .topics
            .get(&key)
            .filter(|(name, known)| name != table && (oid.is_none() || *known != oid))
        {
            return Err(Error::halt(format!(
                "tables {other} and {table} would collide on topic {topic}"
            ))
            .remedy(format!("give it another with --topic-name '{table}=NAME'")));
        }
        self.topics.insert(key, (table.clone(), oid));
        Ok(topic)
    }
}

//! Which topic each event goes to. Pure.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;

use super::event::ChangeEvent;
use super::relation_cache::RelationCache;
use crate::row::{Relation, TableOid};
use crate::types::{Error, Result, TableName};

/// The default of `--topic-prefix`.
pub const DEFAULT_PREFIX: &str = "pgwake";

fn is_legal(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-')
}

/// Two names of 63 bytes must still fit Kafka's 249.
const PREFIX_BYTES_MAX: usize = 120;

/// Refuses text that cannot be part of a topic's name.
pub fn check_prefix(prefix: &str) -> Result<String> {
    if prefix.is_empty() || prefix.len() > PREFIX_BYTES_MAX || !prefix.chars().all(is_legal) {
        return Err(
            Error::invalid_input(format!("{prefix:?} cannot be part of a topic name")).remedy(
                format!(
                    "use up to {PREFIX_BYTES_MAX} letters, digits, dots, dashes and underscores"
                ),
            ),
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
            Error::invalid_input(format!("{text:?} has no =")).remedy("write schema.table=name")
        })?;
        Ok(Self {
            table: table.parse()?,
            name: check_prefix(name)?,
        })
    }
}

/// Which table has each topic, so that no two tables share one by accident.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claims {
    /// By the topic's name with `_` for each `.`, since Kafka takes the two for the same.
    pub(super) topics: BTreeMap<String, Claim>,
}

/// The table that has a topic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Claim {
    pub table: TableName,
    pub oid: Option<TableOid>,
}

impl Claims {
    /// The table's topic: `<prefix>.<schema>.<table>`, with underscores for what Kafka refuses.
    /// Refuses one that another table has. The same name or the same OID counts as the same table.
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
        if let Some(claim) = self.topics.get(&key)
            && claim.table != *table
            && (oid.is_none() || claim.oid != oid)
        {
            let other = &claim.table;
            let cause = format!("tables {other} and {table} would collide on topic {topic}");
            let remedy = format!("give it another with --topic-name '{table}=NAME'");
            return Err(Error::invalid_input(cause).remedy(remedy));
        }
        let table = table.clone();
        self.topics.insert(key, Claim { table, oid });
        Ok(topic)
    }
}

/// The settings that give each table its topic, for those who do not send to it.
#[derive(Clone, Debug)]
pub struct TopicNames {
    pub prefix: String,
    pub routes: Vec<Vec<Route>>,
}

impl TopicNames {
    pub fn of(&self, table: &TableName) -> String {
        // With no claims, no topic is refused.
        Claims::default()
            .topic(&self.prefix, &self.routes, table, None)
            .unwrap_or_default()
    }
}

/// The names of the topics that belong to no table.
pub struct SharedTopics {
    pub message: String,
    pub transaction: String,
    pub aborts: String,
}

impl SharedTopics {
    pub fn new(prefix: &str) -> Self {
        Self {
            message: format!("{prefix}.message"),
            transaction: format!("{prefix}.transaction"),
            aborts: format!("{prefix}.aborts"),
        }
    }
}

/// Gives each event its topic, and claims a table's topic when it first sees the table.
pub struct Router {
    prefix: String,
    routes: Vec<Vec<Route>>,
    shared: SharedTopics,
    tables: RelationCache<String>,
    claims: Claims,
    has_claimed: bool,
}

impl Router {
    pub fn new(prefix: &str, routes: &[Vec<Route>], claims: Claims) -> Self {
        Self {
            prefix: prefix.into(),
            routes: routes.into(),
            shared: SharedTopics::new(prefix),
            tables: RelationCache::default(),
            claims,
            has_claimed: false,
        }
    }

    pub fn topic_of(&mut self, event: &ChangeEvent<'_>) -> Result<&str> {
        match event {
            ChangeEvent::Row(change) => self.table_topic(change.relation),
            ChangeEvent::Message(_) => Ok(&self.shared.message),
            ChangeEvent::Transaction(..) => Ok(&self.shared.transaction),
            ChangeEvent::Abort { .. } => Ok(&self.shared.aborts),
        }
    }

    pub fn table_topic(&mut self, relation: &Arc<Relation>) -> Result<&str> {
        let claim = || {
            self.has_claimed = true;
            self.claims.topic(
                &self.prefix,
                &self.routes,
                &relation.name,
                Some(relation.oid),
            )
        };
        Ok(self.tables.get_or_make(relation, claim)?)
    }

    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    /// The claims, if they may have changed since the last call.
    pub fn take_new_claims(&mut self) -> Option<&Claims> {
        std::mem::take(&mut self.has_claimed).then_some(&self.claims)
    }
}

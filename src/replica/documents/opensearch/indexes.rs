//! Keeps the cluster's indexes, mappings and aliases in step with the store's tables.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::{Map, Value, json};

use super::cluster::OpenSearch;
use super::document::Takes;
use super::names::{META, field};
use super::state::{self, State};
use super::visibility::filter;
use crate::replica::mvcc::{HiddenList, Table, TableId, View};
use crate::types::{Context, Error, Result};

#[derive(Default)]
pub struct Index {
    /// Writes go through this alias and need it to exist, so replacing it turns away every request still under way.
    pub write_alias: String,
    pub fields: HashMap<String, Takes>,
    aliases: BTreeSet<String>,
}

pub struct Indexes(pub BTreeMap<TableId, Index>);

fn takes(fields: &Map<String, Value>) -> impl Iterator<Item = (String, Takes)> {
    fields
        .iter()
        .filter(|(name, _)| *name != META)
        .map(|(name, mapping)| (name.clone(), Takes::of(mapping)))
}

fn change_aliases(cluster: &OpenSearch, actions: Vec<Value>) -> Result<()> {
    if actions.is_empty() {
        return Ok(());
    }
    // A plain repeat would change nothing and be acknowledged at once, so the round starts again, with new doors.
    match cluster
        .client
        .json("POST", "_aliases", Some(&json!({"actions": actions})))?["acknowledged"]
        == true
    {
        true => Ok(()),
        false => Err(Error::unavailable("not every node has the aliases yet")),
    }
}

/// With segment replication a refresh returns before the replicas have its documents.
fn check_replication(name: &str, index: &Value) -> Result<()> {
    let settings = &index["settings"]["index"];
    let has_replicas =
        settings["number_of_replicas"] != "0" || settings["auto_expand_replicas"] != "false";
    if settings["replication"]["type"] == "SEGMENT" && has_replicas {
        return Err(Error::halt(format!("index {name} has segment replication, under which a search could see part of a transaction"))
            .remedy("start again with index.replication.type set to DOCUMENT in --index-template, or give it no replicas"));
    }
    Ok(())
}

impl Indexes {
    /// They have no doors yet.
    pub fn load(cluster: &OpenSearch) -> Result<Self> {
        let read = |(table, index): (TableId, Value)| {
            let version = index["mappings"]["_meta"]["pgwake_version"]
                .as_u64()
                .unwrap_or_default();
            Error::check_version(
                format_args!("index {}", cluster.names.index(table)),
                version as u32,
                state::VERSION,
            )?;
            check_replication(&cluster.names.index(table), &index)?;
            let fields = index["mappings"]["properties"]
                .as_object()
                .into_iter()
                .flat_map(takes)
                .collect();
            let ours = index["aliases"]
                .as_object()
                .into_iter()
                .flat_map(Map::keys)
                .filter(|name| cluster.names.is_ours(table, name));
            Ok((
                table,
                Index {
                    write_alias: String::new(),
                    fields,
                    aliases: ours.cloned().collect(),
                },
            ))
        };
        cluster
            .describe(&cluster.names)?
            .into_iter()
            .map(read)
            .collect::<Result<_>>()
            .map(Self)
    }

    /// Creates the table's index, or adds the fields that it lacks.
    pub fn provide(&mut self, cluster: &OpenSearch, table: &Table) -> Result<()> {
        let (name, known) = (cluster.names.index(table.id), self.0.get(&table.id));
        if known.is_some_and(|index| {
            table
                .relation
                .columns
                .iter()
                .all(|column| index.fields.contains_key(&*field(&column.name)))
        }) {
            return Ok(());
        }
        let mut fields = cluster.overrides.fields(table);
        let provided = match known {
            None => cluster
                .client
                .create_index(&name, &cluster.overrides.index(table)?)
                .and_then(|()| {
                    check_replication(
                        &name,
                        &cluster
                            .client
                            .json("GET", &format!("{name}/_settings"), None)?[&name],
                    )
                }),
            Some(index) => {
                fields.retain(|name, _| !index.fields.contains_key(name));
                cluster
                    .client
                    .json(
                        "PUT",
                        &format!("{name}/_mapping"),
                        Some(&json!({"properties": fields})),
                    )
                    .map(drop)
            }
        };
        provided.context(|| format!("cannot map {}", table.name()))?;
        self.0
            .entry(table.id)
            .or_default()
            .fields
            .extend(takes(&fields));
        Ok(())
    }

    /// Gives a new door to these tables, and to any that has none.
    pub fn change_doors(&mut self, cluster: &OpenSearch, tables: &[TableId]) -> Result<()> {
        let mut actions = Vec::new();
        for (table, index) in self
            .0
            .iter_mut()
            .filter(|(table, index)| index.write_alias.is_empty() || tables.contains(table))
        {
            let name = cluster.names.index(*table);
            index.write_alias = format!("{name}-door-{:016x}", fastrand::u64(..));
            let old = index
                .aliases
                .extract_if(.., |alias| alias.starts_with(&name));
            actions.extend(old.map(|alias| json!({"remove": {"index": name, "alias": alias}})));
            actions.push(json!({"add": {"index": name, "alias": index.write_alias}}));
            index.aliases.insert(index.write_alias.clone());
        }
        change_aliases(cluster, actions)
    }

    /// Moves every table's alias in one call, so that a search over several sees whole transactions.
    pub fn show(&mut self, cluster: &OpenSearch, state: &State) -> Result<()> {
        let hidden = HiddenList(state.hidden.iter().cloned().collect());
        let (rule, mut actions) = (
            filter(&hidden, &View::At(state.checkpoint.position)),
            Vec::new(),
        );
        for (id, index) in &mut self.0 {
            let name = cluster.names.index(*id);
            let wanted = state
                .tables
                .get(&id.0)
                .filter(|table| !table.replaced)
                .map(|table| cluster.names.aliases(table));
            let old = index.aliases.extract_if(.., |alias| {
                *alias != index.write_alias && !wanted.iter().flatten().any(|each| each == alias)
            });
            actions.extend(old.map(|alias| json!({"remove": {"index": name, "alias": alias}})));
            if let Some([visible, all]) = wanted {
                actions.push(json!({"add": {"index": name, "alias": visible, "filter": rule, "is_write_index": false}}));
                actions
                    .push(json!({"add": {"index": name, "alias": all, "is_write_index": false}}));
                index.aliases.extend([visible, all]);
            }
        }
        change_aliases(cluster, actions)
    }
}

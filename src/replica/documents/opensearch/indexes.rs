//! Keeps the cluster's indexes, mappings and aliases in sync with the replica's tables.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::{Map, Value, json};

use super::cluster::OpenSearch;
use super::document::Accepts;
use super::names::{Names, field};
use super::state::State;
use super::visibility::filter;
use crate::replica::format::v1::{self, META};
use crate::replica::mvcc::{Table, TableId, View};
use crate::types::{Context, Error, Result};

/// One table's index.
#[derive(Default)]
pub struct Index {
    /// Writes go through this alias and need it to exist, so replacing it rejects every request
    /// that is still in flight. Empty until this session has made one.
    pub write_alias: String,
    pub fields: HashMap<String, Accepts>,
    /// Those that are pgwake's.
    aliases: BTreeSet<String>,
}

/// The pipeline's indexes, as they are in the cluster.
pub struct Indexes(BTreeMap<TableId, Index>);

impl Index {
    /// From the cluster's description of it.
    fn read(names: &Names, table: TableId, described: &Value) -> Result<Self> {
        let name = names.index(table);
        let mappings = &described["mappings"];
        let version = mappings["_meta"]["pgwake_version"]
            .as_u64()
            .unwrap_or_default();
        Error::check_version(format_args!("index {name}"), version as u32, v1::VERSION)?;
        check_replication(&name, described)?;
        let fields = mappings["properties"].as_object().into_iter();
        let aliases = described["aliases"]
            .as_object()
            .into_iter()
            .flat_map(Map::keys);
        Ok(Self {
            write_alias: String::new(),
            fields: fields.flat_map(accepted).collect(),
            aliases: aliases
                .filter(|alias| names.is_ours(table, alias))
                .cloned()
                .collect(),
        })
    }
}

impl Indexes {
    pub fn load(cluster: &OpenSearch) -> Result<Self> {
        let mut indexes = BTreeMap::new();
        for (table, described) in cluster.describe(&cluster.names)? {
            indexes.insert(table, Index::read(&cluster.names, table, &described)?);
        }
        Ok(Self(indexes))
    }

    pub fn get(&self, table: TableId) -> Option<&Index> {
        self.0.get(&table)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn tables(&self) -> impl Iterator<Item = TableId> {
        self.0.keys().copied()
    }

    /// Creates the table's index, or adds the fields that it lacks.
    pub fn provide(&mut self, cluster: &OpenSearch, table: &Table) -> Result<()> {
        let known = self.get(table.id);
        let has_every_column = |index: &Index| {
            let mut columns = table.relation.columns.iter();
            columns.all(|column| index.fields.contains_key(&*field(&column.name)))
        };
        if known.is_some_and(has_every_column) {
            return Ok(());
        }
        let name = cluster.names.index(table.id);
        let mut fields = cluster.overrides.fields(table);
        let provided = match known {
            None => create(cluster, &name, table),
            Some(index) => {
                fields.retain(|name, _| !index.fields.contains_key(name));
                let body = json!({"properties": fields});
                let path = format!("{name}/_mapping");
                cluster.client.json("PUT", &path, Some(&body)).map(drop)
            }
        };
        provided.context(|| format!("cannot map {}", table.name()))?;
        let index = self.0.entry(table.id).or_default();
        index.fields.extend(accepted(&fields));
        Ok(())
    }

    /// Gives a new write alias to these tables, and to any that has none.
    pub fn replace_write_aliases(
        &mut self,
        cluster: &OpenSearch,
        tables: &[TableId],
    ) -> Result<()> {
        let mut actions = Vec::new();
        for (table, index) in &mut self.0 {
            if !index.write_alias.is_empty() && !tables.contains(table) {
                continue;
            }
            let name = cluster.names.index(*table);
            index.write_alias = cluster.names.write_alias(*table, fastrand::u64(..));
            let old = index
                .aliases
                .extract_if(.., |alias| alias.starts_with(&name));
            actions.extend(old.map(|alias| json!({"remove": {"index": name, "alias": alias}})));
            actions.push(json!({"add": {"index": name, "alias": index.write_alias}}));
            index.aliases.insert(index.write_alias.clone());
        }
        change_aliases(cluster, actions)
    }

    /// Moves every table's alias in one call, so that a search of several sees whole transactions.
    pub fn move_aliases(&mut self, cluster: &OpenSearch, state: &State) -> Result<()> {
        let rule = filter(&state.hidden, &View::At(state.checkpoint.position));
        let mut actions = Vec::new();
        for (id, index) in &mut self.0 {
            let name = cluster.names.index(*id);
            let table = state.tables.get(id).filter(|table| !table.replaced);
            let wanted = table.map(|table| cluster.names.aliases(table));
            let old = index.aliases.extract_if(.., |alias| {
                *alias != index.write_alias && !wanted.iter().flatten().any(|each| each == alias)
            });
            actions.extend(old.map(|alias| json!({"remove": {"index": name, "alias": alias}})));
            if let Some([visible, all]) = wanted {
                actions.push(json!({"add": {
                    "index": name, "alias": visible, "filter": rule, "is_write_index": false
                }}));
                actions
                    .push(json!({"add": {"index": name, "alias": all, "is_write_index": false}}));
                index.aliases.extend([visible, all]);
            }
        }
        change_aliases(cluster, actions)
    }
}

fn accepted(fields: &Map<String, Value>) -> impl Iterator<Item = (String, Accepts)> {
    fields
        .iter()
        .filter(|(name, _)| *name != META)
        .map(|(name, mapping)| (name.clone(), Accepts::of(mapping)))
}

fn create(cluster: &OpenSearch, name: &str, table: &Table) -> Result<()> {
    let client = &cluster.client;
    client.create_index(name, &cluster.overrides.index(table)?)?;
    let settings = client.json("GET", &format!("{name}/_settings"), None)?;
    check_replication(name, &settings[name])
}

fn change_aliases(cluster: &OpenSearch, actions: Vec<Value>) -> Result<()> {
    if actions.is_empty() {
        return Ok(());
    }
    let body = json!({"actions": actions});
    if cluster.client.json("POST", "_aliases", Some(&body))?["acknowledged"] == true {
        return Ok(());
    }
    // A plain repeat would change nothing and be acknowledged at once. So the whole round is
    // retried, with new write aliases.
    Err(Error::unavailable("not every node has the aliases yet"))
}

/// Refuses segment replication, under which a refresh returns before the replicas have its
/// documents.
fn check_replication(name: &str, described: &Value) -> Result<()> {
    let settings = &described["settings"]["index"];
    let has_replicas =
        settings["number_of_replicas"] != "0" || settings["auto_expand_replicas"] != "false";
    if settings["replication"]["type"] != "SEGMENT" || !has_replicas {
        return Ok(());
    }
    let cause = format!(
        "index {name} has segment replication, under which a search could see part of a transaction"
    );
    Err(Error::precondition(cause).remedy(
        "start again with index.replication.type set to DOCUMENT in --index-template, or give it \
         no replicas",
    ))
}

//! Keeps the cluster's indexes and their mappings in sync with the plans.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

use super::cluster::OpenSearch;
use super::mapping::{Applied, Field, Fields};
use super::names::{IndexId, Names, field};
use super::plan::ShapedIndex;
use crate::replica::format::v1::{self, META};
use crate::replica::mvcc::Table;
use crate::types::{Context, Error, Result};

/// One index of a table.
#[derive(Default)]
pub struct Index {
    /// Writes go through this alias and need it to exist, so replacing it rejects every request
    /// that is still in flight. Empty until this session has made one.
    pub write_alias: String,
    pub fields: Fields,
    pub template: Option<Applied>,
    /// Those that are pgwake's.
    pub(super) aliases: BTreeSet<String>,
}

/// The pipeline's indexes, as they are in the cluster. `aliases` has the rest of its methods.
pub struct Indexes {
    pub(super) all: BTreeMap<IndexId, Index>,
    /// The aliases that the next change of aliases must find.
    pub(super) fences: Vec<String>,
}

impl Index {
    /// From the cluster's description of it.
    fn read(names: &Names, id: IndexId, described: &Value) -> Result<Self> {
        let name = names.index(id);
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
            template: Applied::of_meta(&mappings["_meta"]),
            fields: fields.flat_map(columns_fields).collect(),
            aliases: aliases
                .filter(|alias| names.is_ours(id.table, alias))
                .cloned()
                .collect(),
        })
    }
}

impl Indexes {
    pub fn load(cluster: &OpenSearch) -> Result<Self> {
        // First, so that a late change of aliases makes our next one fail if we have not seen it.
        let fences = cluster.aliases_of(&cluster.names.state())?;
        let mut all = BTreeMap::new();
        for (id, described) in cluster.describe(&cluster.names)? {
            all.insert(id, Index::read(&cluster.names, id, &described)?);
        }
        let fences = fences.into_iter().map(|(alias, _)| alias);
        let stem = cluster.names.fence_stem();
        Ok(Self {
            all,
            fences: fences.filter(|alias| alias.starts_with(&stem)).collect(),
        })
    }

    pub fn get(&self, id: IndexId) -> Option<&Index> {
        self.all.get(&id)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn ids(&self) -> impl Iterator<Item = IndexId> {
        self.all.keys().copied()
    }

    /// Creates an index of the table, or adds the fields that it lacks.
    pub fn provide(
        &mut self,
        cluster: &OpenSearch,
        table: &Table,
        ShapedIndex { number, shape }: &ShapedIndex,
    ) -> Result<()> {
        let id = IndexId {
            table: table.id,
            number: *number,
        };
        let known = self.get(id);
        let has_every_column = |index: &Index| {
            let mut columns = shape.columns.iter();
            columns.all(|column| index.fields.contains_key(&*field(&column.name)))
        };
        if known.is_some_and(|index| has_every_column(index) && index.template.is_some()) {
            return Ok(());
        }
        let name = cluster.names.index(id);
        let mut fields = cluster.overrides.fields(shape);
        let template = cluster.overrides.applied(&shape.name);
        let provided = match known {
            None => create(cluster, &name, &cluster.overrides.index(shape)?),
            Some(index) => {
                fields.retain(|name, _| !index.fields.contains_key(name));
                let mut body = json!({"properties": fields});
                // The first release did not say. Most likely the template is the same.
                if index.template.is_none() {
                    body["_meta"] = template.to_meta()?;
                }
                let path = format!("{name}/_mapping");
                cluster.client.json("PUT", &path, Some(&body)).map(drop)
            }
        };
        provided.context(|| format!("cannot map {}", table.name()))?;
        let index = self.all.entry(id).or_default();
        index.template.get_or_insert(template);
        index.fields.extend(columns_fields(&fields));
        Ok(())
    }

    /// Says whether the index is gone.
    pub fn delete(&mut self, cluster: &OpenSearch, id: IndexId) -> Result<bool> {
        let is_gone = cluster.delete_index(&cluster.names.index(id))?;
        if is_gone {
            self.all.remove(&id);
        }
        Ok(is_gone)
    }
}

fn columns_fields(mappings: &Map<String, Value>) -> impl Iterator<Item = (String, Field)> {
    mappings
        .iter()
        .filter(|(name, _)| *name != META)
        .map(|(name, mapping)| (name.clone(), Field::of(mapping)))
}

fn create(cluster: &OpenSearch, name: &str, body: &Value) -> Result<()> {
    let client = &cluster.client;
    client.create_index(name, body)?;
    let settings = client.json("GET", &format!("{name}/_settings"), None)?;
    check_replication(name, &settings[name])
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

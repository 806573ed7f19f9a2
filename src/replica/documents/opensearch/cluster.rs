//! One pipeline's place in the cluster: its state document, and its rows by id.

use serde::Deserialize;
use serde_json::{Value, json};

use super::access::Access;
use super::client::{Client, reason};
use super::mapping::Overrides;
use super::names::{META, Names};
use super::state::{self, State};
use super::visibility::filter;
use crate::replica::index::RowSource;
use crate::replica::mvcc::{HiddenList, Statistics, Table, TableId, Version, VersionId, View};
use crate::runtime::{Shutdown, files};
use crate::types::{Error, Position, Result};

const STATE_TEMPLATE: &str = include_str!("../../../../migrations/opensearch/0001_state.json");

/// Of one page of a search, going by the average row.
const PAGE_BYTES: i64 = 2 << 20;

pub struct OpenSearch {
    pub(super) client: Client,
    pub(super) names: Names,
    pub(super) overrides: Overrides,
}

impl OpenSearch {
    /// With a `stop` it waits for a cluster that is away.
    pub fn new(access: &Access, pipeline_id: &str, shutdown: Option<&Shutdown>) -> Result<Self> {
        let names = Names {
            prefix: access.prefix.clone(),
            pipeline_id: pipeline_id.into(),
        };
        Ok(Self {
            client: Client::new(access, shutdown)?,
            names,
            overrides: Overrides::load(access.template.as_deref())?,
        })
    }

    /// The state under this prefix, whoever's it is, and the document's version.
    pub(super) fn read_state(&self) -> Result<(Option<State>, u64)> {
        let (index, answer) = (
            self.names.state(),
            self.client
                .call("GET", &format!("{}/_doc/state", self.names.state()), &[])?,
        );
        if answer.status == 404 {
            return Ok((None, 0));
        }
        let document: Value = answer.json(&format!("the reading of {index}"))?;
        let text = document["_source"]["state"].as_str().unwrap_or_default();
        Ok((
            Some(files::from_versioned_json(
                &format!("index {index}"),
                state::VERSION,
                text.as_bytes(),
            )?),
            document["_version"].as_u64().unwrap_or_default(),
        ))
    }

    /// A request that comes late, or twice, finds its `version` taken and changes nothing.
    pub(super) fn write_state(&self, state: &State, version: u64) -> Result<()> {
        let text = files::to_versioned_json(state::VERSION, state)?;
        let (path, body) = (
            format!(
                "{}/_doc/state?version_type=external&version={version}",
                self.names.state()
            ),
            json!({"state": String::from_utf8_lossy(&text)}),
        );
        let answer = self
            .client
            .call("PUT", &path, body.to_string().as_bytes())?;
        if answer.status != 409 {
            return answer.json::<Value>("the writing of the state").map(drop);
        }
        // The version was taken by a repeat of this request, or by a killed pgwake's last one.
        match self
            .read_state()?
            .0
            .map(|found| files::to_versioned_json(state::VERSION, &found))
            .transpose()?
        {
            Some(found) if found == text => Ok(()),
            _ => Err(Error::unavailable(
                "the state in the cluster has changed meanwhile",
            )),
        }
    }

    /// Refuses a prefix under which another pipeline has finished its first copy.
    pub fn check_prefix_is_free(&self) -> Result<()> {
        let is_others = |state: &State| {
            state.pipeline_id != self.names.pipeline_id
                && state.checkpoint.position > Position::default()
        };
        match self.read_state()?.0.filter(is_others) {
            Some(other) => Err(Error::halt(format!(
                "another pipeline has the index prefix {}",
                self.names.prefix
            ))
            .remedy(format!(
                "pass another --index-prefix, or delete the indexes {0}-{1}-* and {0}-state",
                self.names.prefix, other.pipeline_id
            ))),
            None => Ok(()),
        }
    }

    /// Fails while the cluster is away. It needs no right beyond the prefix's own indexes.
    pub fn ping(&self) -> Result<()> {
        self.read_state().map(drop)
    }

    /// Green or yellow. Red is a fault.
    pub fn health(&self) -> Result<String> {
        match self.client.json("GET", "_cluster/health", None)?["status"].as_str() {
            Some(status @ ("green" | "yellow")) => Ok(status.into()),
            _ => Err(
                Error::unavailable("some of the cluster's primary shards are not assigned")
                    .remedy("see GET _cluster/allocation/explain"),
            ),
        }
    }

    /// Takes the prefix over from any first copy that was given up. Returns our own state, and the document's version.
    pub(super) fn claim(&self) -> Result<(State, u64)> {
        self.check_prefix_is_free()?;
        let (found, version) = self.read_state()?;
        match found {
            Some(ours) if ours.pipeline_id == self.names.pipeline_id => return Ok((ours, version)),
            Some(other) => self.delete_indexes(
                &Names {
                    pipeline_id: other.pipeline_id,
                    ..self.names.clone()
                },
                |_| true,
            )?,
            None => self
                .client
                .create_index(&self.names.state(), &serde_json::from_str(STATE_TEMPLATE)?)?,
        }
        let state = State {
            pipeline_id: self.names.pipeline_id.clone(),
            ..State::default()
        };
        self.write_state(&state, version + 1)
            .map(|()| (state, version + 1))
    }

    /// Each index of that pipeline, with its aliases, mappings and settings.
    pub(super) fn describe(&self, names: &Names) -> Result<Vec<(TableId, Value)>> {
        let Value::Object(all) = self
            .client
            .json("GET", &format!("{}*", names.stem()), None)?
        else {
            return Ok(Vec::new());
        };
        Ok(all
            .into_iter()
            .filter_map(|(name, index)| {
                Some((
                    TableId(name.strip_prefix(&names.stem())?.parse().ok()?),
                    index,
                ))
            })
            .collect())
    }

    /// Visits the `pgwake` object of each document that matches, by id. `with_rows` says how large a row is, if they are wanted.
    pub(super) fn scan(
        &self,
        table: TableId,
        query: &Value,
        with_rows: Option<i64>,
        mut each: impl FnMut(Value) -> Result<()>,
    ) -> Result<()> {
        let source = json!({"includes": [META], "excludes": if with_rows.is_some() { vec![] } else { vec![format!("{META}.row")] }});
        let (size, mut after) = (
            (PAGE_BYTES / (with_rows.unwrap_or(0) + 500)).max(1),
            json!([0]),
        );
        loop {
            let body = json!({"query": query, "size": size, "sort": [format!("{META}.id")], "search_after": after, "_source": source, "track_total_hits": false});
            let mut page = self.search(&self.names.index(table), &body)?;
            let Some(hits) = page["hits"]["hits"]
                .as_array_mut()
                .filter(|hits| !hits.is_empty())
            else {
                return Ok(());
            };
            for hit in hits {
                after = hit["sort"].take();
                each(hit["_source"][META].take())?;
            }
        }
    }

    pub(super) fn search(&self, index: &str, body: &Value) -> Result<Value> {
        self.client.on_all_shards(
            &format!("{index}/_search?allow_partial_search_results=false"),
            Some(body),
        )
    }

    /// The caller has pinned the horizon, so that the answer stays the same from page to page.
    pub fn visible_rows(
        &self,
        table: &Table,
        hidden: &HiddenList,
        view: &View,
        mut each: impl FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        let Statistics {
            bytes, live, ended, ..
        } = table.statistics;
        self.scan(
            table.id,
            &filter(hidden, view),
            Some(bytes / (live + ended).max(1)),
            |meta| each(meta["row"].as_str().unwrap_or("{}")),
        )
    }

    /// Deletes the documents that pgwake did not write. `is_ours` is asked after each was seen, and the local index has a version before the cluster does.
    pub fn remove_strays(
        &self,
        table: TableId,
        is_ours: impl Fn(VersionId) -> Result<bool>,
    ) -> Result<()> {
        let (index, mut after) = (self.names.index(table), json!([-1]));
        loop {
            let body = json!({"size": 5000, "sort": [format!("{META}.id")], "search_after": after, "_source": false, "track_total_hits": false});
            let page = self.search(&index, &body)?;
            let Some(hits) = page["hits"]["hits"]
                .as_array()
                .filter(|hits| !hits.is_empty())
            else {
                break;
            };
            for hit in hits {
                let id = hit["_id"].as_str().unwrap_or_default();
                if !id.parse().map_or(Ok(false), |id| is_ours(VersionId(id)))? {
                    let id = percent_encoding::utf8_percent_encode(
                        id,
                        percent_encoding::NON_ALPHANUMERIC,
                    );
                    self.client
                        .call("DELETE", &format!("{index}/_doc/{id}"), &[])?;
                }
                after = hit["sort"].clone();
            }
        }
        self.client.refresh(&index)
    }

    pub(super) fn delete_indexes(
        &self,
        names: &Names,
        wanted: impl Fn(TableId) -> bool,
    ) -> Result<()> {
        let mut tables = self
            .describe(names)?
            .into_iter()
            .map(|(table, _)| table)
            .filter(|table| wanted(*table));
        tables.try_for_each(|table| {
            self.client
                .json(
                    "DELETE",
                    &format!("{}?ignore_unavailable=true", names.index(table)),
                    None,
                )
                .map(drop)
        })
    }
}

#[derive(Deserialize)]
struct Fetched {
    docs: Vec<Value>,
}

impl RowSource for OpenSearch {
    fn rows(&self, versions: &[&Version]) -> Result<Vec<Option<String>>> {
        let docs: Vec<Value> = versions
            .iter()
            .map(
                |version| json!({"_index": self.names.index(version.table), "_id": version.id.0.to_string()}),
            )
            .collect();
        let (path, body) = (
            format!("_mget?_source_includes={META}.row"),
            json!({"docs": docs}).to_string(),
        );
        let row = |document: &Value| match document.get("error") {
            Some(error) if error["type"] == "index_not_found_exception" => Err(Error::halt(
                format!("the cluster has lost an index: {}", reason(error)),
            )
            .remedy("check --store and --index-prefix")),
            Some(error) => Err(Error::unavailable(format!(
                "cannot read a document: {}",
                reason(error)
            ))),
            None => Ok(document["_source"][META]["row"].as_str().map(String::from)),
        };
        self.client.retry(|| {
            self.client
                .call("POST", &path, body.as_bytes())?
                .json::<Fetched>("the reading of rows")?
                .docs
                .iter()
                .map(row)
                .collect()
        })
    }
}

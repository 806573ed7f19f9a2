//! One pipeline's place in the cluster: its prefix, its state document and its list of indexes.

use serde_json::{Map, Value, json};

use super::access::Access;
use super::client::Client;
use super::mapping::Overrides;
use super::names::{IndexId, Names};
use super::state::State;
use crate::replica::documents::store::Role;
use crate::types::{Error, Position, Result};

const STATE_TEMPLATE: &str = include_str!("../../../../migrations/opensearch/0001_state.json");

/// A connection to the cluster, for one pipeline.
pub struct OpenSearch {
    pub client: Client,
    pub names: Names,
    pub overrides: Overrides,
}

/// A state as the cluster has it.
pub struct Recorded {
    pub state: State,
    /// The version of its document. The next state is written with the next number.
    pub version: u64,
}

impl OpenSearch {
    pub fn new(access: &Access, pipeline_id: &str, role: Role<'_>) -> Result<Self> {
        let template = match role {
            Role::Pipeline(_) | Role::Command => access.template.as_deref(),
            Role::Reader => None,
        };
        Ok(Self {
            client: Client::new(access, role)?,
            names: Names {
                prefix: access.prefix.clone(),
                pipeline_id: pipeline_id.into(),
            },
            overrides: Overrides::load(template)?,
        })
    }

    /// The state under this prefix, whichever pipeline's it is.
    pub fn read_state(&self) -> Result<Option<Recorded>> {
        let index = self.names.state();
        let answer = self
            .client
            .call("GET", &format!("{index}/_doc/state"), &[])?;
        if answer.status == 404 {
            return Ok(None);
        }
        let document: Value = answer.json(&format!("the reading of {index}"))?;
        let text = document["_source"]["state"].as_str().unwrap_or_default();
        Ok(Some(Recorded {
            state: State::from_json(&format!("index {index}"), text.as_bytes())?,
            version: document["_version"].as_u64().unwrap_or_default(),
        }))
    }

    /// Writes the state. A request that comes late, or twice, finds its `version` taken and changes
    /// nothing.
    pub fn write_state(&self, state: State, version: u64) -> Result<Recorded> {
        let index = self.names.state();
        let path = format!("{index}/_doc/state?version_type=external&version={version}");
        let body = json!({"state": String::from_utf8_lossy(&state.to_json()?)});
        let answer = self
            .client
            .call("PUT", &path, body.to_string().as_bytes())?;
        if answer.status != 409 {
            answer.json::<Value>("the writing of the state")?;
        } else if self.read_state()?.is_none_or(|found| found.state != state) {
            // The version was not taken by a repeat of this request, but by a killed pgwake's last.
            return Err(Error::unavailable(
                "the state in the cluster has changed meanwhile",
            ));
        }
        Ok(Recorded { state, version })
    }

    /// Refuses a prefix under which another pipeline has finished its first copy.
    pub fn check_prefix_is_free(&self) -> Result<()> {
        let Some(Recorded { state, .. }) = self.read_state()? else {
            return Ok(());
        };
        let Names {
            prefix,
            pipeline_id,
        } = &self.names;
        let owner = state.pipeline_id;
        if owner == *pipeline_id || state.checkpoint.position == Position::default() {
            return Ok(());
        }
        let cause = format!("another pipeline has the index prefix {prefix}");
        Err(Error::precondition(cause).remedy(format!(
            "pass another --index-prefix, or delete the indexes {prefix}-{owner}-* and \
             {prefix}-state"
        )))
    }

    /// Green or yellow. Red is an error.
    pub fn health(&self) -> Result<String> {
        match self.client.json("GET", "_cluster/health", None)?["status"].as_str() {
            Some(status @ ("green" | "yellow")) => Ok(status.into()),
            _ => Err(
                Error::unavailable("some of the cluster's primary shards are not assigned")
                    .remedy("see GET _cluster/allocation/explain"),
            ),
        }
    }

    /// Returns our own state, taking the prefix over from any first copy that was given up.
    pub fn claim(&self) -> Result<Recorded> {
        self.check_prefix_is_free()?;
        let version = match self.read_state()? {
            Some(ours) if ours.state.pipeline_id == self.names.pipeline_id => return Ok(ours),
            Some(abandoned) => {
                let theirs = Names {
                    pipeline_id: abandoned.state.pipeline_id,
                    ..self.names.clone()
                };
                self.delete_indexes(&theirs, |_| true)?;
                abandoned.version
            }
            None => {
                let template = serde_json::from_str(STATE_TEMPLATE)?;
                self.client.create_index(&self.names.state(), &template)?;
                0
            }
        };
        let state = State {
            pipeline_id: self.names.pipeline_id.clone(),
            ..State::default()
        };
        self.write_state(state, version + 1)
    }

    /// Each index of the pipeline with these `names`, with its aliases, mappings and settings.
    pub fn describe(&self, names: &Names) -> Result<Vec<(IndexId, Value)>> {
        let stem = names.stem();
        let Value::Object(all) = self.client.json("GET", &format!("{stem}*"), None)? else {
            return Ok(Vec::new());
        };
        let by_id = |(name, index): (String, Value)| Some((names.parse_index(&name)?, index));
        Ok(all.into_iter().filter_map(by_id).collect())
    }

    /// Whether there is an index or an alias of this name.
    pub fn has(&self, name: &str) -> Result<bool> {
        let answer = self.client.call("GET", &format!("{name}/_alias"), &[])?;
        Ok(answer.status != 404)
    }

    /// Each alias of an index, with its definition. One that is gone has none.
    pub fn aliases_of(&self, index: &str) -> Result<Map<String, Value>> {
        let path = format!("{index}/_alias?ignore_unavailable=true");
        let answer = self.client.json("GET", &path, None)?;
        let aliases = answer[index]["aliases"].as_object();
        Ok(aliases.cloned().unwrap_or_default())
    }

    pub fn delete_indexes(&self, names: &Names, wanted: impl Fn(IndexId) -> bool) -> Result<()> {
        for (id, _) in self.describe(names)? {
            let name = names.index(id);
            if wanted(id) && !self.delete_index(&name)? {
                let cause = format!("index {name} cannot be deleted during a snapshot of it");
                return Err(Error::unavailable(cause));
            }
        }
        Ok(())
    }

    /// Says whether the index is gone. It cannot go while a snapshot of it is being taken, which
    /// may be for hours.
    pub fn delete_index(&self, name: &str) -> Result<bool> {
        let path = format!("{name}?ignore_unavailable=true");
        let answer = self.client.call("DELETE", &path, &[])?;
        if answer.error()["type"] == "snapshot_in_progress_exception" {
            return Ok(false);
        }
        let what = format!("the deletion of {name}");
        answer.json::<Value>(&what).map(|_| true)
    }
}

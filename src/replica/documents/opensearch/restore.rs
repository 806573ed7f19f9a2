//! Builds a lost index again from the cluster. What was shipped after the recorded state is taken back,
//! since apply is about to do it again.

use std::collections::BTreeSet;

use serde_json::json;
use tracing::info;

use super::cluster::OpenSearch;
use super::document::Meta;
use super::indexes::Indexes;
use super::state::State;
use crate::replica::index::{Kind, RowSource};
use crate::replica::index::{Store, StoreHandle};
use crate::replica::mvcc::{Key, Table, TableId, Version, VersionId};
use crate::types::{Error, Result};

/// Each restoring starts its ids and sequence numbers in a range of its own. The cluster remembers
/// a deleted id for a while, and would turn away a new version that had it again.
const GENERATION_ID_BITS: u32 = 40;
const GENERATION_SEQUENCE_BITS: u32 = 48;

/// `store` is empty. Returns the state that it then has, and the version of the state's document.
pub fn restore(cluster: &OpenSearch, store: &StoreHandle) -> Result<(State, u64)> {
    cluster.claim()?;
    let mut indexes = Indexes::load(cluster)?;
    if !indexes.0.is_empty() {
        indexes.change_doors(cluster, &[])?;
        wait_for_writes(cluster)?;
    }
    // Only now is it settled.
    let (mut state, version) = cluster.claim()?;
    cluster.delete_indexes(&cluster.names, |table| !state.tables.contains_key(&table.0))?;
    if state.tables.is_empty() {
        return Ok((state, version));
    }
    info!(
        "building the local index again from the cluster, as of {}",
        state.checkpoint.position
    );
    state.generation += 1;
    cluster.write_state(&state, version + 1)?;
    cluster
        .client
        .refresh(&format!("{}*", cluster.names.stem()))?;
    store.write(|store| fill(cluster, &state, store))?;
    Ok((state, version + 1))
}

fn fill(cluster: &OpenSearch, state: &State, store: &mut Store) -> Result<()> {
    let generation = state.generation;
    store.continue_after(
        u64::from(generation) << GENERATION_SEQUENCE_BITS,
        VersionId(i64::from(generation) << GENERATION_ID_BITS),
    );
    for (top, hidden) in &state.hidden {
        // Some of an open transaction's work may have been taken back or overwritten since.
        store.hide(*top, |entry| {
            (entry.fate, entry.redo) = (hidden.fate, hidden.redo || hidden.fate.is_open())
        })?;
        hidden
            .aborted_subxids
            .iter()
            .try_for_each(|subxid| store.hide_aborted_subxid(*top, *subxid))?;
    }
    for (id, table) in &state.tables {
        let table = Table {
            id: TableId(*id),
            ..table.clone()
        };
        store.save_table(table.clone())?;
        restore_table(cluster, state, &table, store)?;
    }
    store.begin(state.horizon, state.first_snapshot.as_ref())?;
    store.set_checkpoint(state.checkpoint)
}

/// A killed pgwake's last requests may still be at work, and what they wrote after our search would be in no index.
fn wait_for_writes(cluster: &OpenSearch) -> Result<()> {
    let running = || -> Result<BTreeSet<String>> {
        let answer = cluster.client.json(
            "GET",
            "_tasks?actions=indices:data/write/bulk*&group_by=none",
            None,
        )?;
        Ok(answer["tasks"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|task| format!("{}:{}", task["node"], task["id"]))
            .collect())
    };
    let earlier = running()?;
    cluster.client.retry(|| {
        if running()?.is_disjoint(&earlier) {
            Ok(())
        } else {
            Err(Error::unavailable(
                "earlier bulk requests are still at work",
            ))
        }
    })
}

/// Nobody writes meanwhile, so plain pages by id miss nothing.
fn restore_table(
    cluster: &OpenSearch,
    state: &State,
    table: &Table,
    store: &mut Store,
) -> Result<()> {
    cluster.scan(table.id, &json!({"match_all": {}}), None, |meta| {
        let meta: Meta = serde_json::from_value(meta)?;
        let is_later = meta.ending.sequence > state.sequence;
        let (mut version, digest) = meta.into_version(table.id);
        if version.id.0 > state.last_id {
            return store.queue(Kind::Remove, &version, None, 0);
        }
        if is_later {
            version = as_it_was(cluster, state, table, version)?;
            store.queue(Kind::Change, &version, None, 0)?;
        }
        store.adopt(&version, digest)
    })
}

/// A later write has set its xmax, or given it another key.
fn as_it_was(
    cluster: &OpenSearch,
    state: &State,
    table: &Table,
    version: Version,
) -> Result<Version> {
    if version
        .xmax
        .is_some_and(|xmax| !state.checkpoint.position.covers(xmax.at))
    {
        return Ok(Version {
            xmax: None,
            ..version
        });
    }
    let row = cluster.rows(&[&version])?.pop().flatten();
    Ok(Version {
        key: row.map_or(Ok(version.key.clone()), |row| {
            Key::of_row(&table.relation, &row)
        })?,
        ..version
    })
}

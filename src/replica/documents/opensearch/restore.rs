//! Builds a lost version index again from the cluster, as of the recorded state. What was shipped
//! after that state is taken back, since apply is about to do it again.
//!
//! The index is filled in one transaction, so that a kill leaves it empty. The versions are first
//! downloaded into a temporary file, because no request may be made inside that transaction.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufReader, BufWriter, Seek};
use std::path::Path;

use serde_json::{Deserializer, Value};
use tracing::info;

use super::cluster::{OpenSearch, Recorded};
use super::indexes::Indexes;
use super::names::IndexId;
use super::plan::{Plan, ShapedIndex, serving};
use super::state::State;
use super::{losses, search};
use crate::journal::Checkpoint;
use crate::replica::format::v1::{Meta, WriteKind};
use crate::replica::index::{IndexHandle, VersionIndex};
use crate::replica::mvcc::{Attachment, Table, TableId, Version, VersionId};
use crate::types::{Context, Error, Result};

/// Each restore starts its ids and sequence numbers in a range of its own. The cluster remembers a
/// deleted id for a while, and would reject a new version that had it again.
const GENERATION_ID_BITS: u32 = 40;
const GENERATION_SEQUENCE_BITS: u32 = 48;

/// Fills `index`, which is empty, and returns the state that it then has.
pub fn restore(cluster: &OpenSearch, index: &IndexHandle) -> Result<Recorded> {
    let plans = cluster.claim()?.state.plans;
    let mut indexes = Indexes::load(cluster)?;
    if !indexes.is_empty() {
        indexes.route(cluster, &plans, &[])?;
        wait_for_writes(cluster)?;
    }
    // Read again: until now, a killed pgwake's last request could have changed it.
    let found = cluster.claim()?;
    let (mut state, version) = (found.state.clone(), found.version);
    state.plans.retain(|id, _| state.tables.contains_key(id));
    let plans = state.plans.values_mut();
    plans.for_each(Plan::abandon_fill_in_doubt);
    // Their ids are about to be given to other tables.
    cluster.delete_indexes(&cluster.names, |id| !state.tables.contains_key(&id.table))?;
    if state.checkpoint == Checkpoint::default() && state.tables.is_empty() {
        return match state == found.state {
            true => Ok(found),
            false => cluster.write_state(state, version + 1),
        };
    }
    let position = state.checkpoint.position;
    info!("building the local index again from the cluster, as of {position}");
    state.generation += 1;
    let recorded = cluster.write_state(state, version + 1)?;
    cluster
        .client
        .refresh(&format!("{}*", cluster.names.stem()))?;
    let indexes = Indexes::load(cluster)?;
    let versions = download(cluster, &recorded.state, &indexes, index.directory())?;
    index.write(|store| {
        fill(store, &recorded.state, versions)?;
        losses::write_off_tables(store, &recorded.state, &indexes)
    })?;
    Ok(recorded)
}

/// Waits for the bulk requests that are running. They may be a killed pgwake's last, and what they
/// wrote after our search would be in no index.
fn wait_for_writes(cluster: &OpenSearch) -> Result<()> {
    let running = || -> Result<BTreeSet<String>> {
        let path = "_tasks?actions=indices:data/write/bulk*&group_by=none";
        let answer = cluster.client.json("GET", path, None)?;
        let tasks = answer["tasks"].as_array().into_iter().flatten();
        let name = |task: &Value| format!("{}:{}", task["node"], task["id"]);
        Ok(tasks.map(name).collect())
    };
    let earlier = running()?;
    cluster.client.retry(|| {
        if running()?.is_disjoint(&earlier) {
            Ok(())
        } else {
            Err(Error::unavailable(
                "earlier bulk requests are still running",
            ))
        }
    })
}

/// Writes each document's table and version, as it was at `state`, to a file with no name. Nobody
/// writes to the cluster meanwhile, so plain pages miss nothing.
fn download(
    cluster: &OpenSearch,
    state: &State,
    indexes: &Indexes,
    directory: &Path,
) -> Result<File> {
    let failed = || format!("cannot write a temporary file in {}", directory.display());
    let mut file = BufWriter::new(tempfile::tempfile_in(directory).context(failed)?);
    for table in state.tables.values() {
        let has_index = serving(&state.plans, table.id).and_then(|id| indexes.get(id));
        let Some(plan) = has_index.and(state.plans.get(&table.id)) else {
            continue;
        };
        let name = |index: &ShapedIndex| {
            let (table, number) = (table.id, index.number);
            cluster.names.index(IndexId { table, number })
        };
        let mut write = |meta: Meta| {
            let written = serde_json::to_writer(&mut file, &(table.id.0, meta));
            written.map_err(std::io::Error::from).context(failed)
        };
        // A later write may have reached only the index that is being filled. These are no more
        // than the outbox held.
        let mut changed_later = BTreeSet::new();
        if let Some(filling) = plan.fill().map(|fill| name(&fill.index))
            && cluster.has(&filling)?
        {
            search::versions(cluster, &filling, Some(state.sequence), |meta| {
                if VersionId(meta.id) > state.last_id {
                    return write(meta);
                }
                changed_later.insert(VersionId(meta.id));
                Ok(())
            })?;
        }
        let index = name(&plan.serving);
        search::versions(cluster, &index, None, |meta| {
            let mut sequence = meta.ending.sequence;
            let (mut version, digest) = meta.into_version(table.id);
            if version.id <= state.last_id && sequence > state.sequence {
                version = as_it_was(cluster, &index, state, table, version)?;
            } else if changed_later.contains(&version.id) {
                sequence = state.sequence + 1;
            }
            write(Meta::of(&version, sequence, digest))
        })?;
    }
    file.rewind().context(failed)?;
    Ok(file.into_parts().0)
}

/// Undoes the later write to a version, which has set its xmax or given it another key.
fn as_it_was(
    cluster: &OpenSearch,
    index: &str,
    state: &State,
    table: &Table,
    mut version: Version,
) -> Result<Version> {
    let position = state.checkpoint.position;
    if version.xmax.is_some_and(|xmax| !position.covers(xmax.at)) {
        version.xmax = None;
    } else if let [stored] = &search::stored(cluster, index, &[version.id].into())?[..]
        && let Some(row) = stored["row"].as_str()
    {
        version.key = table.key_of(version.id, row)?;
    }
    Ok(version)
}

/// Fills the index from `state` and what `download` wrote, and queues the writes that take the
/// cluster back to that state.
fn fill(store: &mut VersionIndex, state: &State, versions: File) -> Result<()> {
    store.continue_after(
        u64::from(state.generation) << GENERATION_SEQUENCE_BITS,
        VersionId(i64::from(state.generation) << GENERATION_ID_BITS),
    );
    for (top, hidden) in &state.hidden.0 {
        store.hide(*top, |entry| {
            entry.fate = hidden.fate;
            // Some of an open transaction's work may have been taken back or overwritten since.
            entry.redo = hidden.redo || hidden.fate.is_open();
        })?;
        for subxid in &hidden.aborted_subxids {
            store.hide_aborted_subxid(*top, *subxid)?;
        }
    }
    store.set_attachment(Attachment {
        // The cluster has none.
        has_old_rows: false,
        ..state.attachment.clone()
    })?;
    store.reserve_table_ids(state.last_table_id)?;
    for table in state.tables.values() {
        store.save_table(table.clone())?;
    }
    for entry in Deserializer::from_reader(BufReader::new(versions)).into_iter() {
        let (table, meta): (i64, Meta) = entry.map_err(std::io::Error::from)?;
        let was_changed_later = meta.ending.sequence > state.sequence;
        let (version, digest) = meta.into_version(TableId(table));
        if version.id > state.last_id {
            store.queue(WriteKind::Remove, &version, None, 0)?;
            continue;
        }
        if was_changed_later {
            store.queue(WriteKind::Change, &version, None, 0)?;
        }
        store.adopt(&version, digest)?;
    }
    store.begin(state.horizon, state.first_snapshot.as_ref())?;
    store.set_checkpoint(state.checkpoint)
}

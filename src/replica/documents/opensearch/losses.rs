//! Makes the version index forget what the cluster has lost, so that it is filled again.

use tracing::warn;

use super::cluster::OpenSearch;
use super::indexes::Indexes;
use super::plan::serving;
use super::state::State;
use crate::journal::Checkpoint;
use crate::replica::documents::published::Published;
use crate::replica::index::{IndexHandle, VersionIndex};
use crate::replica::mvcc::Table;
use crate::types::Result;

/// Apply must not be running. An empty index is left to `restore`.
pub fn write_off(cluster: &OpenSearch, index: &IndexHandle, published: &Published) -> Result<()> {
    if index.checkpoint() == Checkpoint::default() {
        return Ok(());
    }
    let state = cluster.claim()?.state;
    if is_lost(&state, published) {
        let name = cluster.names.state();
        warn!("the cluster has lost the index {name}, so the store is built again");
        index.write(VersionIndex::write_off_all)?;
        return published.advance(Checkpoint::default(), Vec::new());
    }
    let indexes = Indexes::load(cluster)?;
    if lost_tables(&state, &indexes).next().is_none() {
        return Ok(());
    }
    index.write(|store| write_off_tables(store, &state, &indexes))
}

/// Whether the cluster has no state, though it had one.
pub fn is_lost(state: &State, published: &Published) -> bool {
    let nothing = Checkpoint::default();
    state.checkpoint == nothing && published.progress().durable() != nothing
}

/// The tables of the recorded state whose serving index is gone.
pub fn lost_tables<'a>(state: &'a State, indexes: &'a Indexes) -> impl Iterator<Item = &'a Table> {
    let index_of = |table: &Table| indexes.get(serving(&state.plans, table.id)?);
    (state.tables.values()).filter(move |table| index_of(table).is_none())
}

pub fn write_off_tables(store: &mut VersionIndex, state: &State, indexes: &Indexes) -> Result<()> {
    for table in lost_tables(state, indexes) {
        if store.table(table.id).is_ok() {
            let name = table.name();
            warn!("the cluster has lost the index of {name}, so that table is filled again");
            store.write_off_table(table.id)?;
        }
    }
    Ok(())
}

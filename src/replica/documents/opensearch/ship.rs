//! Brings the cluster in sync with the version index, a round at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use tracing::warn;

use super::cluster::{OpenSearch, Recorded};
use super::indexes::Indexes;
use super::restore::restore;
use super::state::State;
use super::{bulk, requests};
use crate::journal::Checkpoint;
use crate::replica::documents::published::Published;
use crate::replica::index::{IndexHandle, Queued, Snapshot};
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{Cause, Scope, Stale, TableId, VersionId};
use crate::runtime::join;
use crate::types::{Component, Error, Lsn, Position, Result};

/// How much of the outbox is read at once. One wave is sent while the next is made ready.
const WAVE_BYTES: u64 = 3 << 20;
/// The indexes to one refresh. Their names are in a request's first line, which may have 4 kB.
const REFRESH_INDEXES_MAX: usize = 30;
/// A table's stale mark, which is stored.
const LOST_DOCUMENT: &str = "the cluster has lost a document";

/// What the shipper knows of the cluster. After an error it is dropped, and read afresh.
pub struct Session {
    indexes: Indexes,
    recorded: Recorded,
    /// The outbox has nothing up to this number.
    cleared: u64,
    /// What the aliases show, and since when. `None` until this session has moved them.
    shown: Option<(State, Instant)>,
    /// The latest LSN at which a shipped write takes effect. Once the aliases are past it, a new
    /// position alone is no reason to move them.
    latest: Lsn,
    /// The tables with writes that searches may not see yet.
    unrefreshed: BTreeSet<TableId>,
}

impl Session {
    /// Reads the cluster, and restores the version index from it if that is empty.
    pub fn open(cluster: &OpenSearch, index: &IndexHandle, published: &Published) -> Result<Self> {
        let recorded = if index.checkpoint() == Checkpoint::default() {
            restore(cluster, index)?
        } else {
            let recorded = cluster.claim()?;
            let possible = published.progress().durable()..=index.checkpoint();
            if !possible.contains(&recorded.state.checkpoint) {
                return Err(diverged(recorded.state.checkpoint.position));
            }
            recorded
        };
        let indexes = Indexes::load(cluster)?;
        let mut tables = recorded.state.tables.values();
        if let Some(table) = tables.find(|table| indexes.get(table.id).is_none()) {
            let cause = format!("the cluster has lost the index of {}", table.name());
            return Err(Error::corrupt(Component::Store, cause).remedy(format!(
                "delete the index {} and store.sqlite*, to have the store built again from the \
                 journal",
                cluster.names.state()
            )));
        }
        Ok(Self {
            unrefreshed: indexes.tables().collect(),
            indexes,
            recorded,
            cleared: 0,
            shown: None,
            // An earlier run may have shipped part of a transaction.
            latest: index.checkpoint().position.first_uncovered(),
        })
    }

    /// Ships and publishes one snapshot of the index.
    pub fn round(
        &mut self,
        cluster: &OpenSearch,
        index: &IndexHandle,
        published: &Published,
    ) -> Result<()> {
        let snapshot = index.snapshot(Scope::AllTables)?;
        let state = State::of(&snapshot, &self.recorded.state)?;
        for table in snapshot.tables() {
            self.indexes.provide(cluster, table)?;
        }
        let removals = snapshot.tables_with_removals()?;
        if !removals.is_empty() {
            // The horizon is stored before anything is removed, as in the version index.
            let with_horizon = State {
                horizon: state.horizon,
                ..self.recorded.state.clone()
            };
            self.record(cluster, with_horizon)?;
        }
        // Or a late repeat of a creation would bring a removed version back.
        self.indexes.replace_write_aliases(cluster, &removals)?;
        let damaged = self.send(cluster, &snapshot)?;
        drop(snapshot);
        let State {
            sequence,
            last_id,
            checkpoint,
            ..
        } = state;
        // In parallel: clearing waits for apply's transaction, and the cluster should not idle.
        std::thread::scope(|scope| {
            let clearing = (sequence != self.cleared)
                .then(|| scope.spawn(move || clear(index, sequence, last_id, damaged)));
            self.cleared = sequence;
            let shown = self.show(cluster, state, &removals);
            let advanced = shown.and_then(|()| published.advance(checkpoint));
            advanced.and(clearing.map_or(Ok(()), join))
        })
    }

    /// Sends the snapshot's outbox. Returns the tables that turned out to lack a document.
    fn send(&mut self, cluster: &OpenSearch, snapshot: &Snapshot) -> Result<BTreeSet<TableId>> {
        let names: BTreeMap<TableId, String> = snapshot
            .tables()
            .map(|table| (table.id, table.name().to_string()))
            .collect();
        let mut after = 0;
        let mut next_wave = || {
            let queued = snapshot.queued(after, WAVE_BYTES)?;
            for Queued { write, .. } in &queued {
                let version = &write.version;
                after = write.sequence;
                for stamp in version.xmax.iter().chain([&version.xmin]) {
                    self.latest = self.latest.max(stamp.at);
                }
                self.unrefreshed.insert(version.table);
            }
            bulk::items(queued, &self.indexes)
        };
        let client = &cluster.client;
        requests::overlap(&mut next_wave, &|items| bulk::send(client, items, &names))
    }

    /// Refreshes, records the state, and then moves the aliases. A filter must never be ahead of
    /// what searches see, or of where a lost index would resume.
    fn show(&mut self, cluster: &OpenSearch, state: State, removals: &[TableId]) -> Result<()> {
        let moves_aliases = self.changes_what_is_shown(&state);
        if moves_aliases || !removals.is_empty() {
            let tables = std::mem::take(&mut self.unrefreshed).into_iter();
            let names: Vec<String> = tables.map(|table| cluster.names.index(table)).collect();
            for some in names.chunks(REFRESH_INDEXES_MAX) {
                cluster.client.refresh(&some.join(","))?;
            }
        }
        self.record(cluster, state)?;
        if moves_aliases {
            if let Some((_, since)) = &self.shown {
                // Pacing by --index-refresh: each move is a change of the cluster's state.
                std::thread::sleep(
                    cluster
                        .client
                        .access
                        .refresh
                        .saturating_sub(since.elapsed()),
                );
            }
            self.indexes.move_aliases(cluster, &self.recorded.state)?;
            self.shown = Some((self.recorded.state.clone(), Instant::now()));
        }
        Ok(())
    }

    fn changes_what_is_shown(&self, state: &State) -> bool {
        let position = state.checkpoint.position;
        // Nothing is shown during the first copy.
        if position == Position::default() {
            return false;
        }
        let Some((shown, _)) = &self.shown else {
            return true;
        };
        let shown_at = shown.checkpoint.position;
        let passes_writes = position > shown_at && !shown_at.covers(self.latest);
        let fates = |state: &State| -> Vec<_> {
            let hidden = state.hidden.0.iter();
            hidden.map(|(top, hidden)| (*top, hidden.fate)).collect()
        };
        passes_writes || fates(shown) != fates(state) || shown.tables != state.tables
    }

    fn record(&mut self, cluster: &OpenSearch, state: State) -> Result<()> {
        if state != self.recorded.state {
            self.recorded = cluster.write_state(state, self.recorded.version + 1)?;
        }
        Ok(())
    }
}

fn diverged(position: Position) -> Error {
    let cause = format!("the cluster is at {position}, which is not where this directory left it");
    Error::diverged(cause).remedy(
        "check --store and --index-prefix; or delete store.sqlite*, to go on from the cluster's \
         state as far as the journal allows",
    )
}

/// Clears what has been sent from the outbox, and marks the `damaged` tables stale.
fn clear(
    index: &IndexHandle,
    sequence: u64,
    last_id: VersionId,
    damaged: BTreeSet<TableId>,
) -> Result<()> {
    index.write(|store| {
        for id in damaged {
            let mut table = store.table(id)?.clone();
            warn!("the replica of {} is stale: {LOST_DOCUMENT}", table.name());
            table
                .stale
                .get_or_insert_with(|| Stale::new(Cause::Values, LOST_DOCUMENT));
            store.save_table(table)?;
        }
        store.clear_outbox(sequence, last_id)
    })
}

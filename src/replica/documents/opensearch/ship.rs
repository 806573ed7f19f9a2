//! Brings the cluster in sync with the version index, a round at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::bulk::{self, Destinations};
use super::cluster::{OpenSearch, Recorded};
use super::culprit;
use super::indexes::Indexes;
use super::losses;
use super::moves::Moves;
use super::plan::{Plan, Planner, serving};
use super::refill::{Retired, Step};
use super::restore::restore;
use super::state::State;
use crate::journal::Checkpoint;
use crate::replica::documents::published::Published;
use crate::replica::documents::store::Effort;
use crate::replica::index::{IndexHandle, Queued, Snapshot, VersionIndex};
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{Cause, Scope, Stale, Table, TableId, VersionId};
use crate::runtime::{failpoint, join};
use crate::types::{Component, Error, Position, Result};

/// How much of the outbox is read at once. One wave is sent while the next is made ready.
const WAVE_BYTES: u64 = 3 << 20;
/// The indexes to one refresh. Their names are in a request's first line, which may have 4 kB.
const REFRESH_INDEXES_MAX: usize = 30;
/// For how long the refills may keep the next round waiting.
const STEP_TIME: Duration = Duration::from_millis(500);
/// A table's stale mark, which is stored.
const LOST_DOCUMENT: &str = "the cluster has lost a document";

/// What the shipper knows of the cluster. After an error it is dropped, and read afresh.
pub struct Session {
    indexes: Indexes,
    recorded: Recorded,
    /// The outbox has nothing up to this number.
    cleared: u64,
    moves: Moves,
    /// When this session last moved an alias.
    moved: Option<Instant>,
    /// The tables with writes that searches may not see yet.
    unrefreshed: BTreeSet<TableId>,
    /// Whether this session has compared the mappings with the tables.
    has_planned: bool,
    /// The table whose refill had the last step. They take turns.
    stepped: TableId,
    retired: Retired,
}

impl Session {
    /// Reads the cluster, and restores the version index from it if that is empty.
    pub fn open(cluster: &OpenSearch, index: &IndexHandle, published: &Published) -> Result<Self> {
        let recorded = if index.checkpoint() == Checkpoint::default() {
            restore(cluster, index)?
        } else {
            let recorded = cluster.claim()?;
            if losses::is_lost(&recorded.state, published) {
                return Err(lost(&cluster.names.state()));
            }
            let possible = published.progress().durable()..=index.checkpoint();
            if !possible.contains(&recorded.state.checkpoint)
                && !(recorded.state).precedes_rebase_of(&index.snapshot(Scope::NoTable)?)
            {
                return Err(diverged(recorded.state.checkpoint.position));
            }
            recorded
        };
        let indexes = Indexes::load(cluster)?;
        let is_kept = |table: &&Table| index.writer.lock().table(table.id).is_ok();
        if let Some(table) = losses::lost_tables(&recorded.state, &indexes).find(is_kept) {
            return Err(lost(&format!("of {}", table.name())));
        }
        let now = index.snapshot(Scope::NoTable)?;
        let tables = || indexes.ids().map(|id| id.table);
        Ok(Self {
            moves: Moves::unknown(tables(), now.hidden(), now.checkpoint().position),
            moved: None,
            unrefreshed: tables().collect(),
            indexes,
            recorded,
            cleared: 0,
            has_planned: false,
            stepped: TableId::default(),
            retired: Retired::default(),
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
        if self.recorded.state.precedes_rebase_of(&snapshot) {
            let state = self.recorded.state.rebased(&snapshot)?;
            let tables = state.tables.keys().copied();
            self.moves = Moves::unknown(tables, &state.hidden, state.checkpoint.position);
            self.record(cluster, state)?;
        }
        let tables: Vec<&Table> = snapshot.unexpired_tables().collect();
        let mut removals = snapshot.tables_with_removals()?;
        removals.retain(|id| tables.binary_search_by_key(id, |table| table.id).is_ok());
        self.plan(cluster, &snapshot, &tables, &removals)?;
        let state = State::of(&snapshot, &self.recorded.state)?;
        for table in &tables {
            for shaped in state
                .plans
                .get(&table.id)
                .iter()
                .flat_map(|it| it.written())
            {
                self.indexes.provide(cluster, table, shaped)?;
            }
        }
        // Or a late repeat of a creation would bring a removed version back.
        self.indexes.route(cluster, &state.plans, &removals)?;
        let damaged = self.send(cluster, index, &snapshot, &tables)?;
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
            let advanced = shown.and_then(|()| {
                let state = &self.recorded.state;
                self.retired
                    .sweep(cluster, &mut self.indexes, &state.plans)?;
                published.advance(checkpoint, self.retired.statuses(state))
            });
            advanced.and(clearing.map_or(Ok(()), join))
        })
    }

    /// Records what must be in the cluster before the round's writes are: the plans, and if
    /// anything is to be removed the horizon, as in the version index.
    fn plan(
        &mut self,
        cluster: &OpenSearch,
        snapshot: &Snapshot,
        tables: &[&Table],
        removals: &[TableId],
    ) -> Result<()> {
        let recorded = &self.recorded.state;
        let planner = Planner {
            overrides: &cluster.overrides,
            fields: &|id| self.indexes.get(id).map(|index| &index.fields),
            template: &|id| self.indexes.get(id)?.template.as_ref(),
            last_id: snapshot.last_id(),
            distrusts_mappings: !self.has_planned,
        };
        let mut plans = recorded.plans.clone();
        planner.update(&mut plans, tables);
        self.has_planned = true;
        for id in removals {
            if let Some(fill) = plans.get_mut(id).and_then(Plan::fill_mut) {
                fill.is_removing = true;
            }
        }
        let horizon = match removals {
            [] => recorded.horizon,
            _ => snapshot.horizon(),
        };
        if plans == recorded.plans && horizon == recorded.horizon {
            return Ok(());
        }
        let mut reached = None;
        for table in tables {
            let Some((old, new)) = recorded.plans.get(&table.id).zip(plans.get(&table.id)) else {
                continue;
            };
            let name = table.name();
            if let Some(id) = serving(&plans, table.id).filter(|id| id.number != old.serving.number)
            {
                cluster.client.refresh(&cluster.names.index(id))?;
                info!("the new index of {name} is filled");
                reached = Some("refill-switched");
            } else if let Some(refill) = &new.refill
                && new.last_number != old.last_number
            {
                info!("filling a new index for {name}: {}", refill.reason);
                reached = Some("refill-planned");
            }
        }
        let planned = State {
            horizon,
            plans,
            ..recorded.clone()
        };
        self.record(cluster, planned)?;
        reached.into_iter().for_each(failpoint::hold);
        Ok(())
    }

    /// Sends the snapshot's outbox. Returns the tables that turned out to lack a document.
    fn send(
        &mut self,
        cluster: &OpenSearch,
        index: &IndexHandle,
        snapshot: &Snapshot,
        tables: &[&Table],
    ) -> Result<BTreeSet<TableId>> {
        let names: BTreeMap<TableId, String> = tables
            .iter()
            .map(|table| (table.id, table.name().to_string()))
            .collect();
        let mut destinations =
            Destinations::new(&self.indexes, tables, &self.recorded.state.plans)?;
        let position = snapshot.checkpoint().position;
        let mut after = 0;
        let mut next_wave = || loop {
            let mut queued = snapshot.queued(after, WAVE_BYTES)?;
            let Some(last) = queued.last() else {
                return Ok(Vec::new());
            };
            after = last.write.sequence;
            queued.retain(|each| names.contains_key(&each.write.version.table));
            for Queued { write, .. } in &queued {
                self.moves.note(&write.version, snapshot.hidden(), position);
                self.unrefreshed.insert(write.version.table);
            }
            // An empty wave would be taken for the last.
            if !queued.is_empty() {
                return destinations.items(queued);
            }
        };
        let client = &cluster.client;
        culprit::overlap(index, &mut next_wave, &|items| {
            bulk::send(client, items, &names)
        })
    }

    /// Refreshes, records the state, and then moves the aliases. A filter must never be ahead of
    /// what searches see, or of where a lost index would resume.
    fn show(&mut self, cluster: &OpenSearch, state: State, removals: &[TableId]) -> Result<()> {
        let position = state.checkpoint.position;
        self.moves.retain(|table| state.tables.contains_key(&table));
        let mut due = BTreeSet::new();
        // Nothing is shown during the first copy.
        if position != Position::default() {
            due = self.moves.take_due(&state.hidden, position);
            due.extend(self.indexes.misplaced(&cluster.names, &state));
        }
        // A filter that is made from now on would take an unrefreshed stamp of that xid to count.
        let mut listed = self.recorded.state.hidden.0.keys();
        let forgets_xid = listed.any(|top| state.hidden.get(*top).is_none());
        if !due.is_empty() || !removals.is_empty() || forgets_xid {
            let tables = std::mem::take(&mut self.unrefreshed).into_iter();
            let ids = tables.filter_map(|table| serving(&state.plans, table));
            let names: Vec<String> = ids.map(|id| cluster.names.index(id)).collect();
            for some in names.chunks(REFRESH_INDEXES_MAX) {
                cluster.client.refresh(&some.join(","))?;
            }
        }
        self.record(cluster, state)?;
        if due.is_empty() {
            return Ok(());
        }
        if let Some(moved) = self.moved {
            // Pacing by --index-refresh: each move is a change of the cluster's state.
            let pace = cluster.client.access.refresh;
            std::thread::sleep(pace.saturating_sub(moved.elapsed()));
        }
        self.indexes
            .move_aliases(cluster, &self.recorded.state, &due)?;
        self.moved = Some(Instant::now());
        Ok(())
    }

    /// Copies some more of the tables that are being refilled. It must follow a round, which has
    /// created their indexes and shipped every version that they are to get by copying.
    pub fn step(&mut self, cluster: &OpenSearch, index: &IndexHandle) -> Result<Effort> {
        let deadline = Instant::now() + STEP_TIME;
        let snapshot = index.snapshot(Scope::AllTables)?;
        let mut tables: Vec<&Table> = snapshot.tables().filter(|table| !table.replaced).collect();
        tables.sort_by_key(|table| table.id <= self.stepped);
        let mut plans = self.recorded.state.plans.clone();
        let mut damaged = BTreeSet::new();
        let mut effort = Effort::Idle;
        for table in tables {
            let Some((source, fill)) =
                serving(&plans, table.id).zip(plans.get_mut(&table.id).and_then(Plan::fill_mut))
            else {
                continue;
            };
            if effort == Effort::Worked && Instant::now() >= deadline {
                break;
            }
            let source = cluster.names.index(source);
            if self.unrefreshed.remove(&table.id) {
                cluster.client.refresh(&source)?;
            }
            let step = Step {
                cluster,
                index,
                indexes: &self.indexes,
                snapshot: &snapshot,
                table,
                source: &source,
                deadline,
            };
            let stepped = step.run(fill)?;
            *fill = stepped.fill;
            damaged.extend(stepped.is_damaged.then_some(table.id));
            (effort, self.stepped) = (Effort::Worked, table.id);
        }
        drop(snapshot);
        if !damaged.is_empty() {
            index.write(|store| mark_damaged(store, damaged))?;
        }
        if effort == Effort::Worked {
            let recorded = self.recorded.state.clone();
            self.record(cluster, State { plans, ..recorded })?;
        }
        Ok(effort)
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
        "check --store and --index-prefix; or run `pgwake rebuild`, to go on from the cluster's \
         state",
    )
}

fn lost(which: &str) -> Error {
    let cause = format!("the cluster has lost the index {which}");
    Error::corrupt(Component::Store, cause).remedy("start pgwake again, which fills it anew")
}

/// Clears what has been sent from the outbox, and marks the `damaged` tables stale.
fn clear(
    index: &IndexHandle,
    sequence: u64,
    last_id: VersionId,
    damaged: BTreeSet<TableId>,
) -> Result<()> {
    index.write(|store| {
        mark_damaged(store, damaged)?;
        store.clear_outbox(sequence, last_id)
    })
}

fn mark_damaged(store: &mut VersionIndex, tables: BTreeSet<TableId>) -> Result<()> {
    for id in tables {
        // It may have been dropped since.
        let Some(table) = store.table(id).ok().filter(|it| it.dropped.is_none()) else {
            continue;
        };
        let mut table = table.clone();
        warn!("the replica of {} is stale: {LOST_DOCUMENT}", table.name());
        let lost = || Stale::new(Cause::Values, LOST_DOCUMENT);
        table.stale.get_or_insert_with(lost);
        store.save_table(table)?;
    }
    Ok(())
}

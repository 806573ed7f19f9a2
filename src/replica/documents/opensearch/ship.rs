//! Brings the cluster level with the local index, a round at a time.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tracing::warn;

use super::bulk;
use super::cluster::OpenSearch;
use super::indexes::Indexes;
use super::requests;
use super::restore::restore;
use super::state::{self, State};
use crate::journal::{Checkpoint, Progress};
use crate::replica::index::{Snapshot, StoreHandle};
use crate::replica::maintenance::StoreSnapshot;
use crate::replica::mvcc::{Scope, Table, TableId, VersionId};
use crate::runtime::{Shutdown, files, join};
use crate::types::{Error, Lsn, Position, Result};

/// Of the outbox. One wave is sent while the next is made ready.
const WAVE_BYTES: u64 = 3 << 20;

pub struct Shipper {
    pub cluster: Arc<OpenSearch>,
    /// How far searches see, which is also where a lost index would resume.
    pub progress: Progress,
    checkpoint_path: PathBuf,
    /// `None` until the cluster has been looked at, and again after any fault.
    session: Mutex<Option<Session>>,
}

struct Session {
    indexes: Indexes,
    recorded: State,
    version: u64,
    /// The outbox has nothing up to this number.
    cleared: u64,
    /// What the aliases show, and since when.
    shown: Option<(State, Instant)>,
    /// The latest place at which a shipped write takes effect. The aliases need not move until they can pass it.
    latest: Lsn,
    unrefreshed: BTreeSet<TableId>,
}

impl Shipper {
    pub fn load_checkpoint(path: &std::path::Path) -> Result<Checkpoint> {
        Ok(files::load(path, state::VERSION)?.unwrap_or_default())
    }

    pub fn new(cluster: OpenSearch, checkpoint_path: PathBuf) -> Result<Self> {
        Ok(Self {
            cluster: Arc::new(cluster),
            progress: Progress::new(Self::load_checkpoint(&checkpoint_path)?),
            checkpoint_path,
            session: Mutex::default(),
        })
    }

    /// Ships whatever apply does. `applied` is its progress in the local index.
    pub fn follow(
        &self,
        store: &StoreHandle,
        applied: &Progress,
        shutdown: &Shutdown,
    ) -> Result<()> {
        let mut shipped = None;
        loop {
            // Apply can fill the outbox without moving its checkpoint, when it undoes staged work.
            let has_work = async {
                tokio::select! {
                    now = applied.when(|now| now.is_finished || Some(now.reached) != shipped) => Some(now),
                    () = store.outbox_is_full() => None,
                }
            };
            let Some(now) = shutdown.wait(has_work) else {
                return Ok(());
            };
            self.ship(store)?;
            if now.is_some_and(|now| now.is_finished) {
                self.progress.finish();
                return Ok(());
            }
            shipped = now.map(|now| now.reached);
        }
    }

    /// One round. The first also builds a lost index again, so apply must wait for it.
    pub fn ship(&self, store: &StoreHandle) -> Result<()> {
        let mut kept = self.session.lock();
        self.cluster.client.retry(|| {
            let mut session = kept.take().map_or_else(|| self.open(store), Ok)?;
            self.round(store, &mut session)?;
            *kept = Some(session);
            Ok(())
        })
    }

    fn open(&self, store: &StoreHandle) -> Result<Session> {
        let is_lost = store.writer.lock().checkpoint() == Checkpoint::default();
        let (recorded, version) = if is_lost {
            restore(&self.cluster, store)?
        } else {
            self.cluster.claim()?
        };
        if !is_lost
            && !(self.progress.durable()..=store.writer.lock().checkpoint())
                .contains(&recorded.checkpoint)
        {
            return Err(Error::halt(format!("the cluster is at {}, which is not where this directory left it", recorded.checkpoint.position))
                .remedy("check --store and --index-prefix; or delete store.sqlite*, to go on from the cluster's state as far as the journal allows"));
        }
        let indexes = Indexes::load(&self.cluster)?;
        if let Some((_, table)) = recorded
            .tables
            .iter()
            .find(|(id, _)| !indexes.0.contains_key(&TableId(**id)))
        {
            return Err(Error::halt(format!("the cluster has lost the index of {}", table.name())).remedy(
                format!(
                    "delete the index {} and store.sqlite*, to have the store built again from the journal",
                    self.cluster.names.state()
                ),
            ));
        }
        // An earlier run may have shipped part of a transaction, so the next step forward moves the aliases.
        let latest = store.writer.lock().checkpoint().position.first_uncovered();
        Ok(Session {
            unrefreshed: indexes.0.keys().copied().collect(),
            indexes,
            recorded,
            version,
            cleared: 0,
            shown: None,
            latest,
        })
    }

    fn round(&self, store: &StoreHandle, session: &mut Session) -> Result<()> {
        let snapshot = store.snapshot(Scope::AllTables)?;
        let state = State::of(&snapshot, &session.recorded)?;
        snapshot
            .tables()
            .try_for_each(|table| session.indexes.provide(&self.cluster, table))?;
        let removals = snapshot.tables_with_removals()?;
        if !removals.is_empty() && session.recorded.horizon != state.horizon {
            // Before anything is removed, as in the local index.
            self.record(
                session,
                State {
                    horizon: state.horizon,
                    ..session.recorded.clone()
                },
            )?;
        }
        // A late repeat of a creation would bring a removed version back.
        session.indexes.change_doors(&self.cluster, &removals)?;
        let damaged = self.send(&snapshot, session)?;
        drop(snapshot);
        let (sequence, last) = (state.sequence, VersionId(state.last_id));
        // Side by side: clearing waits for apply's turn to end, and the cluster should not idle meanwhile.
        std::thread::scope(|scope| {
            let cleared = (sequence != session.cleared)
                .then(|| scope.spawn(move || clear(store, sequence, last, damaged)));
            session.cleared = sequence;
            let published = self.publish(session, state, !removals.is_empty());
            published.and(cleared.map_or(Ok(()), join))
        })
    }

    /// Returns the tables that lack a document.
    fn send(&self, snapshot: &Snapshot, session: &mut Session) -> Result<BTreeSet<TableId>> {
        let names: Vec<(TableId, String)> = snapshot
            .tables()
            .map(|table| (table.id, table.name().to_string()))
            .collect();
        let name = |id: TableId| {
            names
                .iter()
                .find(|(each, _)| *each == id)
                .map(|(_, name)| name.clone())
                .unwrap_or_default()
        };
        let mut after = 0;
        let mut next_wave = || {
            let queued = snapshot.queued(after, WAVE_BYTES)?;
            for write in &queued {
                after = write.sequence;
                session.latest = write
                    .version
                    .xmax
                    .iter()
                    .fold(session.latest.max(write.version.xmin.at), |latest, xmax| {
                        latest.max(xmax.at)
                    });
                session.unrefreshed.insert(write.version.table);
            }
            bulk::items(queued, &session.indexes)
        };
        let client = &self.cluster.client;
        requests::overlap(&mut next_wave, &|items| bulk::send(client, items, &name))
    }

    fn record(&self, session: &mut Session, state: State) -> Result<()> {
        if state != session.recorded {
            session.version += 1;
            self.cluster.write_state(&state, session.version)?;
            session.recorded = state;
        }
        Ok(())
    }

    /// Refresh, then the state, then the aliases: a filter must never be ahead of what searches see, or of where we would resume.
    fn publish(&self, session: &mut Session, state: State, has_removed: bool) -> Result<()> {
        let (checkpoint, position) = (state.checkpoint, state.checkpoint.position);
        let moves = position > Position::default()
            && session.shown.as_ref().is_none_or(|(shown, _)| {
                let passes_writes = position > shown.checkpoint.position
                    && !shown.checkpoint.position.covers(session.latest);
                let decided = |state: &State| {
                    state
                        .hidden
                        .iter()
                        .map(|(top, hidden)| (*top, hidden.fate))
                        .collect::<Vec<_>>()
                };
                passes_writes || decided(shown) != decided(&state) || shown.tables != state.tables
            });
        if moves || has_removed {
            let names: Vec<String> = std::mem::take(&mut session.unrefreshed)
                .into_iter()
                .map(|table| self.cluster.names.index(table))
                .collect();
            // A request's first line may have 4 kB.
            names
                .chunks(30)
                .try_for_each(|some| self.cluster.client.refresh(&some.join(",")))?;
        }
        self.record(session, state)?;
        if moves {
            if let Some((_, since)) = &session.shown {
                std::thread::sleep(
                    self.cluster
                        .client
                        .access
                        .refresh
                        .saturating_sub(since.elapsed()),
                );
            }
            session.indexes.show(&self.cluster, &session.recorded)?;
            session.shown = Some((session.recorded.clone(), Instant::now()));
        }
        if checkpoint != self.progress.durable() {
            files::save(&self.checkpoint_path, state::VERSION, &checkpoint)?;
            self.progress.set(checkpoint, checkpoint);
        }
        Ok(())
    }
}

fn clear(
    store: &StoreHandle,
    sequence: u64,
    last: VersionId,
    damaged: BTreeSet<TableId>,
) -> Result<()> {
    store.write(|store| {
        for id in damaged {
            let table = store.table(id)?.clone();
            warn!(
                "the replica of {} is stale: the cluster has lost a document",
                table.name()
            );
            store.save_table(Table {
                stale: table
                    .stale
                    .clone()
                    .or(Some("the cluster has lost a document".into())),
                ..table
            })?;
        }
        store.clear_outbox(sequence, last)
    })
}

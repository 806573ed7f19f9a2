//! The journal and the state of its readers.

use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use crate::backfill::BackfillStatus;
use crate::capture::{CaptureStats, ConnectionState};
use crate::clog::Clog;
use crate::datadir::{DataDir, Manifest, Phase, pins};
use crate::dead_letter::Letters;
use crate::feed;
use crate::journal::{Cursor, Journal, JournalState, Progress};
use crate::replica::vacuum::{Activities, Hold, Holder};
use crate::replica::{Replica, Scope, Snapshot};
use crate::runtime::{Shutdown, Stages};
use crate::types::{Error, Position, Result, Stage};

/// What the stages and the commands share. Whoever opens it holds the directory's file lock.
pub struct OpenState {
    pub directory: DataDir,
    pub journal: Journal,
    pub clog: Mutex<Clog>,
    pub clog_progress: Progress,
    pub replica: Option<Replica>,
    pub feed_progress: Option<Progress>,
    pub feed_backlog: feed::Backlog,
    pub delivered: feed::Delivered,
    /// Capture's connection. `None` while nothing runs.
    pub connection: Mutex<Option<ConnectionState>>,
    pub capture_stats: Mutex<CaptureStats>,
    pub backfill_status: BackfillStatus,
    pub vacuum_activities: Activities,
    /// Counts the steps of `Clearing`.
    pub clearing_steps: watch::Sender<u64>,
    pub stages: Stages,
    pub letters: Letters,
    /// The run's.
    pub shutdown: Shutdown,
    /// The feed takes old rows from the store, and so holds the horizon back.
    full_rows: bool,
    /// The deletes that consumers are owed come from this store, and so hold the horizon back.
    sends_deletes: bool,
    /// Last, so that it is dropped once the files above are closed.
    on_close: Option<oneshot::Sender<()>>,
}

impl OpenState {
    pub fn open(
        directory: &DataDir,
        manifest: &Manifest,
        journal: Journal,
        recovered: &JournalState,
        shutdown: Shutdown,
    ) -> Result<Self> {
        let start = Cursor {
            batch: journal.start(),
            offset: 0,
        };
        let clog = Clog::open(&directory.clog(), start)?;
        let letters = Letters::for_stages(&directory.dead_letters());
        let open_replica = || Replica::open(directory.stores(), manifest.full_rows);
        let open_feed = || feed::load_checkpoint(&directory.feed_checkpoint()).map(Progress::new);
        // A copy of the journal has the same tables, but another process acts on them.
        let is_captured_here = manifest.has_capture && manifest.phase != Phase::Dropped;
        let backfill_status = BackfillStatus::default();
        if is_captured_here {
            backfill_status.set_behind(recovered.tables.values());
        }
        Ok(Self {
            directory: directory.clone(),
            journal,
            clog_progress: Progress::new(clog.checkpoint()),
            clog: Mutex::new(clog),
            replica: manifest.has_store.then(open_replica).transpose()?,
            feed_progress: manifest.has_feed.then(open_feed).transpose()?,
            feed_backlog: feed::Backlog::default(),
            delivered: feed::Delivered::default(),
            connection: Mutex::default(),
            capture_stats: Mutex::default(),
            backfill_status,
            vacuum_activities: Activities::default(),
            clearing_steps: watch::Sender::default(),
            stages: stages_of(directory, manifest, &shutdown)?,
            letters,
            shutdown,
            full_rows: manifest.full_rows,
            sends_deletes: is_captured_here,
            on_close: None,
        })
    }

    /// Resolves once the last user has let go of this state, and its files are closed. The file
    /// lock must be held until then.
    pub fn closed(&mut self) -> impl Future<Output = ()> + use<> {
        let (sender, dropped) = oneshot::channel();
        self.on_close = Some(sender);
        async { _ = dropped.await }
    }

    pub fn set_connection(&self, connection: ConnectionState) {
        *self.connection.lock() = Some(connection);
    }

    pub fn snapshot(&self, scope: Scope) -> Result<Snapshot> {
        let none = || {
            Error::precondition("this process keeps no replica")
                .remedy("run it with --store sqlite")
        };
        self.replica.as_ref().ok_or_else(none)?.snapshot(scope)
    }

    /// The journal's readers in this directory.
    pub fn readers(&self) -> impl Iterator<Item = (Stage, &Progress)> {
        let clog = Some((Stage::Clog, &self.clog_progress));
        let apply = self
            .replica
            .as_ref()
            .map(|replica| (Stage::Apply, replica.progress()));
        let feed = self
            .feed_progress
            .as_ref()
            .map(|progress| (Stage::Feed, progress));
        [clog, apply, feed].into_iter().flatten()
    }

    /// Everyone who keeps the horizon from passing a position.
    pub fn holds(&self) -> Vec<Hold> {
        let hold = |stage: Stage, position: Position| Hold {
            holder: Holder::Stage { stage },
            position,
        };
        let takes_old_rows = self.full_rows && !self.stages.is_detached(Stage::Feed);
        let feed = self.feed_progress.iter().filter(|_| takes_old_rows);
        let feed = feed.map(|progress| hold(Stage::Feed, progress.durable().position));
        // Searches are readers too, at the position that the aliases show.
        let searches = self.replica.iter().filter_map(Replica::held_at);
        let searches = searches.map(|position| hold(Stage::Apply, position));
        let keys = self.journal.outstanding().keys_needed_from;
        let keys = keys.filter(|_| self.sends_deletes);
        feed.chain(searches)
            .chain(keys.map(|position| hold(Stage::Backfill, position)))
            .chain(pins::holds(&self.directory))
            .collect()
    }
}

/// The directory's stages, under the orders that it remembers.
fn stages_of(directory: &DataDir, manifest: &Manifest, run: &Shutdown) -> Result<Stages> {
    let (stages, orders) = (Stages::default(), directory.orders()?);
    for stage in manifest.stages() {
        let needs: &[Stage] = match stage {
            Stage::Feed if manifest.full_rows => &[Stage::Apply],
            Stage::Backfill => &[Stage::Capture],
            Stage::Autovacuum => &[Stage::Apply],
            _ => &[],
        };
        let order = orders.get(&stage).copied().unwrap_or_default();
        stages.add(stage, order, needs, run);
    }
    Ok(stages)
}

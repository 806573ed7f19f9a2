//! The replica as the rest of the pipeline sees it, wherever its rows are.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use tracing::info;

use super::apply;
use super::config::{Documents, StoreConfig};
use super::documents::inline::Inline;
use super::documents::{DocumentStore, Effort, Expunction, Published, RefillStatus, Role};
use super::files::StoreFiles;
use super::index::{IndexHandle, Placement, RowSource, Snapshot};
use super::maintenance::{Action, Maintenance, Step, StoreSnapshot};
use super::mvcc::{Epoch, Gap, Scope, TableId, Version};
use super::rebase::Rebase;
use super::replace::Wanted;
use crate::journal::{Checkpoint, Checkpoints, Journal, JournalState, Membership, Progress};
use crate::row::{Relation, TableOid};
use crate::runtime::{Shutdown, failpoint, join};
use crate::types::{Error, ErrorKind, Mark, Position, Result, Timestamp, Xid};

/// The most time between two rounds while a refill has only to wait.
const REFILL_IDLE_TIME: Duration = Duration::from_millis(200);

/// An open version index, and the document store over it.
pub struct Replica {
    index: IndexHandle,
    /// `Inline` until `connect`, which is enough to read the index itself.
    documents: Arc<dyn DocumentStore>,
    /// How far the version index is.
    applied: Progress,
    /// How far the document store's readers see.
    published: Published,
    files: StoreFiles,
    /// Empty until `connect`.
    pipeline_id: String,
}

impl Replica {
    pub fn open(files: StoreFiles, full_rows: bool) -> Result<Self> {
        let slot = files.current();
        let index = IndexHandle::open(&slot.index(), full_rows)?;
        index.writer.lock().letters = files.letters();
        let applied = Progress::new(index.checkpoint());
        let placement = index.writer.lock().placement();
        Ok(Self {
            published: Published::open(placement, &applied, slot.shipped())?,
            files,
            pipeline_id: String::new(),
            documents: Arc::new(Inline),
            index,
            applied,
        })
    }

    /// Says where the rows are, which whoever writes must do first. With a `shutdown`, a server
    /// that is away is waited for until then.
    pub fn connect(
        &mut self,
        config: &StoreConfig,
        pipeline_id: &str,
        shutdown: Option<&Shutdown>,
    ) -> Result<()> {
        let role = shutdown.map_or(Role::Command, Role::Pipeline);
        self.documents = config.connector().connect(pipeline_id, role)?;
        let placement = self.documents.placement();
        self.published = Published::open(placement, &self.applied, self.published.path().into())?;
        self.pipeline_id = pipeline_id.into();
        let mut index = self.index.writer.lock();
        index.set_placement(placement)?;
        match config.location().filter(|_| shutdown.is_some()) {
            Some(location) => index.set_location(location),
            None => Ok(()),
        }
    }

    /// Apply's progress as readers see it.
    pub fn progress(&self) -> &Progress {
        self.published.progress()
    }

    /// Apply's progress in the version index itself, where the old rows are.
    pub fn applied(&self) -> &Progress {
        &self.applied
    }

    /// The tables that searches see in an older shape, or that still have their old index.
    pub fn refills(&self) -> Vec<RefillStatus> {
        self.published.refills()
    }

    /// Resolves once there is no refill, which may be at once.
    pub async fn refilled(&self) {
        self.published.when_refills(false).await;
    }

    /// Resolves once no table lacks rows for want of a fill. Says whether any did.
    pub async fn filled(&self) -> Result<bool> {
        let mut has_waited = false;
        loop {
            let seen = self.applied.reached();
            if self.snapshot(Scope::NoTable)?.attachment().gaps.is_empty() {
                return Ok(has_waited);
            }
            has_waited = true;
            self.applied.when(|now| now.reached != seen).await;
        }
    }

    /// The position that a server shows to its readers. They have no snapshot of the index, so
    /// the horizon must not pass it.
    pub fn held_at(&self) -> Option<Position> {
        match self.documents.placement() {
            Placement::Inline => None,
            Placement::External => Some(self.progress().durable().position),
        }
    }

    /// The replica as it is now. It takes no lock that apply holds.
    pub fn snapshot(&self, scope: Scope) -> Result<Snapshot> {
        let mut snapshot = self.index.snapshot(scope)?;
        snapshot.read_rows_from(self.documents.clone());
        Ok(snapshot)
    }

    /// What vacuum works on.
    pub fn maintenance(&self) -> impl Maintenance + '_ {
        Publishing(self)
    }

    /// Removes the documents of a table that pgwake did not write. It blocks.
    pub fn remove_strays(&self, documents: &Documents, oid: TableOid) -> Result<()> {
        let snapshot = self.index.snapshot(Scope::Table(oid))?;
        let table = snapshot.tables().next().map(|table| table.id);
        drop(snapshot);
        table.map_or(Ok(()), |id| documents.0.remove_strays(&self.index, id))
    }

    /// After a full vacuum, removes what the server and the log still have of removed rows, and
    /// notes that the store is cleared up to `position`. Says whether it could, or must be called
    /// again.
    pub fn finish_clearing(&self, position: Position, progress: &mut Expunction) -> Result<bool> {
        Ok(self.documents.expunge(progress)? && self.index.note_cleared(position)?)
    }

    /// Forgets what a failed `follow` may have left in memory, before another.
    pub fn reset(&self) -> Result<()> {
        let mut index = self.index.writer.lock();
        index.take_prefetched();
        index.roll_back()
    }

    /// The apply stage. It returns at `until`, at a shutdown, or with an error. A shutdown that
    /// finds it waiting for a server ends it with `Cancelled`.
    pub fn follow(
        &self,
        journal: &Journal,
        until: Option<Position>,
        shutdown: &Shutdown,
    ) -> Result<()> {
        // Before apply starts, since the first round restores a lost index.
        self.recover()?;
        let epoch = self.files.epoch()?;
        self.catch_up_with_history(journal, epoch, shutdown)?;
        let rows: Arc<dyn RowSource> = self.documents.clone();
        let apply = || loop {
            apply::attach(&self.index, journal, epoch, shutdown)?;
            match apply::follow(&self.index, &rows, journal, &self.applied, until, shutdown) {
                // A store that went back was trimmed past before the trimmer had heard of that.
                Err(error)
                    if error.kind == ErrorKind::NotFound
                        && !journal.can_resume(self.index.checkpoint())? => {}
                outcome => return outcome,
            }
        };
        let ship = || match self.documents.placement() {
            Placement::Inline => Ok(()),
            Placement::External => self.ship(shutdown),
        };
        let retire = || (self.files).retire_former(&self.pipeline_id, self.progress(), shutdown);
        std::thread::scope(|scope| {
            let shipper = scope.spawn(|| shutdown.request_on_failure(ship));
            let retirer = scope.spawn(|| shutdown.request_on_failure(retire));
            let applied = shutdown.request_on_failure(apply);
            let shipped = join(shipper).and(join(retirer));
            // The failure of one cancels the other, and it is the failure that must be reported.
            if applied.as_ref().is_err_and(Error::is_cancelled) {
                shipped.and(applied)
            } else {
                applied.and(shipped)
            }
        })
    }

    /// Makes the index and the documents agree, whichever of them has lost something.
    fn recover(&self) -> Result<()> {
        self.documents
            .write_off_losses(&self.index, &self.published)?;
        self.publish()
    }

    /// Rebases a store that was away when the directory began a new journal.
    fn catch_up_with_history(
        &self,
        journal: &Journal,
        epoch: Epoch,
        shutdown: &Shutdown,
    ) -> Result<()> {
        let history = self.index.writer.lock().attachment().epoch.history;
        if [0, history].contains(&epoch.history) || self.index.checkpoint() == Checkpoint::default()
        {
            return Ok(());
        }
        let is_described = |state: &JournalState| {
            let mut tables = state.tables.values();
            tables.all(|table| table.shape.is_some() || table.membership != Membership::Published)
        };
        let state = apply::join_point(journal, shutdown, is_described)?.state;
        let tables = state.tables.into_values();
        let tables = tables.filter(|table| table.membership != Membership::Dropped);
        let shapes = Vec::from_iter(tables.filter_map(|table| table.shape));
        self.rebase(&shapes, epoch.history, Some(Gap::Outdated), shutdown)
    }

    fn rebase(
        &self,
        shapes: &[Arc<Relation>],
        history: u64,
        gap: Option<Gap>,
        shutdown: &Shutdown,
    ) -> Result<()> {
        info!("carrying the store's rows over to the new journal");
        let rebase = Rebase {
            index: &self.index,
            rows: self.documents.clone(),
            publish: &|| self.publish(),
            check: &|| match shutdown.is_requested() {
                true => Err(Error::cancelled("the store was being carried over")),
                false => Ok(()),
            },
            shapes,
        };
        rebase.freeze()?;
        // First, since the old journal's addresses would let the new one be trimmed. Inline rows
        // have one progress for both, so `advance` then writes no file for them.
        let start = Checkpoint::default();
        self.applied.set(start, start);
        self.published.advance(start, self.refills())?;
        self.index
            .write(|store| rebase.renumber(store, history, gap))?;
        failpoint::hold("store-rebased");
        self.publish()
    }

    /// The shipper: publishes whatever apply commits, with a step of the refills between each two
    /// rounds. It returns once apply and the refills have finished, or at a shutdown.
    fn ship(&self, shutdown: &Shutdown) -> Result<()> {
        let mut shipped = None;
        loop {
            let has_news = |now: &Checkpoints| Some(now.reached) != shipped;
            if !self.refills().is_empty() && self.documents.refill(&self.index)? == Effort::Idle {
                shutdown.wait_at_most(REFILL_IDLE_TIME, self.applied.when(has_news));
            }
            let moved = self.applied.when(|now| now.is_finished || has_news(now));
            let has_work = async {
                tokio::select! {
                    biased;
                    now = moved => Some(now),
                    // Undoing staged work can fill the outbox without moving the checkpoint.
                    () = self.index.outbox_is_full() => None,
                    () = self.published.when_refills(true) => None,
                }
            };
            let Some(applied) = shutdown.wait(has_work) else {
                return Ok(());
            };
            self.publish()?;
            if applied.is_some_and(|applied| applied.is_finished) && self.refills().is_empty() {
                self.progress().finish();
                return Ok(());
            }
            shipped = applied.map(|applied| applied.reached).or(shipped);
        }
    }

    fn publish(&self) -> Result<()> {
        self.documents.publish(&self.index, &self.published)
    }
}

/// Carries the directory's store over to a new journal, which it then reads from the start. It
/// keeps the rows that were visible, frozen at LSN 0, and nothing of the past. Tables and columns
/// are matched with `shapes` by name, and a table that is not among those is removed.
///
/// The new journal must begin with no copy. Unless that has each table repaired, the store asks by
/// itself to be compared. No store may be open. After a kill it can be called again, until apply
/// has read any of that journal. It blocks, and waits for a server that is away. Any other store of
/// the pipeline, as when `config` is `None`, is carried over and compared once it next attaches.
pub fn rebase_store(
    files: StoreFiles,
    config: Option<&StoreConfig>,
    pipeline_id: &str,
    shapes: &[Arc<Relation>],
    is_repaired: bool,
    shutdown: &Shutdown,
) -> Result<()> {
    let epoch = files.change_epoch(|epoch| epoch.history = fastrand::u64(1..1 << 53))?;
    let Some(config) = config else { return Ok(()) };
    files.arrange(&Wanted {
        config,
        pipeline_id,
        last: None,
    })?;
    let mut replica = Replica::open(files, false)?;
    replica.connect(config, pipeline_id, Some(shutdown))?;
    replica.recover()?;
    // An empty store joins the new journal like any other.
    if replica.index.checkpoint() == Checkpoint::default() {
        return Ok(());
    }
    let gap = (!is_repaired).then_some(Gap::Outdated);
    replica.rebase(shapes, epoch.history, gap, shutdown)
}

/// Vacuum's access to the replica. It decides in the index, and each removal is published before
/// the next step: an xid must not leave the hidden list while a server still has its versions.
struct Publishing<'a>(&'a Replica);

impl Maintenance for Publishing<'_> {
    fn store_snapshot(&self, scope: Scope) -> Result<impl StoreSnapshot> {
        self.0.index.store_snapshot(scope)
    }

    fn set_horizon(&self, horizon: Mark) -> Result<()> {
        self.0.index.set_horizon(horizon)
    }

    fn act(&self, found: &[(Version, Action)], show: impl Fn(Step)) -> Result<Vec<bool>> {
        let done = self.0.index.act(found, show)?;
        self.0.publish()?;
        Ok(done)
    }

    fn forget(&self, tops: &[Xid]) -> Result<()> {
        self.0.index.forget(tops)?;
        self.0.publish()
    }

    fn remove_tables(&self, tables: &[TableId]) -> Result<()> {
        self.0.index.remove_tables(tables)?;
        self.0.publish()
    }

    fn freeze(&self, tables: &[TableId], xmin: Xid, vacuumed: Option<Timestamp>) -> Result<()> {
        self.0.index.freeze(tables, xmin, vacuumed)
    }

    fn truncate(&self, may_continue: impl Fn() -> bool) -> Result<u64> {
        self.0.index.truncate(may_continue)
    }

    fn analyze(&self) -> Result<()> {
        self.0.index.analyze()
    }

    fn rewrite(&self, show: impl Fn(u64, u64) -> ControlFlow<()> + Sync) -> Result<u64> {
        self.0.documents.compact()?;
        self.0.index.rewrite(show)
    }
}

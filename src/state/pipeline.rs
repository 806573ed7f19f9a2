//! Waiting for a running pipeline to catch up with its source.

use std::sync::Arc;

use super::clearing;
use super::open::OpenState;
use crate::backfill::{BackfillHandle, BackfillRequest};
use crate::capture::MarkRequests;
use crate::journal::Tail;
use crate::types::{Error, Position, Result, Stage};

/// Apply may find a table stale again as its job ends. Under some loads it always does.
const SETTLING_ROUNDS: usize = 3;

/// Which of the journal's readers a wait is for.
#[derive(Clone, Copy)]
pub enum Readers {
    All,
    ClogAndApply,
    Clog,
}

impl Readers {
    fn include(self, stage: Stage) -> bool {
        match self {
            Self::All => true,
            Self::ClogAndApply => matches!(stage, Stage::Clog | Stage::Apply),
            Self::Clog => stage == Stage::Clog,
        }
    }
}

/// A handle on the running stages. A wait that needs a stage which has ended is `Cancelled`. One
/// that needs a paused or halted stage fails at once, as a `Precondition` that names it.
#[derive(Clone)]
pub struct Pipeline {
    pub state: Arc<OpenState>,
    pub marks: MarkRequests,
    /// `None` if capture runs elsewhere.
    pub backfills: Option<BackfillHandle>,
}

impl Pipeline {
    /// Awaits `work`, which needs `readers` and the `others`.
    pub async fn needing<T>(
        &self,
        readers: Readers,
        others: &[Stage],
        work: impl Future<Output = T>,
    ) -> Result<T> {
        let all = self.state.readers().map(|(stage, _)| stage);
        let readers = all.filter(|stage| readers.include(*stage));
        let needed: Vec<Stage> = readers.chain(others.iter().copied()).collect();
        self.state.stages.unless_in_the_way(&needed, work).await
    }

    /// Waits until `readers` have read a fresh mark, taken once capture had reached `position`.
    pub async fn catch_up(&self, position: Option<Position>, readers: Readers) -> Result<Position> {
        let marked = async {
            let tail = self.marks.request_mark().await?;
            match position.filter(|position| tail.position < *position) {
                Some(position) => self.captured(position).await,
                None => return Ok(tail),
            }
            self.marks.request_mark().await
        };
        let tail = self.needing(readers, &[Stage::Capture], marked).await??;
        self.read_up_to(tail, readers).await?;
        Ok(tail.position)
    }

    /// Like `catch_up`, and also for `request` and the rows that it journals.
    pub async fn carry_out(
        &self,
        mut request: BackfillRequest,
        position: Option<Position>,
        readers: Readers,
    ) -> Result<Position> {
        let Some(backfills) = &self.backfills else {
            if matches!(
                request,
                BackfillRequest::Settle(_) | BackfillRequest::SettleStore(_)
            ) {
                return self.settle_without_capture(position, readers).await;
            }
            return Err(Error::precondition("capture runs elsewhere")
                .remedy("give this command where capture runs"));
        };
        // First, because apply may find a table stale on its way there.
        let mut reached = self.catch_up(position, readers).await?;
        for _ in 0..SETTLING_ROUNDS {
            // A scheduler that only polls still answers those who only wait.
            let others: &[Stage] = match request {
                BackfillRequest::Settle(_) | BackfillRequest::SettleStore(_) => &[Stage::Capture],
                _ => &[Stage::Capture, Stage::Backfill],
            };
            let done = self.needing(readers, others, backfills.submit(request.clone()));
            if done.await?? < reached {
                break;
            }
            reached = self.catch_up(None, readers).await?;
            request = request.settle();
        }
        if matches!(
            (request, readers),
            (BackfillRequest::Settle(_), Readers::All)
        ) {
            // What keeps the store from being cleared is shown by `status`, and fails no wait.
            let tried = clearing::tried(&self.state);
            _ = self.needing(readers, &[Stage::Autovacuum], tried).await;
        }
        Ok(reached)
    }

    /// Where capture runs elsewhere, only the store's own fills can be waited for.
    async fn settle_without_capture(
        &self,
        position: Option<Position>,
        readers: Readers,
    ) -> Result<Position> {
        let reached = self.catch_up(position, readers).await?;
        match &self.state.replica {
            Some(replica) if self.needing(readers, &[], replica.filled()).await?? => {
                self.catch_up(None, readers).await
            }
            _ => Ok(reached),
        }
    }

    /// Waits until the journal is durable up to `position`.
    pub async fn captured(&self, position: Position) {
        self.state
            .journal
            .when(|tail| tail.position >= position)
            .await;
    }

    /// Waits until `readers` have done all that lies before `tail`.
    pub async fn read_up_to(&self, tail: Tail, readers: Readers) -> Result<()> {
        let read = async {
            let all: Vec<_> = self.state.readers().collect();
            for (stage, progress) in all {
                if readers.include(stage) {
                    progress
                        .when(|checkpoints| checkpoints.has_read(tail.end))
                        .await;
                }
            }
            if readers.include(Stage::Feed) {
                self.state.feed_backlog.cleared().await;
            }
            // Only searches see a table's old shape meanwhile, so our own readers need not wait.
            if let (Readers::All, Some(replica)) = (readers, &self.state.replica) {
                replica.refilled().await;
            }
        };
        self.needing(readers, &[], read).await
    }
}

//! Waiting for a running pipeline to catch up with its source.

use std::sync::Arc;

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

/// A handle on the running stages. A wait that needs a stage which has ended is `Cancelled`.
#[derive(Clone)]
pub struct Pipeline {
    pub state: Arc<OpenState>,
    pub marks: MarkRequests,
    /// `None` if capture runs elsewhere.
    pub backfills: Option<BackfillHandle>,
}

impl Pipeline {
    /// Waits until `readers` have read a fresh mark, taken once capture had reached `position`.
    pub async fn catch_up(&self, position: Option<Position>, readers: Readers) -> Result<Position> {
        let mut tail = self.marks.request_mark().await?;
        if let Some(position) = position.filter(|position| tail.position < *position) {
            self.captured(position).await;
            tail = self.marks.request_mark().await?;
        }
        self.read_up_to(tail, readers).await;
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
                return self.catch_up(position, readers).await;
            }
            return Err(Error::precondition("capture runs elsewhere")
                .remedy("give this command where capture runs"));
        };
        // First, because apply may find a table stale on its way there.
        let mut reached = self.catch_up(position, readers).await?;
        for _ in 0..SETTLING_ROUNDS {
            if backfills.submit(request.clone()).await? < reached {
                break;
            }
            reached = self.catch_up(None, readers).await?;
            request = request.settle();
        }
        Ok(reached)
    }

    /// Waits until the journal is durable up to `position`.
    pub async fn captured(&self, position: Position) {
        self.state
            .journal
            .when(|tail| tail.position >= position)
            .await;
    }

    /// Waits until `readers` have done all that lies before `tail`.
    pub async fn read_up_to(&self, tail: Tail, readers: Readers) {
        let all: Vec<_> = self.state.readers().collect();
        for (stage, progress) in all {
            if readers.include(stage) {
                progress
                    .when(|checkpoints| checkpoints.has_read(tail.end))
                    .await;
            }
        }
        // Only searches see a table's old shape meanwhile, so pgwake's own readers need not wait.
        if let (Readers::All, Some(replica)) = (readers, &self.state.replica) {
            replica.refilled().await;
        }
    }
}

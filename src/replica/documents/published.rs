//! How far a document store's readers see.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::journal::{Checkpoint, Progress};
use crate::replica::format::v2;
use crate::replica::index::Placement;
use crate::runtime::files;
use crate::types::Result;

/// A table that is getting a new index, as `status --json` shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RefillStatus {
    pub table: String,
    pub phase: RefillPhase,
    /// `None` once searches have the new index.
    pub reason: Option<String>,
    /// While it is copying: the versions that are done, and about how many there are.
    pub done: u64,
    pub all: u64,
}

/// Where a refill is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RefillPhase {
    /// Other tables come first.
    Waiting,
    Copying,
    /// Searches have the new index, and the old one is about to be deleted.
    Retiring,
}

impl std::fmt::Display for RefillStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { done, all, .. } = self;
        write!(f, "{} ", self.table)?;
        match self.phase {
            RefillPhase::Waiting => f.write_str("waits for a new index"),
            RefillPhase::Copying => write!(f, "has {done} of {all} versions in its new index"),
            RefillPhase::Retiring => f.write_str("has its new index, and still its old one"),
        }?;
        let mut reason = self.reason.iter();
        reason.try_for_each(|reason| write!(f, ": {reason}"))
    }
}

impl From<v2::RefillStatus> for RefillStatus {
    fn from(stored: v2::RefillStatus) -> Self {
        Self {
            table: stored.table,
            phase: match stored.phase {
                v2::RefillPhase::Waiting => RefillPhase::Waiting,
                v2::RefillPhase::Copying => RefillPhase::Copying,
                v2::RefillPhase::Retiring => RefillPhase::Retiring,
            },
            reason: stored.reason,
            done: stored.done,
            all: stored.all,
        }
    }
}

impl From<RefillStatus> for v2::RefillStatus {
    fn from(status: RefillStatus) -> Self {
        Self {
            table: status.table,
            phase: match status.phase {
                RefillPhase::Waiting => v2::RefillPhase::Waiting,
                RefillPhase::Copying => v2::RefillPhase::Copying,
                RefillPhase::Retiring => v2::RefillPhase::Retiring,
            },
            reason: status.reason,
            done: status.done,
            all: status.all,
        }
    }
}

/// The checkpoint that applications see. For an external store it is also where a lost index would
/// resume, so it is kept in `shipped.json` and the journal is not trimmed past it.
pub struct Published {
    progress: Progress,
    /// Kept there too, for `status` and `wait` while nothing runs.
    refills: watch::Sender<Vec<RefillStatus>>,
    path: PathBuf,
}

impl Published {
    /// Inline rows are visible as soon as they are `applied`, so they share that progress.
    pub fn open(placement: Placement, applied: &Progress, path: PathBuf) -> Result<Self> {
        let stored: Option<v2::Shipped> = match placement {
            Placement::Inline => None,
            Placement::External => files::load(&path, v2::SHIPPED_VERSION)?,
        };
        let (checkpoint, refills) = stored
            .map(|stored| (stored.checkpoint.into(), stored.refills))
            .unwrap_or_default();
        Ok(Self {
            progress: match placement {
                Placement::Inline => applied.clone(),
                Placement::External => Progress::new(checkpoint),
            },
            refills: watch::Sender::new(refills.into_iter().map(Into::into).collect()),
            path,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    pub fn refills(&self) -> Vec<RefillStatus> {
        self.refills.borrow().clone()
    }

    /// Resolves once there are refills, or none, as `any` says. That may be at once.
    pub async fn when_refills(&self, any: bool) {
        let mut refills = self.refills.subscribe();
        // The channel cannot close, since `self` has its sender.
        _ = refills.wait_for(|all| all.is_empty() != any).await;
    }

    /// Records that an external store durably has, and shows, all up to `checkpoint`, though the
    /// tables with `refills` may be in an older shape.
    pub fn advance(&self, checkpoint: Checkpoint, refills: Vec<RefillStatus>) -> Result<()> {
        if checkpoint == self.progress.durable() && refills == *self.refills.borrow() {
            return Ok(());
        }
        let stored = v2::Shipped {
            checkpoint: checkpoint.into(),
            refills: refills.iter().cloned().map(Into::into).collect(),
        };
        files::save(&self.path, v2::SHIPPED_VERSION, &stored)?;
        // First, since `wait` looks at them once it has seen the checkpoint.
        self.refills.send_replace(refills);
        self.progress.set(checkpoint, checkpoint);
        Ok(())
    }
}

//! What commands ask of the mender.

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use crate::types::{Error, Position, Result, TableName};

const ORDERS_MAX: usize = 512;

/// Each is answered once the catalog has been polled, and its table has no job left.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BackfillRequest {
    /// Without a table, for all.
    Settle(Option<TableName>),
    Backfill(TableName),
    Repair(TableName),
}

impl BackfillRequest {
    /// The order to wait for the same tables.
    pub fn settle(self) -> Self {
        match self {
            Self::Settle(name) => Self::Settle(name),
            Self::Backfill(name) | Self::Repair(name) => Self::Settle(Some(name)),
        }
    }
}

pub(super) type Answer = oneshot::Sender<Result<Position>>;

pub type Incoming = mpsc::Receiver<(BackfillRequest, Answer)>;

#[derive(Clone)]
pub struct BackfillHandle(mpsc::Sender<(BackfillRequest, Answer)>);

impl BackfillHandle {
    pub fn new() -> (Self, Incoming) {
        let (sender, receiver) = mpsc::channel(ORDERS_MAX);
        (Self(sender), receiver)
    }

    /// Waits for the request to be carried out, and returns the position past the scheduler's last
    /// write to the journal. `Cancelled` if the scheduler ends first.
    pub async fn submit(&self, request: BackfillRequest) -> Result<Position> {
        let stopped = || Error::cancelled("the backfill scheduler has stopped");
        let (reply, replied) = oneshot::channel();
        self.0.send((request, reply)).await.map_err(|_| stopped())?;
        replied.await.map_err(|_| stopped())?
    }

    pub async fn give(&self, request: BackfillRequest) -> Result<Position> {
        match self.submit(request).await {
            Err(error) if error.is_cancelled() => std::future::pending().await,
            outcome => outcome,
        }
    }
}

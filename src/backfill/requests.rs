//! What commands ask of the mender.

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use crate::types::{Position, Result, TableName};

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

    /// Returns the position past the last thing that has been mended. Never, if the pipeline stops first.
    pub async fn give(&self, order: BackfillRequest) -> Result<Position> {
        let (answer, answered) = oneshot::channel();
        let _ = self.0.send((order, answer)).await;
        match answered.await {
            Ok(outcome) => outcome,
            Err(_) => std::future::pending().await,
        }
    }
}

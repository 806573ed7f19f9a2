//! Sends status to the source on a timer of its own, so that it goes on while capture waits for the
//! journal.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;

use crate::journal::Tail;
use crate::postgres::Outbound;
use crate::types::{Position, Result};

const INTERVAL: Duration = Duration::from_millis(500);

/// When the source is sent the durable position.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Periodic,
    /// The source takes pgwake for a synchronous standby, so the application's commits wait for it.
    AtEachSync,
}

/// For `--confirm kafka`: how far the slot may go.
pub struct Limit {
    pub delivered: watch::Receiver<Position>,
    /// The slot's own position. Some servers would take it back to an earlier one.
    pub confirmed: Position,
}

/// The task that confirms positions to the slot. It sees only the journal's durable position, so it
/// cannot confirm what a crash would lose.
pub struct Confirmer {
    requests: Arc<Requests>,
    task: JoinHandle<Result<()>>,
}

#[derive(Default)]
struct Requests {
    now: Notify,
    ask_for_reply: AtomicBool,
    close: AtomicBool,
}

impl Confirmer {
    /// Spawns the task, which ends when this is dropped.
    pub fn start(
        mut outbound: Outbound,
        mut durable: watch::Receiver<Tail>,
        mut limit: Option<Limit>,
        urgency: Urgency,
    ) -> Self {
        let requests = Arc::<Requests>::default();
        let seen = requests.clone();
        let task = tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = tokio::time::timeout(INTERVAL, seen.now.notified()) => {}
                    Ok(()) = durable.changed(), if urgency == Urgency::AtEachSync => {}
                }
                let close = seen.close.load(Ordering::SeqCst);
                let position = durable.borrow().position;
                let asks = seen.ask_for_reply.swap(false, Ordering::SeqCst);
                match &mut limit {
                    None => outbound.confirm(position, asks).await?,
                    Some(limit) => {
                        let allowed = position.min(*limit.delivered.borrow());
                        limit.confirmed = limit.confirmed.max(allowed);
                        outbound.confirm(limit.confirmed, asks).await?;
                        // Or the source could not shut down while Kafka is away.
                        if limit.confirmed < position {
                            outbound.report(position, false).await?;
                        }
                    }
                }
                if close {
                    return outbound.close().await;
                }
            }
        });
        Self { requests, task }
    }

    pub fn send_now(&self) {
        self.requests.now.notify_one();
    }

    /// Has the server answer the next status, which shows that it is still there.
    pub fn ask_for_reply(&self) {
        self.requests.ask_for_reply.store(true, Ordering::SeqCst);
    }

    /// Sends a last status, and ends the connection.
    pub fn close(&self) {
        self.requests.close.store(true, Ordering::SeqCst);
        self.send_now();
    }
}

impl Drop for Confirmer {
    fn drop(&mut self) {
        self.task.abort();
    }
}
